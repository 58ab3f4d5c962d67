// Package outcome_test tests that bans which stop nobody, releases that fail, and floods all show or are borne.
package outcome_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
