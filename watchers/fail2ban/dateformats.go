package fail2ban

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

const (
	monthNames = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
	dayNames   = "mon|tue|wed|thu|fri|sat|sun"
	offsetText = `[+-][01]\d(?::?\d\d)?`

	epoch     = `(?P<epoch>\d{10,11}\b(?:\.\d{3,6})?)`
	longEpoch = `(?P<epoch>\d{10,11}(?:\d{3}(?:\d{3}|\.\d{1,6})?)?)`
	tai64n    = `@(?P<tai>[0-9a-f]{16})[0-9a-f]{8}`

	lineStart = "{^LN-BEG}"
)

// directives holds what each % stands for. Those with Ex are stricter, for dates that have no separators.
var directives = map[string]string{
	"Y": `(?P<Y>\d{4})`, "ExY": `(?P<Y>20\d\d)`, "y": `(?P<y>\d\d)`, "Exy": `(?P<y>\d\d)`,
	"m": `(?P<m>1[0-2]|0?[1-9])`, "Exm": `(?P<m>1[0-2]|0[1-9])`,
	"b": `(?P<b>(?i:` + monthNames + `))`, "B": `(?P<b>(?i:` + monthNames + `))[A-Za-z]*`,
	"d": `(?P<d>3[01]|[12]\d|[ 0]?[1-9])`, "Exd": `(?P<d>3[01]|[12]\d|0[1-9])`,
	"a": `(?i:` + dayNames + `)`, "A": `(?i:(?:` + dayNames + `)[a-z]*day)`,
	"H": `(?P<H>2[0-3]|[01]?\d)`, "ExH": `(?P<H>2[0-3]|[01]\d)`, "k": ` ?(?P<H>2[0-3]|[01]?\d)`, "Exk": ` ?(?P<H>2[0-3]|[01]?\d)`,
	"I": `(?P<I>1[0-2]|0?\d)`, "l": ` ?(?P<I>1[0-2]|\d)`, "Exl": ` ?(?P<I>1[0-2]|\d)`, "p": `(?P<p>(?i:[ap]m))`,
	"M": `(?P<M>[0-5]?\d)`, "ExM": `(?P<M>[0-5]\d)`, "S": `(?P<S>6[01]|[0-5]?\d)`, "ExS": `(?P<S>6[01]|[0-5]\d)`,
	"f": `(?P<f>\d{1,6})`, "j": `(?P<j>\d{1,3})`, "w": `[0-6]`, "U": `[0-5]?\d`, "W": `[0-5]?\d`,
	"z": `(?P<z>` + offsetText + `|UTC|GMT|Z)`, "Z": `(?P<z>[A-Z]{3,5}|Z)`,
	"Exz": `(?P<z>[A-Z]{0,5}` + offsetText + `|[A-Z]{3,5}|[A-Z])`, "ExZ": `(?P<z>[A-Z]{3,5}|[A-Z])`,
	"%": "%",
}

const (
	clockFormat   = `%k:%M:%S(?:\.%f)?`
	isoTail       = `(?:[,.]%f)?(?:\s*%z)?`
	weekdayFormat = `(?:%a )?%b %d `
)

// usualFormats are what a filter with no datepattern is tried with. They must cut what fail2ban cuts, since filters rely on that.
var usualFormats = []string{
	`%ExY[./-]%m[./-]%d(?: {1,2}|T)%H:%M:%S` + isoTail,
	weekdayFormat + `(?:` + clockFormat + `(?: %ExY)?|%ExY ` + clockFormat + `)`,
	`%d[/-]%m[/-](?:%ExY|%y) %k:%M:%S`,
	`%d[/-]%b[/-]%ExY[: ]?` + clockFormat + `(?: %z)?`,
	`%m(?:/%d/%ExY:%H:%M:%S|-%d-%ExY ` + clockFormat + `)`,
	"EPOCH",
	lineStart + `%H:%M:%S`,
	`^<%m/%d/%y@%H:%M:%S>`,
	`%y%Exm%Exd {1,2}%H:%M:%S`,
	`%b %d, %ExY %I:%M:%S %p`,
	`^%b-%d-%y %k:%M:%S`,
	`%ExY%Exm%Exd(?: {1,2}|[T-])%ExH:?%ExM:?%ExS` + isoTail,
	`(?:%Z|%z) ` + weekdayFormat + clockFormat + `(?: %ExY)?`,
	"TAI64N",
}

var (
	dateMark  = regexp.MustCompile(`(?i)\{DATE\}`)
	epochMark = regexp.MustCompile(`(?i)\{L?EPOCH\}`)
	directive = regexp.MustCompile(`%(?:Ex)?.?`)

	namedFormats = strings.NewReplacer("EPOCH", epoch, "TAI64N", tai64n)
)

// spellOut returns the formats that one line of a datepattern stands for.
func spellOut(pattern string) (formats []string) {
	for _, usual := range usualFormats {
		bare := strings.TrimPrefix(usual, lineStart)
		switch {
		case strings.EqualFold(pattern, "{DEFAULT}"):
			formats = append(formats, usual)
		case strings.EqualFold(pattern, lineStart) && usual[0] == '^':
			formats = append(formats, usual)
		case strings.EqualFold(pattern, lineStart):
			formats = append(formats, lineStart+bare)
		case dateMark.MatchString(pattern):
			formats = append(formats, dateMark.ReplaceAllLiteralString(pattern, namedFormats.Replace(bare)))
		case strings.EqualFold(pattern, "{NONE}"):
			return nil
		default:
			return []string{pattern}
		}
	}
	return formats
}

// A dateFormat finds one kind of date.
type dateFormat struct {
	*expression
	cut int // the group that is taken out of the line
}

func compileDate(format string) (dateFormat, error) {
	format, unbounded := strings.CutPrefix(strings.TrimSpace(format), "{UNB}")
	format, atStart := strings.CutPrefix(format, lineStart)
	format, anchored := strings.CutPrefix(format, "^")
	format, openStart := strings.CutPrefix(format, "**")
	format, openEnd := strings.CutSuffix(format, "**")
	before, after := `(?:^|\b|\W)`, `(?:\b|\W|$)`
	switch word := strings.ToUpper(format); word {
	case "EPOCH", "LEPOCH":
		format, before = "{"+word+"}", `(?:^\[?|\baudit\()`
	case "TAI64N":
		format, before = tai64n, ""
	}
	switch {
	case atStart:
		before = `^\W{0,2}`
	case anchored:
		before = "^"
	case unbounded, openStart:
		before = ""
	}
	if unbounded || openEnd || strings.HasSuffix(format, `\s`) {
		after = ""
	}
	body, err := fillDirectives(format)
	if err != nil {
		return dateFormat{}, err
	}
	e, err := compile(before+"(?P<whole>"+body+")"+after, false)
	if err != nil {
		return dateFormat{}, err
	}
	// The first group without a name is the user's own.
	return dateFormat{e, 1 + max(slices.Index(e.names[1:], ""), 0)}, nil
}

func fillDirectives(format string) (body string, err error) {
	body = directive.ReplaceAllStringFunc(format, func(found string) string {
		text, known := directives[found[1:]]
		if !known {
			err = fmt.Errorf("%q stands for no part of a date", found)
		}
		return text
	})
	return epochMark.ReplaceAllStringFunc(body, func(mark string) string {
		if strings.EqualFold(mark, "{EPOCH}") {
			return epoch
		}
		return longEpoch
	}), err
}
