package view

import (
	"fmt"
	"io"
	"text/tabwriter"

	"autoban/asban"
)

// Groups is the layout of autoban asban list: a row for each group, and one for their union.
func Groups(w io.Writer, entries []asban.Entry, total asban.Size) error {
	out := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(out, "group\tsources\tprefixes\tIPv4 addresses\tIPv6 /64s\twhy")
	for _, e := range entries {
		why := e.Reason
		if e.Action != "" {
			why = string(e.Action) + ": " + why
		}
		fmt.Fprintf(out, "%s\t%d\t%d\t%d\t%d\t%s\n", e.Group, e.Sources, e.Prefixes, e.IPv4, e.IPv6, why)
	}
	fmt.Fprintf(out, "blocked\t\t%d\t%d\t%d\n", total.Prefixes, total.IPv4, total.IPv6)
	return out.Flush()
}

// Round is the layout of autoban asban plan and sync.
func Round(w io.Writer, r *asban.Report, done bool) error {
	err := Groups(w, r.Groups, r.Total)
	added, removed := "Would add", "Would remove"
	if done {
		added, removed = "Added", "Removed"
	}
	for i, size := range []asban.Size{r.Added, r.Removed} {
		if size.Prefixes > 0 {
			fmt.Fprintf(w, "%s %d IPv4 addresses and %d IPv6 /64s.\n", []string{added, removed}[i], size.IPv4, size.IPv6)
		}
	}
	if !r.Changed() {
		fmt.Fprintln(w, "Nothing to change.")
	}
	return err
}
