package addrlist

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"go4.org/netipx"
)

const separators = "\t;,|"

// A table is a list with an address in one column, and other things in the rest. The zero table fits no line.
type table struct {
	separator byte
	columns   int
	address   []int // the columns with addresses: one, or one for each family
	end, mask int   // the columns of a range's last address or of a mask; -1 for none
	named     bool  // it has a header
	certain   bool  // a row that has only addresses is not a plain list
}

func (t table) fits(line string) bool {
	if t.separator == 0 || line[0] == ';' && (t.separator != ';' || !t.named || t.address[0] == 0) {
		return false
	} else if !strings.Contains(line, `"`) {
		return strings.Count(line, string(t.separator))+1 == t.columns
	}
	cells, _ := split(line, t.separator)
	return len(cells) == t.columns
}

// split cuts a row into cells. Package csv would do, were it not that it cannot be handed one line, and that
// a list may mix rows with plain lines. open says that the last cell goes on in the next line.
func split(line string, separator byte) (cells []string, open bool) {
	cells = make([]string, 0, 8)
	start, closed := 0, -2
	for i := range len(line) {
		switch {
		case line[i] == '"' && open:
			open, closed = false, i
		case line[i] == '"':
			open = closed == i-1 || strings.TrimSpace(line[start:i]) == ""
		case line[i] == separator && !open:
			cells = append(cells, trimCell(line[start:i]))
			start = i + 1
		}
	}
	return append(cells, trimCell(line[start:])), open
}

func trimCell(cell string) string { return strings.TrimFunc(cell, isSeparator) }

// readHeader reads a line that names several columns, one of them as holding addresses.
func readHeader(line string) (table, bool) {
	for _, separator := range []byte(separators) {
		names, _ := split(line, separator)
		if len(names) < 2 || slices.ContainsFunc(names, resemblesAddress) {
			continue
		}
		if t, ok := tableOf(names, separator); ok {
			return t, true
		}
	}
	return table{}, false
}

func tableOf(names []string, separator byte) (table, bool) {
	roles := make([]role, len(names))
	t := table{separator: separator, columns: len(names), named: true, end: -1}
	for i, name := range names {
		roles[i] = roleOf(name)
		t.certain = t.certain || roles[i] == note && len(wordsOf(name)) == 1 // More words may be a sentence.
	}
	best := slices.Max(roles)
	if best < address && slices.Contains(roles, rangeStart) && slices.Contains(roles, rangeEnd) {
		best, t.end = rangeStart, slices.Index(roles, rangeEnd)
	} else if best < maybeAddress {
		return table{}, false
	}
	for i, r := range roles {
		if r == best && (t.address == nil || r == address && strings.Contains(names[i]+names[t.address[0]], "6")) {
			t.address = append(t.address, i)
		}
	}
	t.mask = slices.Index(roles, mask)
	t.certain = t.certain || t.mask >= 0 || !namesList(names[t.address[0]])
	return t, true
}

// namesList tells the start of a title, such as "IP list, sorted", from the name of a column.
func namesList(name string) bool {
	return !strings.Contains(name, "_") && slices.ContainsFunc(wordsOf(name), func(word string) bool {
		return strings.HasSuffix(word, "list") || word == "addresses" || word == "ips"
	})
}

// guessTable takes a row's first address for the entry, and the other cells for notes.
func guessTable(line string) (table, bool) {
	for _, comment := range []string{"#", " ;", "\t;"} {
		line, _, _ = strings.Cut(line, comment)
	}
	for _, separator := range []byte(separators) {
		cells, _ := split(line, separator)
		i := slices.IndexFunc(cells, resemblesAddress)
		if i >= 0 && len(cells) > 1 && !slices.ContainsFunc(cells[:i], endsEntries) {
			return table{separator: separator, columns: len(cells), address: []int{i}, end: -1, mask: -1, certain: true}, true
		}
	}
	return table{}, false
}

// endsEntries reports whether a cell starts a comment, or has an entry of its own that was split at the wrong separator.
func endsEntries(cell string) bool {
	words := strings.FieldsFunc(cell, isSeparator)
	return strings.Count(cell, "//") > strings.Count(cell, "://") || strings.Contains(cell, ";") || slices.ContainsFunc(words, resemblesAddress)
}

func (t table) read(cells []string) (nets []netip.Prefix, err error) {
	if !slices.ContainsFunc(cells, func(cell string) bool { return cell != "" }) {
		return nil, nil
	}
	cell := func(i int) string {
		if i < 0 || i >= len(cells) {
			return ""
		}
		return uncomment(cells[i])
	}
	text, next := cell(t.address[0]), t.address[0]+1
	switch {
	case cell(t.end) != "":
		text += "-" + cell(t.end)
	case cell(t.mask) != "" && !strings.Contains(text, "/"):
		text += "/" + strings.TrimPrefix(cell(t.mask), "/")
	case (!t.named || len(cells) > t.columns) && resemblesAddress(cell(next)):
		return block(text, cell(next), cell(next+1))
	}
	for _, i := range t.address[1:] {
		text += "," + cell(i)
	}
	nets, err = ParseList(text)
	if err == nil && len(nets) == 0 {
		err = fmt.Errorf("column %d has no address", t.address[0]+1)
	}
	return nets, err
}

// block reads two addresses side by side, in a table without a header. Only DShield's rows show what that means.
func block(first, last, length string) ([]netip.Prefix, error) {
	if _, err := ParseList(first + "," + last); err != nil {
		return nil, err
	}
	net, err := netip.ParsePrefix(first + "/" + length)
	if err != nil || net != net.Masked() || netipx.PrefixLastIP(net).String() != last {
		return nil, errors.New(`two addresses stand beside other text: add a header such as "start,end,note" or "ip,note", or put # before the text`)
	}
	return []netip.Prefix{net}, nil
}

// A role is what the name of a column or a JSON key says of its values. Those from rangeStart on are ever more likely entries.
type role int

const (
	note role = iota - 3
	mask
	rangeEnd
	other
	rangeStart
	maybeAddress
	address
)

func roleOf(name string) role {
	words := wordsOf(name)
	has := func(some ...string) bool {
		return slices.ContainsFunc(words, func(word string) bool { return slices.Contains(some, word) })
	}
	isAddress := has("ip", "ips", "ipv", "ipaddr", "ipaddress", "ipaddresses", "addr", "address", "addresses", "cidr", "cidrs", "prefix", "prefixes")
	switch {
	case has("note", "notes", "comment", "comments", "reason", "description", "remark", "remarks", "message", "reporter", "victim"):
		return note
	case has("mask", "netmask", "bits"), has("prefix", "cidr") && has("length", "len"):
		return mask
	case has("email", "mail", "mac", "count", "type", "version", "id", "port", "name", "seen", "date", "time"):
		return other
	case has("start", "first", "from") && (isAddress || len(words) == 1):
		return rangeStart
	case has("end", "last", "to") && (isAddress || len(words) == 1):
		return rangeEnd
	case isAddress && !has("dst", "dest", "destination", "target", "server", "local", "gateway"):
		return address
	case isAddress, len(words) == 1 && has("network", "net", "netblock", "subnet", "range", "host", "source", "src", "indicator", "value"):
		return maybeAddress
	}
	return other
}

// wordsOf splits "ip_prefix", "IP address" and "ipv4Prefix" into words in lower case.
func wordsOf(name string) []string {
	var spaced []rune
	before := ' '
	for _, r := range name {
		if unicode.IsUpper(r) && unicode.IsLower(before) {
			spaced = append(spaced, ' ')
		}
		spaced, before = append(spaced, unicode.ToLower(r)), r
	}
	return strings.FieldsFunc(string(spaced), func(r rune) bool { return !unicode.IsLetter(r) })
}
