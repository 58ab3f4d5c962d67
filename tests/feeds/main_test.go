// Package feeds_test tests block and allow feeds.
package feeds_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
