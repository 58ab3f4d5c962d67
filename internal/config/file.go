package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// A Kind is a kind of section, and its reader.
type Kind struct {
	Name       string
	Naming     Naming
	Switchable bool // enabled = no leaves it unread
	Read       func(*Section)
}

// A Naming says whether a section has a name after its kind, as [log.ssh] has.
type Naming uint8

// The namings.
const (
	Unnamed Naming = iota
	MayBeNamed
	Named
)

// A File is the sections of one configuration, with what is wrong in them.
type File struct {
	Warnings []string // of unknown keys and the like

	kinds    []Kind
	dir      string
	files    map[string][]byte
	sections []*Section
	faults   []error
}

// Read passes each section of the input to the reader of its kind, in the order of kinds. It calls keys, which
// must return what Keys does, only if an environment variable needs to be placed.
func Read(in Input, kinds []Kind, keys func() map[string][]string) *File {
	f := &File{kinds: kinds, dir: filepath.Dir(in.Path), files: in.Files}
	f.parse(in.Path, string(in.Content))
	f.readEnvironment(in.Environ, keys)
	for _, k := range kinds {
		for _, s := range f.sections {
			if s.kind == k.Name {
				k.read(s)
			}
		}
	}
	return f
}

// Keys returns the keys of each kind, which it learns by giving each reader an empty section.
func Keys(kinds []Kind) map[string][]string {
	keys := map[string][]string{}
	for _, k := range kinds {
		s := new(File).Blank(k.Name)
		k.read(s)
		keys[k.Name] = s.asked
	}
	return keys
}

func (k Kind) read(s *Section) {
	enabled := true
	if k.Switchable {
		Get(s, "enabled", &enabled, Bool)
	}
	if enabled {
		k.Read(s)
		s.warnOfUnknownKeys()
	}
}

// Err lists every bad value.
func (f *File) Err() error { return errors.Join(f.faults...) }

// Empty reports whether there are no sections.
func (f *File) Empty() bool { return len(f.sections) == 0 }

// Has reports whether there is a section of a kind, even one that is switched off.
func (f *File) Has(kind string) bool {
	return slices.ContainsFunc(f.sections, func(s *Section) bool { return s.kind == kind })
}

// Blank returns a section with no keys, for a reader that must run even though the user wrote none.
func (f *File) Blank(kind string) *Section { return &Section{file: f, kind: kind} }

func (f *File) fail(at position, format string, args ...any) {
	const most = 20 // The file may be no configuration at all.
	if len(f.faults) < most {
		f.faults = append(f.faults, fmt.Errorf("%s: %s", at, fmt.Sprintf(format, args...)))
	}
}

func (f *File) warn(at position, format string, args ...any) {
	f.Warnings = append(f.Warnings, fmt.Sprintf("%s: %s", at, fmt.Sprintf(format, args...)))
}

var sectionName = regexp.MustCompile(`^[a-z0-9][a-z0-9_-]{0,31}$`)

// section returns the one with a header, which may have come before. An unknown one is left unread.
func (f *File) section(header string, at position) *Section {
	s := &Section{at: at, file: f}
	s.kind, s.Name, _ = strings.Cut(strings.ToLower(header), ".")
	if i := slices.IndexFunc(f.sections, func(other *Section) bool { return sameKey(other.String(), s.String()) }); i >= 0 {
		return f.sections[i]
	}
	var names []string
	for _, k := range f.kinds {
		names = append(names, k.Name)
		switch {
		case k.Name != s.kind:
			continue
		case k.Naming == Unnamed && s.Name != "":
			f.fail(at, "[%s] takes no name", s.kind)
		case k.Naming == Named && s.Name == "":
			f.fail(at, "[%s] needs a name, as in [%[1]s.ssh]", s.kind)
		case s.Name != "" && !sectionName.MatchString(s.Name):
			f.fail(at, "the name %q must be up to 32 letters, digits, - and _", s.Name)
		default:
			f.sections = append(f.sections, s)
		}
		return s
	}
	f.warn(at, "unknown section %q: the nearest is [%s]", header, nearest(s.kind, names))
	return s
}

func nearest(word string, known []string) string {
	return slices.MinFunc(known, func(a, b string) int {
		return levenshtein.ComputeDistance(word, a) - levenshtein.ComputeDistance(word, b)
	})
}
