package filter

import (
	"bytes"
	"unicode/utf8"
)

// docker takes lines out of Docker's JSON log format. It does without encoding/json, which would allocate
// for each line.
type docker struct {
	buffer  []byte
	midLine bool // the last record was a piece of a longer line
}

// dockerPiece is the size at which Docker cuts a line into several records.
const dockerPiece = 16 << 10

// unwrap returns the line in a record, valid until the next call, and Docker's stamp for it. A line that
// is no record is returned as it is. The pieces of a long line are dropped: a client could choose how
// each begins.
func (d *docker) unwrap(record []byte) (line, stamp []byte) {
	if !starts(record, `{"log":"`) {
		return record, nil
	}
	var rest []byte
	d.buffer, rest = unquote(d.buffer[:0], record[len(`{"log":"`):])
	line, whole := before(d.buffer, "\n")
	wasMidLine := d.midLine
	d.midLine = !whole && len(line) >= dockerPiece
	if d.midLine || wasMidLine {
		return nil, nil
	}
	if _, written, ok := cutLast(rest, `"time":"`); ok {
		if n := len(written) - len(skipISO(written)); n > 0 && isDigit(written[0]) {
			stamp = written[:n]
		}
	}
	line, _ = before(line, "\r")
	return line, stamp
}

// unquote appends the JSON string whose opening quote came before b, and returns what follows it.
// A string that never ends appends nothing.
func unquote(out, b []byte) (text, rest []byte) {
	for {
		i := bytes.IndexAny(b, `"\`)
		switch {
		case i >= 0 && b[i] == '"':
			return append(out, b[:i]...), b[i+1:]
		case i < 0 || i == len(b)-1:
			return out[:0], nil
		}
		out = append(out, b[:i]...)
		c := b[i+1]
		b = b[i+2:]
		if known := bytes.IndexByte([]byte("nrtbf"), c); known >= 0 {
			out = append(out, "\n\r\t\b\f"[known])
		} else if c == 'u' && len(b) >= 4 {
			code, _ := hexNumber(b[:4])
			out, b = utf8.AppendRune(out, rune(code)), b[4:]
		} else {
			out = append(out, c)
		}
	}
}
