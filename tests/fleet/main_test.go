// Package fleet_test tests nodes that share a real Redis.
package fleet_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
