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
	"autoban/internal/core/policies"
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
	// MaxWidth is 0 for any. If a column for each set would exceed it, there is a row for each address and policy.
	MaxWidth int
}

var colours = map[nftstate.Role]string{
	nftstate.Watch: "33", nftstate.Jail: "31", nftstate.Parole: "35",
	nftstate.Blacklist: "1;31", nftstate.Whitelist: "32", nftstate.Trust: "32",
}

// A column has the elements of one set, or of all sets with one role.
type column struct {
	name     string
	role     nftstate.Role
	listings []bans.Listing
}

// A grid has a header, the rows and the totals. Its last cells belong to its columns, and those before say whose they are.
type grid struct {
	rows    [][]string
	columns []column
}

// Write lays out the listings.
func (t Table) Write(w io.Writer, listings []bans.Listing) error {
	g := t.gridOf(bySet(listings), false)
	widths := g.widths(cellWidth, 1)
	fits := func() bool { return t.MaxWidth == 0 || sum(widths) <= t.MaxWidth }
	if !fits() && slices.ContainsFunc(listings, func(l bans.Listing) bool { return l.Set.Policy != "" }) {
		g = t.gridOf(byRole(listings), true)
	}
	for gap := 2; gap > 0 && !fits(); gap-- {
		widths = g.widths(0, gap)
	}
	if !fits() {
		widths[0] = max(t.MaxWidth-sum(widths[1:]), 0)
	}
	out := bufio.NewWriter(w)
	for n := range g.rows {
		t.writeRow(out, g, n, widths)
	}
	return out.Flush()
}

// writeRow gives an address that is too long for its column a line of its own.
func (t Table) writeRow(out *bufio.Writer, g grid, n int, widths []int) {
	labels := len(widths) - len(g.columns)
	for i, cell := range g.rows[n] {
		if len(cell) > widths[i] {
			_, _ = out.WriteString(cell + "\n") // The writer keeps its first error.
			cell = ""
		}
		_, _ = out.WriteString(strings.Repeat(" ", widths[i]-len(cell)))
		if t.Colour && cell != "" && i >= labels && n > 0 && n < len(g.rows)-1 {
			cell = "\x1b[" + colours[g.columns[i-labels].role] + "m" + cell + "\x1b[0m"
		}
		_, _ = out.WriteString(cell)
	}
	_ = out.WriteByte('\n')
}

func sum(widths []int) (total int) {
	for _, width := range widths {
		total += width
	}
	return total
}

func bySet(listings []bans.Listing) (columns []column) {
	for _, l := range listings {
		columns = append(columns, column{l.Set.String(), l.Set.Role, []bans.Listing{l}})
	}
	return columns
}

func byRole(listings []bans.Listing) (columns []column) {
	for _, l := range listings {
		i := slices.IndexFunc(columns, func(c column) bool { return c.role == l.Set.Role })
		if i < 0 {
			i = len(columns)
			columns = append(columns, column{name: nftstate.Set{Role: l.Set.Role}.String(), role: l.Set.Role})
		}
		columns[i].listings = append(columns[i].listings, l)
	}
	return columns
}

func (t Table) gridOf(columns []column, byPolicy bool) grid {
	rows, addresses := rowsOf(columns, byPolicy)
	header, totals := []string{"addr"}, []string{strconv.Itoa(addresses)}
	if byPolicy {
		header, totals = append(header, "policy"), append(totals, "")
	}
	for _, c := range columns {
		total := 0
		for _, l := range c.listings {
			total += len(l.Elements)
		}
		header, totals = append(header, c.name), append(totals, strconv.Itoa(total))
	}
	if t.MaxRows > 0 && len(rows) > t.MaxRows {
		rows = append(rows[:t.MaxRows-1], []string{"..."})
	}
	return grid{slices.Concat([][]string{header}, rows, [][]string{totals}), columns}
}

// widths gives each column but the first a least width, and a gap before its longest cell.
func (g grid) widths(least, gap int) []int {
	widths := append([]int{addrWidth}, slices.Repeat([]int{least}, len(g.rows[0])-1)...)
	for _, row := range g.rows {
		for i, cell := range row {
			widths[i] = max(widths[i], len(cell)+min(i, 1)*gap)
		}
	}
	return widths
}

func rowsOf(columns []column, byPolicy bool) (rows [][]string, addresses int) {
	type cell struct {
		*nftstate.Element
		policy string // empty for a list, and unless byPolicy
		column int
	}
	labels := 1
	if byPolicy {
		labels++
	}
	var cells []cell
	for i, c := range columns {
		for _, l := range c.listings {
			var policy string
			if byPolicy && !c.role.HoldsNetworks() {
				policy = policies.Label(l.Set.Policy)
			}
			for k := range l.Elements {
				cells = append(cells, cell{&l.Elements[k], policy, labels + i})
			}
		}
	}
	compare := func(a, b cell) int {
		if c := a.Net.Addr().Compare(b.Net.Addr()); c != 0 {
			return c
		}
		return cmp.Or(a.Net.Bits()-b.Net.Bits(), cmp.Compare(a.Port.Number, b.Port.Number), cmp.Compare(a.Port.Protocol, b.Port.Protocol))
	}
	slices.SortFunc(cells, func(a, b cell) int { return cmp.Or(compare(a, b), cmp.Compare(a.policy, b.policy)) })
	for i, c := range cells {
		newAddress := i == 0 || compare(cells[i-1], c) != 0
		if newAddress {
			addresses++
		}
		if newAddress || cells[i-1].policy != c.policy {
			row := make([]string, labels+len(columns))
			copy(row[:labels], []string{label(c.Key), c.policy})
			rows = append(rows, row)
		}
		rows[len(rows)-1][c.column] = content(*c.Element)
	}
	return rows, addresses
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
