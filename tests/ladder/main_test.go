// Package ladder_test tests the ladder, the policies, and which packets a ban stops.
package ladder_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
