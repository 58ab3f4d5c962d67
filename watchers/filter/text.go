package filter

import (
	"bytes"
	"unsafe"
)

// These are the functions of package bytes that grammars need, for literals and without allocation.

func starts(b []byte, prefix string) bool {
	return len(b) >= len(prefix) && string(b[:len(prefix)]) == prefix
}

func ends(b []byte, suffix string) bool {
	return len(b) >= len(suffix) && string(b[len(b)-len(suffix):]) == suffix
}

func has(b []byte, part string) bool { return bytes.Contains(b, readOnly(part)) }

// readOnly is []byte(s) without the copy, which goes to the heap for more than 32 bytes.
func readOnly(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }

// after returns b without the prefix, or b itself and false.
func after(b []byte, prefix string) ([]byte, bool) {
	if starts(b, prefix) {
		return b[len(prefix):], true
	}
	return b, false
}

// before returns b without the suffix, or b itself and false.
func before(b []byte, suffix string) ([]byte, bool) {
	if ends(b, suffix) {
		return b[:len(b)-len(suffix)], true
	}
	return b, false
}

// afterAny is after for the first of the prefixes that fits.
func afterAny(b []byte, prefixes ...string) ([]byte, bool) {
	for _, prefix := range prefixes {
		if starts(b, prefix) {
			return b[len(prefix):], true
		}
	}
	return b, false
}

func startsAny(b []byte, prefixes ...string) bool {
	_, ok := afterAny(b, prefixes...)
	return ok
}

// cut splits b around the first sep. Without one, head is b.
func cut(b []byte, sep string) (head, tail []byte, ok bool) { return bytes.Cut(b, readOnly(sep)) }

// cutLast splits b around the last sep. Without one, head is b.
func cutLast(b []byte, sep string) (head, tail []byte, ok bool) {
	for i := len(b) - len(sep); i >= 0; i-- {
		if b[i] == sep[0] && starts(b[i:], sep) {
			return b[:i], b[i+len(sep):], true
		}
	}
	return b, nil, false
}

// word splits b around its first space.
func word(b []byte) (first, rest []byte) {
	if i := bytes.IndexByte(b, ' '); i >= 0 {
		return b[:i], b[i+1:]
	}
	return b, nil
}

// lastWord returns where the last word of b begins.
func lastWord(b []byte) int { return bytes.LastIndexByte(b, ' ') + 1 }

// number reads the digits at the start of b, nine at most.
func number(b []byte) (n int, rest []byte) {
	i := 0
	for ; i < len(b) && i < 9 && isDigit(b[i]); i++ {
		n = n*10 + int(b[i]-'0')
	}
	return n, b[i:]
}

func isDigit(c byte) bool { return c-'0' <= 9 }

// A class is a set of bytes.
type class [256]bool

const (
	digits  = "0123456789"
	letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
)

func newClass(members string) *class {
	var c class
	for i := range len(members) {
		c[members[i]] = true
	}
	return &c
}

// span splits b after the members of the class that it starts with.
func (c *class) span(b []byte) (members, rest []byte) {
	i := 0
	for i < len(b) && c[b[i]] {
		i++
	}
	return b[:i], b[i:]
}

// holds reports whether all of b is in the class.
func (c *class) holds(b []byte) bool {
	_, rest := c.span(b)
	return len(rest) == 0
}

// between returns what stands after the first opening and before the next closing, or else the end.
func between(b []byte, opening, closing string) []byte {
	_, b, _ = cut(b, opening)
	b, _, _ = cut(b, closing)
	return b
}

// bracketed splits b after the "[TEXT] " that it starts with. Without one, rest is b.
func bracketed(b []byte) (text, rest []byte, ok bool) {
	if starts(b, "[") {
		text, rest, ok = cut(b[1:], "] ")
		if ok {
			return text, rest, true
		}
	}
	return nil, b, false
}

var capitals = newClass(letters[26:])
