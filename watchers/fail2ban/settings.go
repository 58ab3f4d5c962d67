package fail2ban

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

const defaults = "DEFAULT"

// The settings are what several files say together.
type settings struct {
	names    []string                     // of the sections, in order
	sections map[string]map[string]string // as they are written
	former   map[string]map[string]string // the values that the last file to set each key has replaced
}

func newSettings() *settings {
	return &settings{sections: map[string]map[string]string{}, former: map[string]map[string]string{}}
}

func (s *settings) override(file sections) {
	for _, in := range file {
		if s.sections[in.name] == nil {
			s.names = append(s.names, in.name)
			s.sections[in.name], s.former[in.name] = map[string]string{}, map[string]string{}
		}
		for key, value := range in.keys {
			if old, had := s.sections[in.name][key]; had && in.name != defaults {
				s.former[in.name][key] = old
			}
			s.sections[in.name][key] = value
		}
	}
}

// A scope looks keys up from one section. It keeps its first error, so that many keys can be read in a row.
type scope struct {
	*settings
	section string
	given   map[string]string // outranks the files
	filter  *scope            // of a jail, for known/KEY
	spent   int               // bytes made so far
	err     error
}

const (
	maxDepth    = 25
	maxExpanded = 1 << 19 // keeps keys that name each other many times over from filling the memory
)

var errEndless = errors.New("it refers to itself, or grows without end")

// raw returns a value as it is written. The key may be SECTION/KEY or known/KEY.
func (s *scope) raw(key string) (string, bool) {
	lower := strings.ToLower(key)
	if value, ok := first(lower, s.given, s.sections[s.section], s.sections[defaults]); ok {
		return value, true
	}
	name, key, qualified := strings.Cut(key, "/")
	key = strings.ToLower(key)
	switch {
	case lower == "__name__":
		return s.section, true
	case !qualified:
		return "", false
	case strings.EqualFold(name, "known") && s.filter != nil && s.filter.has(key):
		return strings.ReplaceAll(s.filter.expanded(key), "%", "%%"), true
	case strings.EqualFold(name, "known"):
		return first(key, s.former[s.section], s.sections[defaults])
	case s.sections[name] == nil && !strings.EqualFold(name, defaults):
		return "", false
	}
	return first(key, s.sections[name], s.sections[defaults])
}

func (s *scope) has(key string) bool {
	_, ok := s.raw(key)
	return ok
}

func first(key string, layers ...map[string]string) (string, bool) {
	for _, layer := range layers {
		if value, ok := layer[key]; ok {
			return value, true
		}
	}
	return "", false
}

func (s *scope) fail(key string, err error) {
	if err != nil {
		s.err = cmp.Or(s.err, fmt.Errorf("%s: %w", key, err))
	}
}

// lookup returns a value with each %(key)s filled in.
func (s *scope) lookup(key string) (string, bool) {
	raw, ok := s.raw(key)
	var value strings.Builder
	s.fail(key, s.interpolate(&value, raw, 0))
	return value.String(), ok
}

func (s *scope) get(key string) string {
	value, _ := s.lookup(key)
	return value
}

func (s *scope) interpolate(out *strings.Builder, text string, depth int) error {
	s.spent += len(text) + 1
	if depth > maxDepth || s.spent > maxExpanded {
		return errEndless
	}
	for {
		plain, rest, found := strings.Cut(text, "%")
		out.WriteString(plain)
		if !found {
			return nil
		}
		if strings.HasPrefix(rest, "%") {
			out.WriteByte('%')
			text = rest[1:]
			continue
		}
		key, tail, closed := strings.Cut(rest, ")s")
		key, opened := strings.CutPrefix(key, "(")
		if !opened || !closed {
			return fmt.Errorf("%.20q is not %%(key)s: write %%%% for a percent sign", "%"+rest)
		}
		value, ok := s.raw(key)
		if !ok {
			return fmt.Errorf("%%(%.40s)s is not set: is an included file missing?", key)
		}
		if err := s.interpolate(out, value, depth+1); err != nil {
			return err
		}
		text = tail
	}
}

var tagPattern = regexp.MustCompile(`<[^ <>]+>`)

// expanded is get, with each <key> filled in too. A value may form part of another tag, and unknown tags stay.
func (s *scope) expanded(key string) string {
	text := s.get(key)
	for range maxDepth {
		before := text
		text = tagPattern.ReplaceAllStringFunc(text, func(tag string) string {
			if value, ok := s.tag(tag[1 : len(tag)-1]); ok && s.err == nil {
				return value
			}
			return tag
		})
		if text == before {
			return text
		}
	}
	s.fail(key, errEndless)
	return ""
}

// tag reads <SECTION/KEY> from within that section, whereas %(SECTION/KEY)s is read from within this one.
func (s *scope) tag(key string) (string, bool) {
	name, inner, qualified := strings.Cut(key, "/")
	if !qualified || s.sections[name] == nil {
		return s.lookup(key)
	}
	here, given := s.section, s.given
	s.section, s.given = name, nil
	defer func() { s.section, s.given = here, given }()
	return s.lookup(inner)
}
