// Package stress_test tests the daemon under floods, kills and hung services.
package stress_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
