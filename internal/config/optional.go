package config

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"autoban/internal/base/textfile"
)

// Input.Files also holds which files were missing and what directories held, under keys that no path can have.
const (
	missingKey = "\x00missing "
	globKey    = "\x00glob "
)

// IsBlank reports whether the user has not written the section, and it is read only to learn its keys or defaults.
func (s *Section) IsBlank() bool { return !slices.Contains(s.file.sections, s) }

// ReadOptional is ReadFile for a file that need not exist. One that was missing stays so when the Input is read again.
func (s *Section) ReadOptional(path string) (string, error) {
	if _, missing := s.file.files[missingKey+path]; missing {
		return "", &fs.PathError{Op: "open", Path: path, Err: fs.ErrNotExist}
	}
	content, err := s.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) && s.file.files != nil {
		s.file.files[missingKey+path] = nil
	}
	return content, err
}

// Glob lists files as textfile.Glob does, and gives the same when the Input is read again.
func (s *Section) Glob(dir, pattern string) ([]string, error) {
	key := globKey + filepath.Join(dir, pattern)
	if list, known := s.file.files[key]; known {
		return strings.FieldsFunc(string(list), func(r rune) bool { return r == 0 }), nil
	}
	paths, err := textfile.Glob(dir, pattern)
	if err == nil && s.file.files != nil {
		s.file.files[key] = []byte(strings.Join(paths, "\x00"))
	}
	return paths, err
}
