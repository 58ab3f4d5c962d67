package filter

import "time"

// A stamp is the text of a time, in one of these forms. Every line's stamp has to be stepped over, but
// only an event's is worth reading, so the two are separate steps.
//
//	Dec 21 12:08:27[.123][ 2026]                  also after a weekday
//	2026-12-21T12:08:27[.123][Z|+01:00| +0100]    also with slashes, or a space for the T
//	21/Dec/2026:12:08:27 +0100                    access logs
//	@400000006b29154f075bcd15                     TAI64N, of s6-log, svlogd and multilog

// cutStamp splits off the time that b starts with, in square brackets or not. Without one, rest is b.
func cutStamp(b []byte) (stamp, rest []byte) {
	if len(b) < len("Dec 1 12:08:27 ") {
		return nil, b
	}
	text, inBrackets := after(b, "[")
	var tail []byte
	switch {
	case isDigit(text[0]):
		tail = skipISO(text)
	case text[3] != ' ' || !capitals[text[0]] || text[1] < 'a' || text[2] < 'a':
		return nil, b
	case text[7] == ' ' && 'A' <= text[4] && text[4] <= 'S': // a weekday, then a month
		text = text[4:]
		fallthrough
	default:
		tail = skipBSD(text)
	}
	stamp = text[:len(text)-len(tail)]
	if inBrackets {
		tail, _ = after(tail, "]")
	}
	if !starts(tail, " ") {
		tail = skipColours(tail)
	}
	if len(stamp) == 0 || !starts(tail, " ") {
		return nil, b
	}
	// s6-log writes two spaces. Any others are the message's, and may mark it as part of the one before.
	if len(stamp) == len("2026-12-21 12:08:27.123456789") && stamp[10] == ' ' && starts(tail, "  ") {
		return stamp, tail[2:]
	}
	return stamp, tail[1:]
}

var hexBytes = newClass(digits + "abcdef")

// cutTAI64N is cutStamp for a label, which only the start of a line can have.
func cutTAI64N(b []byte) (stamp, rest []byte) {
	stamp, rest = word(b)
	if len(stamp) != len("@400000006b29154f075bcd15") || !starts(stamp, "@4000000") || !hexBytes.holds(stamp[1:]) {
		return nil, b
	}
	return stamp, rest
}

// tai64n reads a label as daemontools and runit write it, 10 seconds ahead of Unix time. s6 adds the leap seconds too.
func tai64n(stamp []byte) time.Time {
	value := func(hex []byte) (n int64) {
		for i := range hex {
			digit, _ := hexNumber(hex[i : i+1])
			n = n<<4 | int64(digit)
		}
		return n
	}
	return time.Unix(value(stamp[2:17])-10, value(stamp[17:]))
}

// findStamp returns the time that access logs have in the middle of the line.
func findStamp(line []byte) []byte {
	const size = len("21/Dec/2026:12:08:27 +0100")
	_, b, _ := cut(line, " [")
	if len(b) > size && b[size] == ']' && b[2] == '/' && b[6] == '/' && isClock(b[12:]) {
		return b[:size]
	}
	return nil
}

func skipBSD(b []byte) []byte {
	at := len("Dec 21 ")
	if len(b) > at && b[5] == ' ' {
		at-- // The day is not padded.
	}
	if len(b) < at || !isClock(b[at:]) {
		return b
	}
	rest := skipFraction(b[at+8:])
	if len(rest) > 5 && rest[1] == '2' && rest[0] == ' ' && (rest[5] == ' ' || rest[5] == ']') {
		if year, _ := number(rest[1:]); year >= 2000 {
			return rest[5:]
		}
	}
	return rest
}

func skipISO(b []byte) []byte {
	if len(b) < 19 || b[4] != b[7] || b[4] != '-' && b[4] != '/' || !isClock(b[11:]) {
		return b
	}
	rest := skipFraction(b[19:])
	_, _, rest = zone(rest)
	return rest
}

func isClock(b []byte) bool {
	return len(b) >= 8 && b[2] == ':' && b[5] == ':' && isDigit(b[0]) && isDigit(b[7])
}

// skipFraction is fraction without the arithmetic.
func skipFraction(b []byte) []byte {
	if len(b) < 2 || b[0] != '.' && b[0] != ',' {
		return b
	}
	fraction, _ := digitBytes.span(b[1:min(len(b), len(".123456789"))])
	return b[1+len(fraction):]
}

// fraction reads the fraction of a second that b may start with.
func fraction(b []byte) (nanos int, rest []byte) {
	if len(b) < 2 || b[0] != '.' && b[0] != ',' {
		return 0, b
	}
	nanos, rest = number(b[1:])
	for range 10 - (len(b) - len(rest)) {
		nanos *= 10
	}
	return nanos, rest
}

// zone reads the offset from UTC, in seconds, that b may start with.
func zone(b []byte) (offset int, ok bool, rest []byte) {
	if starts(b, "Z") {
		return 0, true, b[1:]
	}
	text, _ := after(b, " ")
	if len(text) < 5 || text[0] != '+' && text[0] != '-' || !isDigit(text[1]) {
		return 0, false, b
	}
	minutes, _ := after(text[3:], ":")
	if len(minutes) < 2 {
		return 0, false, b
	}
	offset = twoDigits(text[1:])*3600 + twoDigits(minutes)*60
	if text[0] == '-' {
		offset = -offset
	}
	return offset, true, minutes[2:]
}

func twoDigits(b []byte) int { return int(b[0]&0x0f)*10 + int(b[1]&0x0f) } // A padding space is 0.

// A clock reads stamps. It keeps the start of the last hour that it saw, since calendars and time zones
// cost more than all the rest of a line.
type clock struct {
	hour  hour
	start int64 // in Unix time
	now   func() time.Time
}

type hour struct {
	year, month, day, hour int // year is 0 if the stamp has none
	offset                 int
	zoned                  bool
}

// time returns the zero time for a stamp that is nil or no real date.
func (c *clock) time(stamp []byte) time.Time {
	var h hour
	var hms []byte
	switch {
	case stamp == nil:
		return time.Time{}
	case stamp[0] == '@':
		return tai64n(stamp)
	case isUnixStamp(stamp):
		return unixTime(stamp)
	case !isDigit(stamp[0]):
		h.month = c.month(stamp)
		day, _ := after(stamp[4:], " ")
		h.day, hms = number(day)
		hms, _ = after(hms, " ")
	case stamp[2] == '/':
		h.year, _ = number(stamp[7:])
		h.month, h.day, hms = c.month(stamp[3:]), twoDigits(stamp), stamp[12:]
	default:
		h.year, _ = number(stamp)
		h.month, h.day, hms = twoDigits(stamp[5:]), twoDigits(stamp[8:]), stamp[11:]
	}
	if !isClock(hms) {
		return time.Time{}
	}
	h.hour = twoDigits(hms)
	nanos, rest := fraction(hms[8:])
	if len(rest) > 0 {
		h.offset, h.zoned, _ = zone(rest)
		if !h.zoned {
			h.year, _ = number(rest[1:])
		}
	}
	h.zoned = h.zoned || stamp[10] == '_' // svlogd -tt writes UTC.
	if h.month < 1 || h.month > 12 || h.day < 1 || h.day > 31 || h.hour > 23 {
		return time.Time{}
	}
	if h != c.hour {
		c.hour, c.start = h, h.start(c.now)
	}
	return time.Unix(c.start+int64(twoDigits(hms[3:])*60+twoDigits(hms[6:])), int64(nanos))
}

// month tries that of the last stamp first.
func (c *clock) month(b []byte) int {
	if last := c.hour.month; last > 0 && string(b[:3]) == months[last-1][:3] {
		return last
	}
	return month(b)
}

// start takes an hour without a zone as local, and one without a year as the latest that is not ahead
// of now by more than clocks and zones can explain.
func (h hour) start(now func() time.Time) int64 {
	location := time.Local
	if h.zoned {
		location = time.UTC
	}
	in := func(year int) time.Time {
		return time.Date(year, time.Month(h.month), h.day, h.hour, 0, -h.offset, 0, location)
	}
	if h.year != 0 {
		return in(h.year).Unix()
	}
	limit := now().Add(48 * time.Hour)
	if t := in(limit.Year()); !t.After(limit) {
		return t.Unix()
	}
	return in(limit.Year() - 1).Unix()
}

var months = [...]string{"Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"}

// month returns 0 if b does not start with one.
func month(b []byte) int {
	for i, name := range &months {
		if b[0] == name[0] && b[1] == name[1] && b[2] == name[2] {
			return i + 1
		}
	}
	n, _ := localMonth(b[:3]) // One such as Dez has the shape of an English one.
	return n
}
