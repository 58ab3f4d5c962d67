// Package blocklistd_test tests blocklistd's socket, rules and clients.
package blocklistd_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
