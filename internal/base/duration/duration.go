// Package duration reads and writes lengths of time as nft and AutoBan do: 1d2h3m4s.
// It keeps no state. The configuration, nftstate, the outputs and the commands call it.
package duration

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Day is the largest unit that is written.
const Day = 24 * time.Hour

// Max keeps the sum of two durations clear of overflow.
const Max = 36500 * Day

var (
	units = map[string]time.Duration{
		"ms": time.Millisecond,
		"s":  time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hour": time.Hour, "hours": time.Hour,
		"d": Day, "day": Day, "days": Day,
		"w": 7 * Day, "week": 7 * Day, "weeks": 7 * Day,
	}
)

// Parse reads a number of seconds, or terms such as "1d2h" and "1h 30m".
func Parse(text string) (time.Duration, error) {
	var total time.Duration
	rest := strings.ToLower(strings.TrimSpace(text))
	for first := true; first || rest != ""; first = false {
		var number, name string
		number, rest = cutWhile(rest, func(c byte) bool { return c >= '0' && c <= '9' || c == '.' })
		name, rest = cutWhile(rest, func(c byte) bool { return c >= 'a' && c <= 'z' })
		unit := units[name]
		if name == "" && first && rest == "" {
			unit = time.Second
		}
		n, err := strconv.ParseFloat(number, 64) // A range error gives +Inf, which is too long.
		if unit == 0 || errors.Is(err, strconv.ErrSyntax) || strings.Trim(number, ".") != number {
			return 0, fmt.Errorf("%q is not a time: write seconds, or a form such as 20m or 1d2h3m4s", text)
		}
		if n*float64(unit) > float64(Max-total) {
			return 0, fmt.Errorf("%q is too long: the most is %s", text, Format(Max))
		}
		total += time.Duration(n*float64(unit/time.Millisecond)+0.5) * time.Millisecond
	}
	return total, nil
}

// cutWhile cuts off the bytes at the start of text that fit, and the space after them.
func cutWhile(text string, fits func(byte) bool) (head, rest string) {
	n := 0
	for n < len(text) && fits(text[n]) {
		n++
	}
	return text[:n], strings.TrimSpace(text[n:])
}

// Format writes d to the millisecond. Days are a unit since nft refuses 100000000 or more of any one.
func Format(d time.Duration) string { return string(Append(nil, d)) }

// Append is Format onto the end of b.
func Append(b []byte, d time.Duration) []byte {
	if d < time.Millisecond {
		return append(b, "0s"...)
	}
	for _, name := range [...]string{"d", "h", "m", "s", "ms"} {
		if unit := units[name]; d >= unit {
			b = append(strconv.AppendInt(b, int64(d/unit), 10), name...)
			d %= unit
		}
	}
	return b
}

// Left writes time that is left for a person to read: in whole seconds, rounded up.
func Left(d time.Duration) string {
	return Format((d + time.Second - 1).Truncate(time.Second))
}

// Term writes the length of a sentence or timeout, where 0 means for ever.
func Term(d time.Duration) string {
	if d == 0 {
		return "forever"
	}
	return Format(d)
}
