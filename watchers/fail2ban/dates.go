package fail2ban

import (
	"cmp"
	"strconv"
	"strings"
	"time"
)

// A dater cuts the dates out of one stream's lines. It works out a time only when asked, since most lines need none.
type dater struct {
	formats []dateFormat
	zone    *time.Location

	// The last date that was found, which also serves the lines that have none.
	format *dateFormat
	match  match
	head   []byte // of its line, up to a little past the date
}

// lookPast is enough of what follows a date to tell that it has no year or zone there.
const lookPast = 8

// cut appends the line without its date.
func (d *dater) cut(out, line []byte) ([]byte, error) {
	format, m, err := d.find(line)
	if m == nil {
		return append(out, line...), err
	}
	start, end := m[2*format.cut], m[2*format.cut+1]
	if start < end {
		d.format, d.match, d.head = format, m, append(d.head[:0], line[:min(m[1]+lookPast, len(line))]...)
	}
	return append(append(out, line[:start]...), line[end:]...), nil
}

// find returns the first date on the line, since a later one may be a client's text.
func (d *dater) find(line []byte) (best *dateFormat, found match, err error) {
	if d.format != nil {
		if d.startsLikeLast(line) {
			return d.format, d.match, nil
		}
		m, err := d.format.find(line)
		if err != nil || m != nil && m.has(d.format.cut) && m[0] == 0 {
			return d.format, m, err
		}
	}
	for i := range d.formats {
		format := &d.formats[i]
		m, err := format.find(line)
		if err != nil {
			return nil, nil, err
		}
		if m != nil && m.has(format.cut) && (found == nil || m[2*format.cut] < found[2*best.cut]) {
			best, found = format, m
		}
	}
	return best, found, nil
}

// startsLikeLast reports whether a line starts as the last dated one did, but for the digits of its date.
// That holds for nearly every line of a log, and spares running the format.
func (d *dater) startsLikeLast(line []byte) bool {
	if len(d.head) != d.match[1]+lookPast || len(line) < len(d.head) {
		return false
	}
	start, end := d.match[2*d.format.cut], d.match[2*d.format.cut+1]
	for i, was := range d.head {
		if c := line[i]; c != was && (i < start || i >= end || !isDigit(c) || !isDigit(was)) {
			return false
		}
	}
	return true
}

func isDigit(c byte) bool { return c >= '0' && c <= '9' }

// time returns that of the last date, or the zero time.
func (d *dater) time(now time.Time) time.Time {
	if d.format == nil {
		return time.Time{}
	}
	var (
		year, month, day, hour, minute, second, nanos, yearDay int
		zone                                                   = cmp.Or(d.zone, time.Local)
	)
	for group, name := range d.format.names {
		if name == "" || name == "whole" || !d.match.has(group) {
			continue
		}
		text := strings.TrimSpace(string(d.match.of(d.head, group)))
		switch name {
		case "epoch":
			return epochTime(text)
		case "tai":
			seconds, _ := strconv.ParseUint(text, 16, 64) // A group of the user's with this name gives the zero.
			return time.Unix(int64(seconds&(1<<40-1)), 0)
		case "Y":
			year = number(text)
		case "y":
			year = 2000 + number(text)
		case "m":
			month = number(text)
		case "b":
			month = strings.Index(monthNames, strings.ToLower(text))/len("jan|") + 1
		case "d":
			day = number(text)
		case "j":
			yearDay = number(text)
		case "H":
			hour += number(text)
		case "I":
			hour += number(text) % 12
		case "p":
			if strings.EqualFold(text, "pm") && hour < 12 {
				hour += 12
			}
		case "M":
			minute = number(text)
		case "S":
			second = number(text)
		case "f":
			nanos = number((text + "000000000")[:9])
		case "z":
			zone = cmp.Or(parseZone(text), zone)
		}
	}
	if yearDay > 0 {
		month, day = 1, yearDay
	}
	today := now.In(zone)
	t := time.Date(cmp.Or(year, today.Year()), cmp.Or(time.Month(month), today.Month()), cmp.Or(day, today.Day()), hour, minute, second, nanos, zone)
	switch {
	case day == 0 && t.After(now):
		return t.AddDate(0, 0, -1)
	case year == 0 && t.Sub(now) > 24*time.Hour:
		return t.AddDate(-1, 0, 0)
	}
	return t
}

func number(digits string) int {
	n, _ := strconv.Atoi(digits) // The formats have checked them.
	return n
}

// epochTime tells seconds from milliseconds and microseconds by the number of digits.
func epochTime(text string) time.Time {
	whole, fraction, _ := strings.Cut(text, ".")
	for len(whole) >= 13 {
		whole, fraction = whole[:len(whole)-3], whole[len(whole)-3:]+fraction
	}
	return time.Unix(int64(number(whole)), int64(number((fraction + "000000000")[:9])))
}

// parseZone reads UTC, +0200 or UTC+02:00. It returns nil for an abbreviation, which may stand for several zones.
func parseZone(text string) *time.Location {
	if text == "" {
		return nil
	}
	for _, utc := range []string{"UTC", "GMT", "Z"} {
		text = strings.TrimPrefix(text, utc)
	}
	if text == "" {
		return time.UTC
	}
	t, err := time.Parse("-0700", (strings.ReplaceAll(text, ":", "") + "0000")[:5])
	if err != nil {
		return nil
	}
	_, offset := t.Zone()
	return time.FixedZone("", offset)
}
