package fleet_test

import (
	"fmt"
	"slices"

	"autoban/tests/rig"
)

type fleetReport struct {
	Sources []struct {
		Addr     string
		Failures int
		Entries  []struct {
			Node, Set       string
			Failures        int
			Left            *float64
			Ordered, Shared bool
		}
	}
	Nodes []struct {
		Node        string
		Up, Enforce bool
		Silence     float64
	}
}

// standings lists a report as "ADDR NODE SET FAILURES".
func (r fleetReport) standings() (lines []string) {
	for _, s := range r.Sources {
		for _, e := range s.Entries {
			lines = append(lines, fmt.Sprint(s.Addr, " ", e.Node, " ", e.Set, " ", e.Failures))
		}
	}
	return lines
}

// awaitFleet waits until show --fleet has just these standings.
func awaitFleet(n *rig.Node, want ...string) (report fleetReport) {
	n.T.Helper()
	var last rig.Result
	defer func() {
		if n.T.Failed() {
			n.T.Logf("the fleet has %q %s", report.standings(), last.Stderr)
		}
	}()
	rig.Eventually(n.T, fmt.Sprintf("the fleet has %q", want), func() bool {
		if last = n.Try("show", "--fleet", "--json"); last.Code != 0 {
			return false
		}
		report = rig.Decode[fleetReport](n.T, last.Stdout)
		return slices.Equal(slices.Sorted(slices.Values(report.standings())), slices.Sorted(slices.Values(want)))
	})
	return report
}

// sentenced is what the mirror has of a source that a node has jailed.
func sentenced(addr, node string, failures int) []string {
	return []string{fmt.Sprint(addr, " ", node, " jail ", failures), addr + " " + node + " parole 0"}
}
