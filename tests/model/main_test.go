// Package model_test tests real nodes against a model of the manual, in random steps.
package model_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
