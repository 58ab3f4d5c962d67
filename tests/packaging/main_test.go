// Package packaging_test tests the packages, make install, the systemd unit and the container image.
package packaging_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
