// Package bench_test measures what docs/performance.md reports.
package bench_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
