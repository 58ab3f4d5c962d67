package filter

import (
	"bytes"
	"strings"
	"unicode"
	"unicode/utf8"
)

// This file reads dates as other countries write them, and puts each into a form that a clock reads.
// One that could be two dates is taken off, and tells no time.

// monthNames has glibc's abbreviations in most of Europe's languages, in lower case and without a full stop.
var monthNames = [12]string{
	"jan jän janv ene gen ian oca sty led sij tammi jaan saus янв січ яну ιαν",
	"feb févr fév fev febr şub lut úno velj helmi veebr vas фев лют φεβ",
	"mar mär mars març mrt márc bře ožu maalis märts kov мар бер μαρ",
	"apr avril avr abr april ápr nis kwi dub tra huhti bal апр кві απρ",
	"may mai mag maig maj máj mei kvě svi touko geg мая май тра μαΐ",
	"jun juin giu juni juny jún jūn iun haz cze čen lip kesä juuni birž июн чер юни ιουν",
	"jul juil juill jui lug juli júl jūl iul tem lip čec srp heinä juuli liep июл лип юли ιουλ",
	"aug août aoû ago ag avg agu ağu sie srp kol elo rugp авг сер αυγ",
	"sep sept set szept eyl wrz zář ruj syys rugs сен вер сеп σεπ",
	"oct okt out ott eki paź říj lis loka spal окт жов οκτ",
	"nov kas lis stu marras lapkr ноя лис ное νοε",
	"dec déc dez dic des ara gru pro joulu dets gruod дек гру δεκ",
}

// monthsByName has 0 for a name that is another month's in another language.
var monthsByName = func() map[string]int {
	byName := map[string]int{}
	for i, names := range monthNames {
		for name := range strings.FieldsSeq(names) {
			if _, taken := byName[name]; taken {
				byName[name] = 0
			} else {
				byName[name] = i + 1
			}
		}
	}
	return byName
}()

const maxMonthName = 24 // bytes

// localMonth reports whether a word can be a month, and returns its number if that is sure.
func localMonth(name []byte) (n int, ok bool) {
	name, _ = before(name, ".")
	if len(name) == 0 || len(name) > maxMonthName {
		return 0, false
	}
	n, sign := number(name)
	if string(sign) == "月" || string(sign) == "월" {
		return n, 1 <= n && n <= 12
	}
	var buffer [2 * maxMonthName]byte
	lower := buffer[:0]
	for _, r := range string(name) {
		lower = utf8.AppendRune(lower, unicode.ToLower(r))
	}
	n, known := monthsByName[string(lower)]
	return n, known || name[0] >= utf8.RuneSelf // Any word in another script will do.
}

// monthFirst takes off "MONTH 21 12:08:27 ", as journalctl writes it in the user's language.
func (m *message) monthFirst(p *program) bool {
	text := m.text
	if p == nil || !p.quotesMail { // A mail's header may start with a space.
		text, _ = after(text, " ")
	}
	text, _ = afterAny(text, "de ", "d’") // Catalan
	name, text := word(text)
	text = bytes.TrimLeft(text, " ")
	day, rest := word(text)
	if len(day) == 0 || len(day) > 2 || !digitBytes.holds(day) || !isClock(rest) {
		return false
	}
	_, rest = fraction(rest[len("12:08:27"):])
	n, ok := localMonth(name)
	if !ok || !starts(rest, " ") {
		return false
	}
	if n > 0 {
		m.ownStamp = append(append(append(m.ownStamp[:0], months[n-1]...), ' '), text[:len(text)-len(rest)]...)
		m.stamp = m.ownStamp
	}
	m.text = rest[1:]
	return true
}

// yearLast takes off "21.12.2026 12:08:27 ", in square brackets or not. The date may have hyphens, slashes or spaces,
// and a month by its name. With hyphens or slashes, the month may come first.
func (m *message) yearLast() bool {
	text, inBrackets := after(m.text, "[")
	first, rest := digitBytes.span(text)
	if len(first) == 0 || len(first) > 2 || !startsAny(rest, ".", "-", "/", " ") {
		return false
	}
	separator := rest[0]
	second, rest, _ := bytes.Cut(rest[1:], rest[:1])
	year, clock := digitBytes.span(rest)
	if len(year) != len("2026") || !startsAny(clock, " ", ":") || !isClock(clock[1:]) {
		return false
	}
	_, rest = fraction(clock[len(" 12:08:27"):])
	_, _, rest = zone(rest)
	clock = clock[1 : len(clock)-len(rest)]
	if inBrackets {
		rest, _ = after(rest, "]")
	}
	day, month, ok := dayAndMonth(first, second, separator)
	rest, spaced := after(skipColours(rest), " ")
	if !ok || !spaced {
		return false
	}
	if month > 0 {
		m.ownStamp = append(m.ownStamp[:0], year...)
		m.ownStamp = append(m.ownStamp, '-', digits[month/10], digits[month%10], '-', digits[day/10], digits[day%10], ' ')
		m.ownStamp = append(m.ownStamp, clock...)
		m.stamp = m.ownStamp
	}
	m.text = rest
	return true
}

// dayAndMonth returns no month if the order is in doubt.
func dayAndMonth(first, second []byte, separator byte) (day, month int, ok bool) {
	day, _ = number(first)
	if len(second) == 0 || len(second) > 2 || !digitBytes.holds(second) {
		month, ok = localMonth(second)
		return day, month, ok
	}
	month, _ = number(second)
	switch {
	case separator == '.' || day > 12 || day == month:
		return day, month, true
	case month > 12:
		return month, day, true
	}
	return 0, 0, true
}
