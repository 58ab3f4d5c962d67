// Package daemon_test tests starts, reloads, health, metrics and the control socket.
package daemon_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
