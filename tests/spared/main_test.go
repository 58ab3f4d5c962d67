// Package spared_test tests who is never banned: peers, whitelisted names, and the host's own way in.
package spared_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
