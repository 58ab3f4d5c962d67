// Package compat_test tests that what earlier releases stored and offered still works.
package compat_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
