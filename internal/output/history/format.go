package history

import (
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"autoban/internal/core/judge"
)

// The columns of a row, in version 1.
const (
	colTime = iota
	colNets
	colAction
	colSets
	colPort
	colTerm
	colFailures
	colSource
	colReason
	colAccounts
	colUser
	colFrom
	colProgram
	colNode
	colNote
	colMore
	colDryRun
	colOffset
	colSize
	colSum
	colEnd // tells a whole row from a torn one
	columns
)

const rowEnd = "\t."

// strictNote begins the note of a jailing that has a rule. Release 2 would pass over a row with another column.
const strictNote = "strict="

// An extent is where a record's evidence lies. The sum tells it from what was written there after a power cut.
type extent struct{ offset, size, sum int64 }

// appendText percent-encodes all but printable ASCII, and the separator of a list.
func appendText(b []byte, text string, separator byte) []byte {
	const digits = "0123456789ABCDEF"
	plain := 0
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '%' || c == separator {
			b = append(append(b, text[plain:i]...), '%', digits[c>>4], digits[c&15])
			plain = i + 1
		}
	}
	return append(b, text[plain:]...)
}

func parseText(field string) string {
	if strings.IndexByte(field, '%') < 0 {
		return field
	} else if text, err := url.PathUnescape(field); err == nil {
		return text
	}
	return field
}

// A row is built column by column.
type row []byte

func (b row) text(text string) row { return append(appendText(b, text, '\t'), '\t') }

func (b row) number(n int64) row {
	if n != 0 {
		b = strconv.AppendInt(b, n, 10)
	}
	return append(b, '\t')
}

func (b row) list(texts []string) row {
	for i, text := range texts {
		if i > 0 {
			b = append(b, ',')
		}
		b = appendText(b, text, ',')
	}
	return append(b, '\t')
}

func (b row) nets(nets []netip.Prefix) row {
	for i, net := range nets {
		if i > 0 {
			b = append(b, ',')
		}
		b = net.AppendTo(b)
	}
	return append(b, '\t')
}

func (b row) record(r *Record) row {
	var from, dry string
	if r.From.IsValid() {
		from = r.From.String()
	}
	if r.DryRun {
		dry = "dry"
	}
	note := r.Note
	if r.Strict != "" {
		note = strictNote + r.Strict
	}
	nets := r.Nets[:min(len(r.Nets), maxNets)]
	b = b.number(r.Time.UnixMilli()).nets(nets).text(string(r.Action)).list(r.Sets).text(r.Port).number(r.Term.Milliseconds())
	b = b.number(int64(r.Failures)).text(r.Source).text(r.Reason).list(r.Accounts)
	b = b.text(r.User).text(from).text(r.Program).text(r.Node).text(note)
	b = b.number(int64(r.More + len(r.Nets) - len(nets))).text(dry)
	return append(b.number(r.stored.offset).number(r.stored.size).number(r.stored.sum), ".\n"...)
}

func (b row) evidence(lines []judge.Line) row {
	for _, line := range lines {
		b = b.number(line.Time.UnixMilli()).text(line.Reason).text(line.Account)
		b = append(appendText(b, line.Text, '\t'), '\n')
	}
	return b
}

// split fills fields from a line, and reports whether it has just as many.
func split(line string, fields []string) bool {
	n, start := 0, 0
	for i := 0; i < len(line) && n < len(fields); i++ {
		if line[i] == '\t' {
			fields[n], start = line[start:i], i+1
			n++
		}
	}
	if n != len(fields)-1 {
		return false
	}
	fields[n] = line[start:]
	return true
}

// parseNumber returns 0 for an empty field, or a damaged one.
func parseNumber(field string) (n int64) {
	for _, c := range []byte(field) {
		if c-'0' > 9 || len(field) > 18 {
			return 0
		}
		n = 10*n + int64(c-'0')
	}
	return n
}

func parseList(list []string, field string) []string {
	for field != "" {
		var item string
		item, field, _ = strings.Cut(field, ",")
		list = append(list, parseText(item))
	}
	return list
}

// parse reads a row. It reuses the record's slices, and its texts are parts of the line.
func (r *Record) parse(line string) bool {
	var f [columns]string
	if !split(line, f[:]) || !strings.HasSuffix(line, rowEnd) {
		return false
	}
	*r = Record{
		Time: time.UnixMilli(parseNumber(f[colTime])), Action: Action(f[colAction]), Nets: r.Nets[:0], More: int(parseNumber(f[colMore])),
		Sets: parseList(r.Sets[:0], f[colSets]), Port: parseText(f[colPort]),
		Term: time.Duration(parseNumber(f[colTerm])) * time.Millisecond, DryRun: f[colDryRun] != "",
		Failures: int(parseNumber(f[colFailures])), Source: parseText(f[colSource]), Reason: parseText(f[colReason]),
		Accounts: parseList(r.Accounts[:0], f[colAccounts]), Note: parseText(f[colNote]),
		Author: Author{User: parseText(f[colUser]), Program: parseText(f[colProgram]), Node: parseText(f[colNode])},
		stored: extent{parseNumber(f[colOffset]), parseNumber(f[colSize]), parseNumber(f[colSum])},
	}
	if rule, isStrict := strings.CutPrefix(r.Note, strictNote); isStrict && rule != "" && r.Action == Jailed {
		r.Strict, r.Note = rule, ""
	}
	if f[colFrom] != "" {
		r.From, _ = netip.ParseAddr(f[colFrom]) // The rest is of use without it.
	}
	if r.Action.IsOfCalls() {
		return true
	}
	for text := range strings.SplitSeq(f[colNets], ",") {
		net, err := netip.ParsePrefix(text)
		if err != nil {
			return false
		}
		r.Nets = append(r.Nets, net)
	}
	return true
}

func parseEvidence(text string) (lines []judge.Line) {
	for line := range strings.Lines(text) {
		var f [4]string
		if split(strings.TrimSuffix(line, "\n"), f[:]) {
			lines = append(lines, judge.Line{
				Time: time.UnixMilli(parseNumber(f[0])), Reason: parseText(f[1]), Account: parseText(f[2]), Text: parseText(f[3]),
			})
		}
	}
	return lines
}
