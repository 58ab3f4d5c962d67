// Package asban_test tests the blocking of autonomous systems, and netban's configuration.
package asban_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
