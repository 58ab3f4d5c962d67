// Package manual_test tests the manual's keys, links and examples.
package manual_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
