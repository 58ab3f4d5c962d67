package addrlist

import (
	"fmt"
	"slices"
	"strings"
)

const maxPicks = 32

// A pick selects entries of a JSON list. Its terms are keys, as in "hooks", and fields with a value, as in "service=EC2".
// Terms of one field are alternatives, and so are all the keys: each such group has a bit, and an entry needs every bit.
type pick struct {
	terms []term
	all   uint32
}

type term struct {
	field, value string // A key has no field.
	bit          uint32
}

// CheckPick reports what is wrong with a Reader's Pick.
func CheckPick(text string) error {
	_, err := parsePick(text)
	return err
}

func parsePick(text string) (p pick, err error) {
	if text == "" {
		return p, nil
	}
	for word := range strings.SplitSeq(text, ",") {
		field, value, hasField := strings.Cut(word, "=")
		if !hasField {
			field, value = "", word
		}
		t := term{strings.TrimSpace(field), strings.Trim(value, " \t\"'"), p.all + 1}
		if t.value == "" || hasField && t.field == "" || strings.Contains(value, "=") || len(p.terms) == maxPicks {
			return p, fmt.Errorf("cannot pick %q: write up to %d terms such as hooks or service=CLOUDFRONT, with commas between them", text, maxPicks)
		}
		if i := slices.IndexFunc(p.terms, func(u term) bool { return strings.EqualFold(u.field, t.field) }); i >= 0 {
			t.bit = p.terms[i].bit
		}
		p.terms = append(p.terms, t)
		p.all |= t.bit
	}
	return p, nil
}

func (p pick) met(field, value string) (bits uint32) {
	for _, t := range p.terms {
		if strings.EqualFold(t.field, field) && strings.EqualFold(t.value, value) {
			bits |= t.bit
		}
	}
	return bits
}
