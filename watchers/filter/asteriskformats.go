package filter

import "bytes"

// This file reads the formats that Asterisk's logger.conf can choose.

// readJSON reads an entry of the formatter [json], by writing it as the default one would.
// Quotes in the client's text are escaped, so it can hold none of the keys.
func (a *asterisk) readJSON(m *message) outcome {
	line := appendValue(append(a.rewritten[:0], '['), m.text, `"timestamp":"`)
	line = appendValue(append(line, "] "...), m.text, `"level":"`)
	_, thread, _ := cut(m.text, `"lwp":`)
	thread, _ = digitBytes.span(thread)
	line = append(append(append(line, '['), thread...), "] "...)
	line = appendValue(line, m.text, `"filename":"`)
	line = appendValue(append(line, ": "...), m.text, `"message":"`)
	a.rewritten = line
	line, _ = before(line, "\n")

	a.entry.split(line, nil)
	if m.stamp == nil {
		m.stamp = a.entry.stamp
	}
	_, m.text, _ = cut(line, "] ")
	found := a.readPlain(m)
	a.continuation.room = 0 // Line breaks are escaped, so the entry is whole.
	return found
}

// appendValue appends the string that follows a key, or nothing at all if the entry has been cut before its end.
func appendValue(out, entry []byte, key string) []byte {
	_, value, _ := cut(entry, key)
	out, _ = unquote(out, value)
	return out
}

// maxAsteriskDate is longer than a date with the names of its day, month and zone.
const maxAsteriskDate = 64

// skipAsteriskDate takes off the "[DATE] " of a dateformat that is no known stamp, or only begins as one.
func skipAsteriskDate(m *message) {
	for _, text := range [...][]byte{m.text, m.line} {
		if rest, ok := afterAsteriskDate(skipColours(text)); ok && isAsteriskEntry(rest) {
			m.text = rest
			return
		}
	}
}

func afterAsteriskDate(b []byte) (rest []byte, ok bool) {
	date, _, ok := cut(b[:min(len(b), maxAsteriskDate)], "]")
	if !ok || !starts(date, "[") || !bytes.ContainsAny(date, digits) {
		return nil, false
	}
	rest, ok = after(skipColours(b[len(date)+1:]), " ")
	return skipColours(rest), ok
}
