package lines

import (
	"bytes"
	"unicode/utf16"
	"unicode/utf8"
)

type encoding uint8

const (
	undecided encoding = iota // too few bytes to tell
	plain                     // UTF-8, or anything else that has ASCII's line ends
	utf16LE
	utf16BE
)

var boms = [...][]byte{plain: {0xef, 0xbb, 0xbf}, utf16LE: {0xff, 0xfe}, utf16BE: {0xfe, 0xff}}

// detect returns the encoding of a stream that begins with head, and the length of its BOM.
func detect(head []byte) (encoding, int) {
	for e := plain; e <= utf16BE; e++ {
		if bytes.HasPrefix(head, boms[e]) {
			return e, len(boms[e])
		}
		if bytes.HasPrefix(boms[e], head) {
			return undecided, 0
		}
	}
	return plain, 0
}

// width returns the size of a code unit.
func (e encoding) width() int {
	if e >= utf16LE {
		return 2
	}
	return 1
}

// codeUnit returns the UTF-16 code unit at the start of p.
func (e encoding) codeUnit(p []byte) rune {
	if e == utf16LE {
		return rune(p[0]) | rune(p[1])<<8
	}
	return rune(p[0])<<8 | rune(p[1])
}

// readBOM takes bytes from p until they tell the encoding, and returns the rest.
func (s *Splitter) readBOM(p []byte) []byte {
	for s.encoding == undecided && len(p) > 0 {
		s.unit, p = append(s.unit, p[0]), p[1:]
		var bom int
		s.encoding, bom = detect(s.unit)
		if s.encoding != undecided {
			// The text among those bytes may even be a whole line.
			s.splitPlain(s.unit[bom:])
			s.unit = s.unit[:0]
		}
	}
	return p
}

func (s *Splitter) splitUTF16(p []byte) {
	if len(s.unit) > 0 && len(p) > 0 {
		s.unit, p = append(s.unit, p[0]), p[1:]
		if s.encoding.codeUnit(s.unit) == '\n' {
			s.finish(nil)
		} else {
			s.hold(s.unit)
		}
		s.unit = s.unit[:0]
	}
	start, even := 0, len(p)&^1
	for i := 0; i < even; i += 2 {
		if s.encoding.codeUnit(p[i:]) == '\n' {
			s.finish(p[start:i])
			start = i + 2
		}
	}
	s.hold(p[start:even])
	s.unit = append(s.unit, p[even:]...)
}

// decode converts a line of UTF-16 to UTF-8.
func (s *Splitter) decode(line []byte) []byte {
	s.decoded = s.decoded[:0]
	for ; len(line) >= 2; line = line[2:] {
		r := s.encoding.codeUnit(line)
		if utf16.IsSurrogate(r) && len(line) >= 4 {
			if pair := utf16.DecodeRune(r, s.encoding.codeUnit(line[2:])); pair != utf8.RuneError {
				r, line = pair, line[2:]
			}
		}
		s.decoded = utf8.AppendRune(s.decoded, r)
	}
	return s.decoded
}
