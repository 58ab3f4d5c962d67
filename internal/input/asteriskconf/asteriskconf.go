// Package asteriskconf reads Asterisk's configuration files. They hold passwords, so no error quotes a value.
// It asks Asterisk for the peers that no file shows. The init command calls it to find a login, and the daemon to find the peers that it never bans.
package asteriskconf

import (
	"errors"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"autoban/internal/base/textfile"
)

// DefaultDir is where Asterisk keeps its configuration.
const DefaultDir = "/etc/asterisk"

// A Section is one [name] with what it inherits. Several may have the same name.
type Section struct {
	Name     string
	File     string // in which it begins
	Template bool
	settings []setting
}

type setting struct{ key, value string }

// All returns every value of a key, the inherited ones first.
func (s *Section) All(key string) (values []string) {
	for _, setting := range s.settings {
		if setting.key == key {
			values = append(values, setting.value)
		}
	}
	return values
}

// Get returns the last value of a key, or "".
func (s *Section) Get(key string) string {
	for _, setting := range slices.Backward(s.settings) {
		if setting.key == key {
			return setting.value
		}
	}
	return ""
}

// List returns the words of a key's last value, in lower case.
func (s *Section) List(key string) []string {
	return strings.FieldsFunc(strings.ToLower(s.Get(key)), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

// A File is a configuration file with all that it includes.
type File struct {
	Sections []*Section
	Patterns []string // the paths and globs that it depends on, whether or not they exist
	Skipped  []error  // about included files that could not be read
	WithExec []string // the files that have an #exec
}

// Read reads the file at an absolute path below root. It follows #include and templates, and never runs an #exec.
// The file's directory stands in for DefaultDir in includes, since a container may have it mounted elsewhere.
func Read(root fs.FS, name string) (File, error) {
	r := reader{root: root, dir: path.Dir(name), named: map[string][]*Section{}}
	r.Patterns = []string{name}
	err := r.read(name, new(cursor))
	return r.File, err
}

type reader struct {
	File
	root   fs.FS
	dir    string
	open   []string // the files that are being read, the outermost first
	reads  int
	named  map[string][]*Section // by name in lower case
	latest *Section              // the last that was begun or added to, in any file
}

// maxReads ends globs that include each other, which would be read in every possible order.
const maxReads = 20000

// A cursor holds the section that takes the next line. The files of one #include share one, and leave the includer's as it was.
type cursor struct{ section *Section }

func (r *reader) read(name string, at *cursor) error {
	if slices.Contains(r.open, name) || r.reads >= maxReads {
		return nil
	}
	r.reads++
	text, err := r.load(name[1:])
	if err != nil {
		return r.explain(name, err)
	}
	r.open = append(r.open, name)
	for line := range strings.Lines(stripComments(text)) {
		line = strings.TrimSpace(line)
		if directive, ok := strings.CutPrefix(line, "#"); ok {
			r.directive(directive, name)
		} else if header, ok := strings.CutPrefix(line, "["); ok {
			at.section = r.begin(header, name)
			r.latest = at.section
		} else if key, value, ok := strings.Cut(line, "="); ok && at.section != nil {
			at.section.set(key, value)
		}
	}
	r.open = r.open[:len(r.open)-1]
	return nil
}

// set takes the two sides of =, => or +=.
func (s *Section) set(key, value string) {
	key, appends := strings.CutSuffix(key, "+")
	key = strings.ToLower(strings.TrimSpace(key))
	if appends {
		for i, earlier := range slices.Backward(s.settings) {
			if earlier.key == key {
				s.settings[i].value += value
				return
			}
		}
	}
	s.settings = append(s.settings, setting{key, strings.TrimSpace(strings.TrimPrefix(value, ">"))})
}

func (r *reader) load(name string) (string, error) {
	if info, err := fs.Stat(r.root, name); err == nil && !info.Mode().IsRegular() {
		return "", errors.New("it is not a regular file") // Opening a pipe would wait for ever.
	}
	f, err := r.root.Open(name)
	if err != nil {
		return "", err
	}
	defer f.Close()
	return textfile.Read(f)
}

// begin reads what follows the [ of [name], [name](!), [name](+), [name](+key=value) or [name](template,...).
func (r *reader) begin(header, file string) *Section {
	name, options, _ := strings.Cut(header, "]")
	options = strings.TrimPrefix(strings.TrimSpace(options), "(")
	options, _, _ = strings.Cut(options, ")")
	fresh := &Section{Name: name, File: file}
	s := fresh
	for option := range strings.SplitSeq(options, ",") {
		option = strings.TrimSpace(option)
		filter, adds := strings.CutPrefix(option, "+")
		switch {
		case option == "":
		case option == "!":
			s.Template = true
		case adds:
			if earlier := r.find(name, filter); earlier != nil && s == fresh {
				earlier.settings = append(earlier.settings, fresh.settings...)
				earlier.Template = earlier.Template || fresh.Template
				s = earlier
			}
		default:
			if parent := r.find(option, "TEMPLATES=include"); parent != nil {
				s.settings = append(s.settings, parent.settings...)
			}
		}
	}
	if s == fresh {
		key := strings.ToLower(name)
		r.named[key] = append(r.named[key], fresh)
		r.Sections = append(r.Sections, fresh)
	}
	return s
}

// find returns the first section of a name that passes a filter.
func (r *reader) find(name, filter string) *Section {
	for _, s := range r.named[strings.ToLower(name)] {
		if s.passes(filter) {
			return s
		}
	}
	return nil
}

// passes reads a filter such as type=aor&contact=^sip, in which both sides are regular expressions.
// A template passes only with TEMPLATES=include or TEMPLATES=restrict.
func (s *Section) passes(filter string) bool {
	allowed := !s.Template
	for term := range strings.FieldsFuncSeq(filter, func(r rune) bool { return r == '&' }) {
		key, value, _ := strings.Cut(term, "=")
		if key == "TEMPLATES" {
			allowed = strings.EqualFold(value, "include") || s.Template
			continue
		}
		keys, errKey := regexp.Compile("(?i)" + key)
		values, errValue := regexp.Compile(value)
		if errKey != nil || errValue != nil {
			return false
		}
		if !slices.ContainsFunc(s.settings, func(line setting) bool { return keys.MatchString(line.key) && values.MatchString(line.value) }) {
			return false
		}
	}
	return allowed
}

// stripComments takes out ; to the end of the line and ;-- blocks --;, which nest, and turns \; into ;.
func stripComments(text string) string {
	var kept strings.Builder
	for depth := 0; text != ""; {
		skip := 1
		switch {
		case strings.HasPrefix(text, ";--") && !strings.HasPrefix(text, ";---"):
			depth, skip = depth+1, 3
		case depth > 0 && strings.HasPrefix(text, "--;"):
			depth, skip = depth-1, 3
		case depth > 0 && text[0] != '\n':
		case strings.HasPrefix(text, `\;`):
			kept.WriteByte(';')
			skip = 2
		case text[0] == ';':
			comment, _, _ := strings.Cut(text, "\n")
			skip = len(comment)
		default:
			kept.WriteByte(text[0])
		}
		text = text[skip:]
	}
	return kept.String()
}
