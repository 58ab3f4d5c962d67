package view

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"autoban/internal/base/plural"
	"autoban/internal/modules"
)

// maxClients keeps the status to one screen.
const maxClients = 10

// apiClients is the part of autoban status that shows who asks the API.
func apiClients(w io.Writer, s modules.APIStatus, ago func(time.Time) string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if len(s.Clients) == 0 {
		fmt.Fprintf(table, "\nNo proxy has asked the API at %s yet.\n", s.Listen)
	} else {
		fmt.Fprintln(table, "\nAPI client\tasks for\tlast asked\trequests")
	}
	for _, c := range s.Clients[:min(len(s.Clients), maxClients)] {
		name := c.Addr
		if c.Agent != "" {
			name += " " + strconv.Quote(c.Agent)
		}
		counts := []string{fmt.Sprint(c.Requests)}
		note := func(count uint64, what string) {
			if count > 0 {
				counts = append(counts, fmt.Sprint(count, " ", what))
			}
		}
		note(c.Refused, "for a banned address")
		note(c.NoAddress, "with no address")
		note(c.WrongKey, "with a wrong key")
		fmt.Fprintf(table, "%s\t%s\t%s ago\t%s\n", name, c.Path, ago(c.Last), strings.Join(counts, ", "))
	}
	if more := len(s.Clients) - maxClients; more > 0 {
		fmt.Fprintf(table, "and %s, which --json lists\n", plural.Count(more, "other"))
	}
	if s.TurnedAway > 0 {
		fmt.Fprintf(table, "Turned away at the API's limits: %d.\n", s.TurnedAway)
	}
	if s.Unchecked > 0 {
		fmt.Fprintf(table, "Let through while the tables could not be read: %d.\n", s.Unchecked)
	}
	return table.Flush()
}
