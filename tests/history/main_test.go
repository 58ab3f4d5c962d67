// Package history_test tests the history of verdicts and edits.
package history_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
