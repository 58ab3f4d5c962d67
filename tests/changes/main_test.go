// Package changes_test tests that no edit is lost or undone, and that whoever comes to be spared is freed.
package changes_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
