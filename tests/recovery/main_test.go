// Package recovery_test tests the state file and its journal through flushes, kills and reboots.
package recovery_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
