// Package ami_test tests the Asterisk manager interface as a source, with a stand-in PBX and recordings.
package ami_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
