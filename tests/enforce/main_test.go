// Package enforce_test tests enforcers: sets of the user's, ipsets, routes and commands.
package enforce_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
