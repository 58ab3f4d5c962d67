package view

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/core/bans"
	"autoban/nftstate"
	"autoban/watchers/blocklistd"
)

// A PortRow is one source on one port.
type PortRow struct {
	bans.Entry
	Rule    string `json:"rule"`
	Limit   *int   `json:"limit"` // null for never
	Blocked bool   `json:"blocked"`

	element nftstate.Element
}

// ReadPorts returns the rows that are blocked, those that are only counted, or both, by address and port.
func ReadPorts(table *nftstate.Table, counted, blocked bool) ([]PortRow, error) {
	sets, err := table.Sets()
	if err != nil {
		return nil, err
	}
	rows := []PortRow{}
	for _, set := range sets {
		if set.PerPort() && (counted && set.Role == nftstate.Watch || blocked && set.Role == nftstate.Jail) {
			elements, err := table.Elements(set)
			if err != nil {
				return nil, err
			}
			for _, e := range elements {
				rows = append(rows, portRowOf(e))
			}
		}
	}
	slices.SortStableFunc(rows, func(a, b PortRow) int {
		return cmp.Or(a.element.Net.Compare(b.element.Net), cmp.Compare(a.element.Port.Number, b.element.Port.Number))
	})
	return rows, nil
}

func portRowOf(e nftstate.Element) PortRow {
	row := PortRow{Entry: bans.EntryOf(e, time.Now()), Blocked: e.Set.Role == nftstate.Jail, element: e}
	var limit int
	row.Rule, limit = blocklistd.ParseReason(row.Reason)
	if limit > 0 {
		row.Limit = &limit
	}
	return row
}

// A PortLayout is what blocklistctl's flags choose.
type PortLayout struct{ NoHeader, Remaining, Wide bool }

// Write prints rows.
func (l PortLayout) Write(w io.Writer, rows []PortRow) {
	width, last := len("255.255.255.255"), "last access"
	if l.Wide {
		width = len("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff")
	}
	if l.Remaining {
		last = "remaining time"
	}
	if !l.NoHeader {
		fmt.Fprintf(w, "rulename\t%*s/ma:port\tid\tnfail\t%s\n", width, "address", last)
	}
	for _, r := range rows {
		id, failures, limit := "", r.Failures, "*"
		if r.Limit != nil {
			limit = strconv.Itoa(*r.Limit)
		}
		if r.Blocked {
			// Scripts tell a block by a count that has reached the limit, which abuse does in one step.
			id = "OK"
			if r.Limit != nil {
				failures = max(failures, *r.Limit)
			}
		}
		e := r.element
		fmt.Fprintf(w, "%s\t%*s/%d:%d\t%s\t%d/%s\t%s\n", r.Rule, width, e.Net.Addr(), e.Net.Bits(), e.Port.Number, id, failures, limit, l.when(r))
	}
}

func (l PortLayout) when(r PortRow) string {
	switch {
	case l.Remaining && r.Left != nil:
		return duration.Left(r.element.Left)
	case l.Remaining || r.Since.IsZero():
		return "never"
	}
	return r.Since.Local().Format("2006/01/02 15:04:05")
}
