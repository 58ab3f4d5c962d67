package filter

import (
	"bytes"
	"hash/maphash"
	"math/bits"
	"slices"
	"unicode/utf16"
	"unicode/utf8"
)

// An object is a line of JSON, taken apart in place and used again for the next. encoding/json would allocate
// for each line, and hide a key that comes twice.
type object struct {
	text    []byte
	members []member // of all objects in the line, each before those inside it
	decoded []byte   // holds the strings that had escapes
	slots   []int32  // the hash table of hasDoubledKey
	unclear bool     // a path has led to two members
}

type member struct {
	key          []byte
	start, value int32 // where its key and its value begin in the text
	end          int32
	next         int32 // the first member that is not inside this one
	parent       int32 // where its object begins
}

const maxDepth = 64

// parse reports whether the text is one JSON object and nothing else. Strings may hold any bytes, as logs do.
func (o *object) parse(text []byte) bool {
	o.text, o.members, o.decoded, o.unclear = text, o.members[:0], o.decoded[:0], false
	if !starts(text, "{") {
		return false
	}
	end := o.skipObject(0, 0)
	return end > 0 && o.skipSpace(end) == len(text)
}

// The skip methods return where the thing at i ends, or -1 if it is malformed.

func (o *object) skipValue(i, depth int) int {
	switch o.at(i) {
	case '"':
		end, _ := o.skipString(i)
		return end
	case '{':
		return o.skipObject(i, depth+1)
	case '[':
		return o.skipArray(i, depth+1)
	}
	literal, _ := literalBytes.span(o.text[i:])
	if len(literal) == 0 {
		return -1
	}
	return i + len(literal)
}

var literalBytes = newClass(digits + letters + "+-.")

func (o *object) skipObject(opening, depth int) int {
	i := o.skipSpace(opening + 1)
	if o.at(i) == '}' {
		return i + 1
	}
	for depth < maxDepth && o.at(i) == '"' {
		keyEnd, escaped := o.skipString(i)
		if keyEnd < 0 {
			return -1
		}
		key := o.text[i+1 : keyEnd-1]
		if escaped {
			key = o.decode(o.text[i:keyEnd])
		}
		colon := o.skipSpace(keyEnd)
		if o.at(colon) != ':' {
			return -1
		}
		n, value := len(o.members), o.skipSpace(colon+1)
		o.members = append(o.members, member{})
		end := o.skipValue(value, depth)
		if end < 0 {
			return -1
		}
		m := &o.members[n]
		m.key, m.start, m.value, m.end = key, int32(i), int32(value), int32(end)
		m.next, m.parent = int32(len(o.members)), int32(opening)
		i = o.skipSpace(end)
		if o.at(i) == '}' {
			return i + 1
		}
		if o.at(i) != ',' {
			return -1
		}
		i = o.skipSpace(i + 1)
	}
	return -1
}

func (o *object) skipArray(opening, depth int) int {
	i := o.skipSpace(opening + 1)
	if o.at(i) == ']' {
		return i + 1
	}
	for depth < maxDepth {
		end := o.skipValue(i, depth)
		if end < 0 {
			return -1
		}
		i = o.skipSpace(end)
		if o.at(i) == ']' {
			return i + 1
		}
		if o.at(i) != ',' {
			return -1
		}
		i = o.skipSpace(i + 1)
	}
	return -1
}

func (o *object) skipString(i int) (end int, escaped bool) {
	for i++; i < len(o.text); i += len(`\"`) {
		i += plainLength(o.text[i:])
		if o.at(i) == '"' {
			return i + 1, escaped
		}
		escaped = true
	}
	return -1, false
}

func (o *object) skipSpace(i int) int {
	for i < len(o.text) && jsonSpace[o.text[i]] {
		i++
	}
	return i
}

var jsonSpace = newClass(" \t\r\n")

// at is 0 past the end.
func (o *object) at(i int) byte {
	if i < len(o.text) {
		return o.text[i]
	}
	return 0
}

// hasDoubledKey reports whether the line can be read in two ways. A program that fails to escape a client's
// quotes lets it write a second address.
func (o *object) hasDoubledKey() bool {
	size := 2 << bits.Len(uint(len(o.members)))
	o.slots = slices.Grow(o.slots[:0], size)[:size]
	clear(o.slots)
	for i := range o.members {
		m := &o.members[i]
		slot := int(maphash.Bytes(seed, m.key)^maphash.Comparable(seed, m.parent)) & (size - 1)
		for ; o.slots[slot] != 0; slot = (slot + 1) & (size - 1) {
			if other := &o.members[o.slots[slot]-1]; other.parent == m.parent && bytes.Equal(other.key, m.key) {
				return true
			}
		}
		o.slots[slot] = int32(i + 1)
	}
	return o.unclear
}

// seed keeps clients from choosing texts whose hashes are equal.
var seed = maphash.MakeSeed()

// find returns the value at a path such as client.ip as it is written, or nil. A key may hold dots itself.
func (o *object) find(path string) []byte { return o.findAmong(0, int32(len(o.members)), path) }

func (o *object) findAmong(first, end int32, path string) (found []byte) {
	for i := first; i < end; i = o.members[i].next {
		m := &o.members[i]
		n := len(m.key)
		if n > len(path) || n < len(path) && path[n] != '.' || string(m.key) != path[:n] {
			continue
		}
		var value []byte
		switch {
		case n == len(path):
			value = o.text[m.value:m.end]
		case o.text[m.value] == '{':
			value = o.findAmong(i+1, m.next, path[n+1:])
		}
		if value != nil {
			o.unclear = o.unclear || found != nil
			found = value
		}
	}
	return found
}

// field returns the text at a path, or nil if there is none.
func (o *object) field(path string) []byte { return o.decode(o.find(path)) }

// decode returns the text of a string, also of one that is alone in a list, as headers are. Other values stay as they are.
func (o *object) decode(value []byte) []byte {
	quoted, listed := after(value, "[")
	inner, ok := after(quoted, `"`)
	if !ok {
		return value
	}
	n := plainLength(inner)
	text, rest := inner[:n], inner[n+1:]
	if inner[n] != '"' {
		start := len(o.decoded)
		o.decoded, rest = unquote(o.decoded, inner)
		text = o.decoded[start:]
	}
	if listed && len(rest) != len("]") {
		return value
	}
	return text
}

// plainLength returns how many bytes come before the first quote or backslash.
func plainLength(b []byte) int {
	for i, c := range b {
		if c == '"' || c == '\\' {
			return i
		}
	}
	return len(b)
}

// unquote appends the JSON string whose opening quote came before b, and returns what follows it.
// A string that never ends appends nothing.
func unquote(out, b []byte) (text, rest []byte) {
	start := len(out)
	for {
		i := plainLength(b)
		out = append(out, b[:i]...)
		switch {
		case i < len(b) && b[i] == '"':
			return out, b[i+1:]
		case i >= len(b)-1:
			return out[:start], nil
		}
		var r rune
		r, b = unescape(b[i+1:])
		out = utf8.AppendRune(out, r)
	}
}

// unescape reads what follows a backslash.
func unescape(b []byte) (r rune, rest []byte) {
	switch b[0] {
	case 'n':
		return '\n', b[1:]
	case 'r':
		return '\r', b[1:]
	case 't':
		return '\t', b[1:]
	case 'b':
		return '\b', b[1:]
	case 'f':
		return '\f', b[1:]
	}
	r, ok := codeUnit(b)
	if !ok {
		return rune(b[0]), b[1:]
	}
	rest = b[len("u0000"):]
	if starts(rest, `\`) {
		low, _ := codeUnit(rest[1:])
		if pair := utf16.DecodeRune(r, low); pair != utf8.RuneError {
			return pair, rest[len(`\u0000`):]
		}
	}
	return r, rest
}

func codeUnit(b []byte) (rune, bool) {
	if len(b) < len("u0000") || b[0] != 'u' {
		return 0, false
	}
	code, ok := hexNumber(b[1:5])
	return rune(code), ok
}
