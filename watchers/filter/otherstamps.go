package filter

import "time"

// otherStamp takes off the rarer times that only the very start of a line can have.
//
//	Wed 2026-12-23 06:00:00 UTC    journalctl -o short-full
//	1798005600.123456              journalctl -o short-unix
//	[  123.456789]                 journalctl -o short-monotonic, which tells no date
//	2026 Dec 23 06:00:00
//	déc. 23 06:00:00               and the others in localdates.go
func (m *message) otherStamp(p *program) {
	first, rest := word(m.text)
	switch {
	case len(m.text) < len(m.line):
	case m.monthFirst(p), m.yearLast():
	case isUnixStamp(first):
		m.stamp, m.text = first, rest
	case starts(first, "["):
		_, uptime := spaceBytes.span(m.text[1:])
		seconds, tail := digitBytes.span(uptime)
		_, end := fraction(tail)
		if len(seconds) > 0 && len(tail)-len(end) == len(".456789") && starts(end, "] ") {
			m.text = end[len("] "):]
		}
	case len(first) == len("2026") && starts(first, "20") && digitBytes.holds(first):
		if stamp, tail := cutStamp(rest); stamp != nil && capitals[stamp[0]] {
			m.ownStamp = append(append(append(m.ownStamp[:0], stamp...), ' '), first...)
			m.stamp, m.text = m.ownStamp, tail
		}
	case len(first) == len("Wed") && capitals[first[0]] && starts(rest, "20"):
		stamp, tail := cutStamp(rest)
		zoneName, tail := word(tail)
		if len(stamp) != len("2026-12-23 06:00:00") || len(zoneName) < len("UTC") || !zoneBytes.holds(zoneName) {
			return
		}
		m.stamp, m.text = stamp, tail
		if string(zoneName) == "UTC" { // Another name may stand for several zones, and is taken to be local.
			m.ownStamp = append(append(m.ownStamp[:0], stamp...), 'Z')
			m.stamp = m.ownStamp
		}
	}
}

var (
	spaceBytes = newClass(" ")
	digitBytes = newClass(digits)
	zoneBytes  = newClass(digits + "+-ABCDEFGHIJKLMNOPQRSTUVWXYZ")
)

func isUnixStamp(b []byte) bool {
	return len(b) == len("1798005600.123456") && b[10] == '.' && digitBytes.holds(b[:10]) && digitBytes.holds(b[11:])
}

func unixTime(stamp []byte) time.Time {
	var micros int64
	for _, c := range stamp {
		if c != '.' {
			micros = micros*10 + int64(c-'0')
		}
	}
	return time.UnixMicro(micros)
}
