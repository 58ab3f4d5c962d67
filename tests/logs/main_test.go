// Package logs_test tests log files and the journal as sources.
package logs_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
