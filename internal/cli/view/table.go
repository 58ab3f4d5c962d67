// Package view lays out what the commands report, for people.
// It keeps no state. The commands in cmd/autoban call it.
package view

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/duration"
	"autoban/internal/core/bans"
	"autoban/nftstate"
)

// AutoBan's widths. A column grows where it must.
const (
	addrWidth = 15
	cellWidth = 13
)

// A Table is the layout of autoban show: a row for each address, a column for each set, and totals.
type Table struct {
	Colour  bool
	MaxRows int // 0 for all
}

var colours = map[nftstate.Role]string{
	nftstate.Watch: "33", nftstate.Jail: "31", nftstate.Parole: "35",
	nftstate.Blacklist: "1;31", nftstate.Whitelist: "32", nftstate.Trust: "32",
}

// Write lays out the listings.
func (t Table) Write(w io.Writer, listings []bans.Listing) error {
	header, totals := []string{"addr"}, []string{""}
	for _, l := range listings {
		header, totals = append(header, l.Set.String()), append(totals, strconv.Itoa(len(l.Elements)))
	}
	rows := rowsOf(listings)
	totals[0] = strconv.Itoa(len(rows))
	if t.MaxRows > 0 && len(rows) > t.MaxRows {
		rows = append(rows[:t.MaxRows-1], []string{"..."})
	}
	rows = slices.Concat([][]string{header}, rows, [][]string{totals})

	widths := append([]int{addrWidth}, slices.Repeat([]int{cellWidth}, len(listings))...)
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], len(cell)+min(i, 1))
		}
	}
	out, spaces := bufio.NewWriter(w), strings.Repeat(" ", slices.Max(widths))
	for n, row := range rows {
		for i, cell := range row {
			_, _ = out.WriteString(spaces[:widths[i]-len(cell)]) // The writer keeps its first error.
			if t.Colour && cell != "" && i > 0 && n > 0 && n < len(rows)-1 {
				cell = "\x1b[" + colours[listings[i-1].Set.Role] + "m" + cell + "\x1b[0m"
			}
			_, _ = out.WriteString(cell)
		}
		_ = out.WriteByte('\n')
	}
	return out.Flush()
}

func rowsOf(listings []bans.Listing) (rows [][]string) {
	type cell struct {
		*nftstate.Element
		column int
	}
	var cells []cell
	for i, l := range listings {
		for k := range l.Elements {
			cells = append(cells, cell{&l.Elements[k], i + 1})
		}
	}
	compare := func(a, b cell) int {
		if c := a.Net.Addr().Compare(b.Net.Addr()); c != 0 {
			return c
		}
		return cmp.Or(a.Net.Bits()-b.Net.Bits(), cmp.Compare(a.Port.Number, b.Port.Number), cmp.Compare(a.Port.Protocol, b.Port.Protocol))
	}
	slices.SortFunc(cells, compare)
	for i, c := range cells {
		if i == 0 || compare(cells[i-1], c) != 0 {
			rows = append(rows, make([]string, len(listings)+1))
			rows[len(rows)-1][0] = label(c.Key)
		}
		rows[len(rows)-1][c.column] = content(*c.Element)
	}
	return rows
}

func label(k nftstate.Key) string {
	if k.Set.PerPort() {
		return addrlist.Format(k.Net) + " " + k.Port.String()
	}
	return addrlist.Format(k.Net)
}

func content(e nftstate.Element) string {
	left := "X"
	if e.Timeout != 0 {
		left = duration.Left(e.Left)
	}
	if e.Set.Role == nftstate.Watch {
		return fmt.Sprintf("%s (%d)", left, bans.Failures(e))
	}
	return left
}

// List is the layout of autoban list: one set is its addresses on a line, and several each have their name first.
func List(w io.Writer, listings []bans.Listing) error {
	out := bufio.NewWriter(w)
	for _, l := range listings {
		if len(listings) > 1 {
			fmt.Fprintf(out, "%s: ", l.Set)
		}
		fmt.Fprintln(out, strings.Join(Members(l), " "))
	}
	return out.Flush()
}

// Members returns a set's networks as text.
func Members(l bans.Listing) []string {
	members := []string{}
	for _, net := range l.Networks() {
		members = append(members, addrlist.Format(net))
	}
	return members
}
