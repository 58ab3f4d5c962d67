package config

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"autoban/internal/base/textfile"
)

// A Section is the entries under one header, from the file and then from the environment.
//
// A key is known by being asked for, so a reader must ask for each of its keys whatever the others say.
// A key that is absent leaves its destination as it is: set defaults first.
type Section struct {
	Name string // as in [kind.name]

	kind    string
	at      position
	file    *File
	entries []entry
	asked   []string
}

func (s *Section) String() string {
	if s.Name == "" {
		return s.kind
	}
	return s.kind + "." + s.Name
}

func sameKey(a, b string) bool {
	return strings.ReplaceAll(a, "-", "_") == strings.ReplaceAll(b, "-", "_")
}

// find returns a key's entries. One from the environment replaces those in the file.
func (s *Section) find(key string) (found []entry) {
	if !slices.Contains(s.asked, key) {
		s.asked = append(s.asked, key)
	}
	for _, e := range s.entries {
		if sameKey(e.key, key) {
			found = append(found, e)
			if e.literal {
				found = []entry{e}
			}
		}
	}
	return found
}

// Has reports whether a key is given.
func (s *Section) Has(key string) bool { return len(s.find(key)) > 0 }

// Fail records an error about a key, at its line or else at the section's.
func (s *Section) Fail(key, format string, args ...any) {
	at := s.at
	if found := s.find(key); len(found) > 0 {
		at = found[len(found)-1].position
	}
	s.file.fail(at, "[%s] %s: %s", s, key, fmt.Sprintf(format, args...))
}

// FailWhole records an error about the section as a whole.
func (s *Section) FailWhole(format string, args ...any) { s.file.fail(s.at, format, args...) }

// Warn records a doubt about the section, and returns it as the file has it.
func (s *Section) Warn(format string, args ...any) (warning string) {
	s.file.warn(s.at, format, args...)
	return s.file.Warnings[len(s.file.Warnings)-1]
}

// Faults returns the number of errors in the whole file so far.
func (s *Section) Faults() int { return len(s.file.faults) }

// HasPrefixed reports whether a key is given that starts with one of some texts.
func (s *Section) HasPrefixed(starts ...string) bool {
	return slices.ContainsFunc(s.entries, func(e entry) bool {
		return slices.ContainsFunc(starts, func(start string) bool { return strings.HasPrefix(e.key, start) })
	})
}

// ReadFile reads a file that the section names. It gives the same when the Input is read again.
func (s *Section) ReadFile(path string) (string, error) {
	if content, known := s.file.files[path]; known {
		return string(content), nil
	}
	content, err := textfile.ReadFile(path)
	if err != nil {
		return "", err
	}
	if s.file.files != nil {
		s.file.files[path] = []byte(content)
	}
	return content, nil
}

// Each passes on every value of a key, in order.
func (s *Section) Each(key string, how Syntax, use func(string) error) {
	for _, e := range s.find(key) {
		text, err := e.value(how)
		if err == nil {
			err = use(text)
		}
		if err != nil {
			s.file.fail(e.position, "[%s] %s: %v", s, key, err)
		}
	}
}

// Get reads a key with one value. If it is repeated, the last wins.
func Get[T any](s *Section, key string, dst *T, parse func(string) (T, error)) {
	GetAs(s, key, Plain, dst, parse)
}

// GetAs is Get for a value with another syntax than the plain one.
func GetAs[T any](s *Section, key string, how Syntax, dst *T, parse func(string) (T, error)) {
	s.Each(key, how, func(text string) error {
		value, err := parse(text)
		if err == nil {
			*dst = value
		}
		return err
	})
}

// GetAll reads a key whose values add up when it is repeated. They replace the default.
func GetAll[T any](s *Section, key string, how Syntax, dst *[]T, parse func(string) ([]T, error)) {
	if s.Has(key) {
		*dst = nil
	}
	s.Each(key, how, func(text string) error {
		values, err := parse(text)
		*dst = append(*dst, values...)
		return err
	})
}

// Secret reads a key, or the file that key_file names. An empty key_file names none.
func (s *Section) Secret(key string, dst *string) {
	GetAs(s, key, secret, dst, Text)
	inFile, direct := s.find(key+"_file"), s.find(key)
	if len(inFile) > 0 && len(direct) > 0 && direct[0].literal && !inFile[0].literal {
		return
	}
	Get(s, key+"_file", dst, func(name string) (string, error) {
		if name == "" {
			return *dst, nil
		}
		path, _ := s.Path(name)
		content, err := s.ReadFile(path)
		return strings.TrimRight(content, "\n"), err
	})
}

// Path parses a file name, which is relative to the configuration file.
func (s *Section) Path(name string) (string, error) {
	if name == "" || filepath.IsAbs(name) {
		return name, nil
	}
	return filepath.Abs(filepath.Join(s.file.dir, name))
}

// HasUnknownKey reports whether a key is given that has not been asked for.
func (s *Section) HasUnknownKey() bool { return slices.ContainsFunc(s.entries, s.isUnknown) }

func (s *Section) isUnknown(e entry) bool {
	return !slices.ContainsFunc(s.asked, func(key string) bool { return sameKey(key, e.key) })
}

func (s *Section) warnOfUnknownKeys() {
	for _, e := range s.entries {
		if s.isUnknown(e) {
			s.file.warn(e.position, "unknown key %q in [%s]: the nearest is %q", e.key, s, nearest(e.key, s.asked))
		}
	}
}
