package fail2ban

import (
	"bytes"
	"cmp"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode/utf8"
)

// The literals of an expression are texts that each of its matches holds. Looking for them costs far less than running it.
type literals []choice

// A choice is satisfied by any one of its texts.
type choice [][]byte

func (l literals) allIn(text []byte) bool {
	for _, c := range l {
		if !c.anyIn(text) {
			return false
		}
	}
	return true
}

func (c choice) anyIn(text []byte) bool {
	for _, literal := range c {
		if bytes.Contains(text, literal) {
			return true
		}
	}
	return false
}

// A sketch has a bit set for each pair of neighbouring bytes in a text. It rules out most of a filter's
// expressions after one pass over the line.
type sketch [4]uint64

func sketchOf(text []byte) (s sketch) {
	for i := 1; i < len(text); i++ {
		bit := text[i-1]*37 + text[i]
		s[bit/64] |= 1 << (bit % 64)
	}
	return s
}

func (s *sketch) covers(other *sketch) bool {
	return other[0]&^s[0]|other[1]&^s[1]|other[2]&^s[2]|other[3]&^s[3] == 0
}

// sketch returns the bits that every text with these literals has.
func (l literals) sketch() (all sketch) {
	for _, c := range l {
		for word := range all {
			common := ^uint64(0)
			for _, literal := range c {
				common &= sketchOf(literal)[word]
			}
			all[word] |= common
		}
	}
	return all
}

func (c choice) shortest() int {
	return len(slices.MinFunc(c, func(a, b []byte) int { return cmp.Compare(len(a), len(b)) }))
}

// literalsOf returns the few that tell most, the best first.
func literalsOf(re *syntax.Regexp) (all literals) {
	switch re.Op {
	case syntax.OpLiteral:
		// The line end is ours, and the replacement character stands for any bad byte.
		if text := string(re.Rune); re.Flags&syntax.FoldCase == 0 && !strings.ContainsAny(text, "\n"+string(utf8.RuneError)) {
			return literals{{[]byte(text)}}
		}
	case syntax.OpCapture, syntax.OpPlus, syntax.OpConcat, syntax.OpRepeat:
		if re.Op == syntax.OpRepeat && re.Min == 0 {
			return nil
		}
		for _, sub := range re.Sub {
			all = append(all, literalsOf(sub)...)
		}
	case syntax.OpAlternate:
		var either choice
		for _, sub := range re.Sub {
			branch := literalsOf(sub)
			if len(branch) == 0 {
				return nil
			}
			either = append(either, branch[0]...)
		}
		return literals{either}
	}
	slices.SortStableFunc(all, func(a, b choice) int { return cmp.Compare(b.shortest(), a.shortest()) })
	return all[:min(len(all), 3)]
}
