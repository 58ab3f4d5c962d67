// Package commands_test tests what a person types: the lists, status, import, init, report and scan.
package commands_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
