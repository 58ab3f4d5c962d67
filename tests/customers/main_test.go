package customers_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
