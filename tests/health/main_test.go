// Package health_test tests that status, the alerts and the metrics tell of each problem, and of nothing else.
package health_test

import (
	"fmt"
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const metered = "[metrics]\n"

// gauge returns a part's line in the metrics.
func gauge(part string, up int) string { return fmt.Sprintf("autoban_part_up{part=%q} %d", part, up) }

// withLog starts a daemon that follows auth.log, and has metrics.
func withLog(n *rig.Node, sections ...string) *rig.Process {
	n.WriteFile("auth.log", "")
	n.Configure(append([]string{rig.AuthLogSection, metered}, sections...)...)
	return n.Daemon()
}
