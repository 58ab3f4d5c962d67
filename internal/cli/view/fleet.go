package view

import (
	"bufio"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/base/plural"
	"autoban/internal/output/fleet"
)

// Fleet is the layout of autoban show --fleet: a row for each source on each node, and then the nodes.
func Fleet(w io.Writer, report fleet.Report) error {
	out := bufio.NewWriter(w)
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "addr\ttotal\tnode\tfailures\tstanding")
	for _, s := range report.Sources {
		failures, standing := 0, []string{}
		for i, e := range s.Entries {
			failures, standing = failures+e.Failures, append(standing, fleetStanding(e))
			if i+1 == len(s.Entries) || s.Entries[i+1].Node != e.Node {
				fmt.Fprintf(table, "%s\t%d\t%s\t%d\t%s\n", s.Addr, s.Failures, e.Node, failures, strings.Join(standing, ", "))
				failures, standing = 0, nil
			}
		}
	}
	fmt.Fprintln(table)
	writeNodes(table, report.Nodes)
	_ = table.Flush() // The writer keeps its first error.
	return out.Flush()
}

func fleetStanding(e fleet.Entry) string {
	text := strings.TrimSpace(e.Set + " " + e.Port)
	if e.Left == nil {
		text += " for ever"
	} else {
		text += " " + duration.Left(seconds(*e.Left))
	}
	if e.Ordered {
		text += " (add --fleet)"
	}
	return text
}

func seconds(n float64) time.Duration { return time.Duration(n * float64(time.Second)) }

func writeNodes(table io.Writer, nodes []fleet.Member) {
	fmt.Fprintln(table, "node\theard\tenforce\tfleetcount")
	for _, m := range nodes {
		heard, enforce := duration.Format(seconds(m.Silence).Round(time.Second))+" ago", "no"
		if !m.Up {
			heard += " (down)"
		}
		if m.Enforce {
			enforce = "yes"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\n", m.Node, heard, enforce, m.FleetCount)
	}
}

// WhyFleet is the layout of autoban why --fleet.
func WhyFleet(w io.Writer, addr netip.Addr, report fleet.Report) error {
	var details strings.Builder
	var jailers []string
	failures, shared := 0, false
	for _, s := range report.Sources {
		failures += s.Failures
		for _, e := range s.Entries {
			shared = shared || e.Shared
			if strings.HasPrefix(e.Set, "jail") && !e.Ordered && !slices.Contains(jailers, e.Node) {
				jailers = append(jailers, e.Node)
			}
			fmt.Fprintf(&details, "  %s: %s %s%s\n", e.Node, s.Addr, fleetStanding(e), fleetCause(e))
		}
	}
	shared = shared && slices.ContainsFunc(report.Nodes, func(m fleet.Member) bool { return m.Enforce })
	headline := "is not banned on any node"
	switch {
	case len(jailers) > 0 && shared:
		headline = "is jailed on " + strings.Join(jailers, ", ") + ", and so on the nodes that enforce"
	case len(jailers) > 0:
		headline = "is jailed on " + strings.Join(jailers, ", ")
	case shared:
		headline = "is banned on the nodes that enforce"
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "%s %s, with %s in all.\n%s", addr, headline, plural.Count(failures, "failure"), &details)
	if shared {
		fmt.Fprintf(table, "To free it on the nodes that enforce: autoban del --fleet %s\n", addr)
	}
	fmt.Fprintln(table)
	writeNodes(table, report.Nodes)
	return table.Flush()
}

func fleetCause(e fleet.Entry) string {
	cause := strings.TrimSpace(e.Source + " " + e.Reason)
	switch {
	case e.Ordered || cause == "":
		return ""
	case e.Failures == 0:
		return ", noted as " + cause
	}
	return ", after " + plural.Count(e.Failures, "failure") + ": " + cause
}
