// Package soak_test tests two sidecars for a long time, beside live Asterisks.
package soak_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
