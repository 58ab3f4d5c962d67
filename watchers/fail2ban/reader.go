// Package fail2ban reads the user's own fail2ban configuration, and runs its filters.
//
// A Reader turns files into a Definition for each filter and a Jail for each jail, and compiles nothing.
// A Matcher applies a Definition to one stream of lines. The filter package calls the Matcher, and
// internal/modules makes sources and policies of the jails.
package fail2ban

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"autoban/internal/base/textfile"
)

// DefaultDir is where fail2ban keeps its configuration.
const DefaultDir = "/etc/fail2ban"

// Files is where a Reader gets its files from.
type Files interface {
	// ReadOptional returns a file's text, or an error that is fs.ErrNotExist.
	ReadOptional(path string) (string, error)
	// Glob returns the sorted paths in a directory whose names fit a pattern. The directory need not exist.
	Glob(dir, pattern string) ([]string, error)
}

// A Reader reads one configuration directory, and each file only once. It is not safe for concurrent use.
type Reader struct {
	dir    string
	files  Files
	parsed map[string]sections // nil for a file that is missing
}

// NewReader returns a Reader for a directory such as DefaultDir. If files is nil, it reads the disk.
func NewReader(dir string, files Files) *Reader {
	if files == nil {
		files = disk{}
	}
	return &Reader{dir: dir, files: files, parsed: map[string]sections{}}
}

type disk struct{}

func (disk) ReadOptional(path string) (string, error)   { return textfile.ReadFile(path) }
func (disk) Glob(dir, pattern string) ([]string, error) { return textfile.Glob(dir, pattern) }

// load merges BASE.conf, BASE.d/*.conf, BASE.local and BASE.d/*.local, of which at least one must exist.
func (r *Reader) load(base string) (*settings, error) {
	var paths []string
	for _, suffix := range []string{".conf", ".local"} {
		more, err := r.files.Glob(base+".d", "*"+suffix)
		if err != nil {
			return nil, err
		}
		paths = append(append(paths, base+suffix), more...)
	}
	return r.merge(paths, "")
}

// merge reads files with all that they include. An include that is not beside its file is looked for in spareDir.
func (r *Reader) merge(paths []string, spareDir string) (*settings, error) {
	m := merger{Reader: r, spareDir: spareDir, settings: newSettings()}
	if err := m.addAll(paths); err != nil {
		return nil, err
	}
	if m.count == 0 {
		return nil, &fs.PathError{Op: "open", Path: paths[0], Err: os.ErrNotExist}
	}
	return m.settings, nil
}

// file returns nil if there is no such file.
func (r *Reader) file(path string) (sections, error) {
	if file, known := r.parsed[path]; known {
		return file, nil
	}
	var file sections
	text, err := r.files.ReadOptional(path)
	if err == nil {
		file, err = parseINI(path, text)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	r.parsed[path] = file
	return file, nil
}

// maxIncludes stops files that include each other many times over.
const maxIncludes = 2000

type merger struct {
	*Reader
	*settings
	spareDir string
	open     []string // the files whose includes are being read
	count    int
}

// addAll follows each file with its .local, unless that is listed anyway.
func (m *merger) addAll(paths []string) error {
	for _, path := range paths {
		err := m.add(path)
		local := strings.TrimSuffix(path, filepath.Ext(path)) + ".local"
		if err == nil && !slices.Contains(paths, local) {
			err = m.add(local)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (m *merger) add(path string) error {
	file, err := m.file(path)
	if file == nil || slices.Contains(m.open, path) {
		return err
	}
	m.count++
	if m.count > maxIncludes {
		return fmt.Errorf("%s: more than %d files are included", path, maxIncludes)
	}
	m.open = append(m.open, path)
	defer func() { m.open = m.open[:len(m.open)-1] }()
	if err := m.include(path, file.value("INCLUDES", "before")); err != nil {
		return err
	}
	m.override(file)
	return m.include(path, file.value("INCLUDES", "after"))
}

func (m *merger) include(from, names string) error {
	for _, name := range splitLines(names) {
		path := inDir(filepath.Dir(from), name)
		if file, err := m.file(path); file == nil && err == nil && m.spareDir != "" {
			path = inDir(m.spareDir, name)
		}
		if err := m.addAll([]string{path}); err != nil {
			return err
		}
	}
	return nil
}

func inDir(dir, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(dir, name)
}

// splitLines leaves out the empty ones.
func splitLines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })
}
