package addrlist

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
)

// maxTitles is how many lines of text may stand above a table's header.
const maxTitles = 5

// A lineReader reads the formats that are not JSON.
type lineReader struct {
	visit func(Entry) error

	table   table
	titles  []Entry // held back until it is known whether a table's header follows
	begun   bool    // a line that is no title has been read
	quoted  int     // the line on which a cell began that has not ended
	entries int
	stated  int // the number of entries by the list's own word
}

func (o Reader) eachLine(in io.Reader, visit func(Entry) error) error {
	l := lineReader{visit: visit}
	lines := bufio.NewScanner(in)
	lines.Buffer(make([]byte, 64<<10), o.MaxLine)
	// After a failed read the scanner still yields the broken last line.
	for number := 1; lines.Scan() && lines.Err() == nil; number++ {
		if err := l.line(number, lines.Text()); err != nil {
			return err
		}
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("a line is larger than %s", size(o.MaxLine))
	case err != nil:
		return err
	case l.quoted != 0:
		return fmt.Errorf("line %d: a quote is not closed", l.quoted)
	case o.Whole && l.entries < l.stated-l.stated/10:
		return fmt.Errorf("%w: it has %d of %d entries", errCutShort, l.entries, l.stated)
	}
	return l.begin()
}

func (l *lineReader) line(number int, line string) error {
	if l.quoted != 0 {
		if _, open := split(`"`+line, l.table.separator); !open {
			l.quoted = 0
		}
		return nil
	}
	text := strings.TrimSpace(line)
	if count, ok := strings.CutPrefix(text, "# TOTAL NETBLOCK:"); ok {
		l.stated, _ = strconv.Atoi(strings.TrimSpace(count))
	}
	if text == "" || text[0] == '#' || strings.HasPrefix(text, "//") || text[0] == ';' && !l.table.fits(line) {
		return nil
	}
	e := Entry{Number: number}
	e.Nets, e.Err = l.parse(number, line)
	if e.Err != nil && !l.begun && len(l.titles) <= maxTitles {
		if t, ok := readHeader(line); ok {
			l.table, l.titles, l.begun = t, nil, true
			e.Title = true
			return l.visit(e)
		} else if isTitle(uncomment(line)) {
			e.Prose = len(wordsOf(line)) > 2 || roleOf(line) < maybeAddress
			l.titles = append(l.titles, e)
			return nil
		}
	}
	if e.Err == nil && len(e.Nets) == 0 {
		return nil
	} else if err := l.begin(); err != nil {
		return err
	}
	l.entries++
	e.Record = l.table.separator != 0 || strings.Contains(line, ";")
	return l.visit(e)
}

// begin reports the lines that were held back. Without a table's header, only the first passes for a title.
func (l *lineReader) begin() error {
	titles := l.titles
	l.begun, l.titles = true, nil
	for i, e := range titles {
		e.Title = i == 0
		if err := l.visit(e); err != nil {
			return err
		}
	}
	return nil
}

// parse reads a line that has only addresses as just those, unless the file has shown itself to be a table.
func (l *lineReader) parse(number int, line string) ([]netip.Prefix, error) {
	if t := l.table; t.certain && (t.fits(line) || t.named && strings.IndexByte(line, t.separator) >= 0) {
		return l.row(number, line)
	}
	text := uncomment(line)
	nets, err := ParseList(text)
	if err == nil && len(nets) > 0 {
		return nets, nil
	} else if address, known := ofRecord(text); known && address == "" {
		return nil, nil
	} else if known {
		return Parse(address)
	}
	if err == nil {
		return nil, nil
	}
	// Below plain entries, text before an address is a mistake rather than a column.
	if l.table.separator == 0 {
		if t, ok := guessTable(line); ok && (t.address[0] == 0 || l.entries == 0) {
			l.table = t
		}
	}
	if l.table.separator == 0 || strings.IndexByte(line, l.table.separator) < 0 {
		return nil, err
	}
	l.table.certain = true
	return l.row(number, line)
}

func (l *lineReader) row(number int, line string) ([]netip.Prefix, error) {
	cells, open := split(line, l.table.separator)
	if open {
		l.quoted = number
	}
	return l.table.read(cells)
}

// ofRecord finds the address in a line of "ipset save" or of Tor's exit-addresses. Some of their lines have none.
func ofRecord(line string) (address string, known bool) {
	words := strings.Fields(line)
	if len(words) < 2 {
		return "", false
	}
	switch words[0] {
	case "ExitNode", "Published", "LastStatus":
		return "", true
	case "ExitAddress":
		return words[1], true
	case "create":
		return "", len(words) > 2 && strings.Contains(words[2], ":")
	case "add":
		// An exception is the opposite of an entry.
		options, _, _ := strings.Cut(line, ` comment "`)
		if len(words) > 2 && !strings.Contains(options, " nomatch") {
			return words[2], true
		}
	}
	return "", false
}

// uncomment takes a semicolon for a separator where only addresses follow it directly, as spreadsheets write.
func uncomment(line string) string {
	line, _, _ = strings.Cut(line, "#")
	line, _, _ = strings.Cut(line, "//")
	if before, after, found := strings.Cut(line, ";"); found {
		if before == "" || unicode.IsSpace(rune(before[len(before)-1])) {
			return before
		} else if _, err := ParseList(after); err != nil {
			return before
		}
	}
	return line
}

// isTitle tells "IPv4 address" from a mistyped address or a host name.
func isTitle(line string) bool {
	for word := range strings.FieldsFuncSeq(line, isSeparator) {
		if strings.Contains(strings.Trim(word, ".:"), ".") || strings.Count(word, ":") > 1 {
			return false
		}
	}
	return true
}

// resemblesAddress is true of addresses and of mistyped ones, but not of numbers, dates or times.
func resemblesAddress(text string) bool {
	if strings.Trim(text, "0123456789abcdefABCDEF.:/-[] ") != "" || strings.Contains(text, " ") && !mayHaveJoint(text) {
		return false
	} else if strings.Count(text, ".") == 2 {
		return strings.Contains(text, "/") || strings.Index(text, ".") == 3 // 23.12.2026 is a date.
	}
	return strings.Count(text, ".") > 2 || strings.Contains(text, "::") || strings.Count(text, ":") > 5
}
