// Package config reads an INI file and the environment into sections, and their keys into typed values.
// It knows no feature: the modules say which kinds of section there are, and ask for their keys.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"autoban/internal/base/textfile"
)

// DefaultPaths are tried in order when no file is named.
var DefaultPaths = []string{"/etc/autoban/autoban.conf", "/etc/asterisk/autoban.conf"}

// An Input is all that a configuration is read from. Reading it again gives the same, whatever has been edited since.
type Input struct {
	Path    string // empty if there is no file
	Content []byte
	Environ []string          // in the form of os.Environ
	Files   map[string][]byte // those that the configuration names, which Read adds as it meets them
}

// Find reads the file at path, else that in $AUTOBAN_CONFIG, else the first of DefaultPaths that exists.
func Find(path string) (Input, error) {
	in := Input{Path: cmp.Or(path, os.Getenv("AUTOBAN_CONFIG")), Files: map[string][]byte{}}
	for _, variable := range os.Environ() {
		if strings.HasPrefix(variable, envPrefix) || strings.HasPrefix(variable, "DOCKER_NFT_") {
			in.Environ = append(in.Environ, variable)
		}
	}
	if in.Path == "" {
		i := slices.IndexFunc(DefaultPaths, func(path string) bool {
			_, err := os.Stat(path)
			return !errors.Is(err, fs.ErrNotExist)
		})
		if i < 0 {
			return in, nil
		}
		in.Path = DefaultPaths[i]
	}
	f, err := os.Open(in.Path)
	if err != nil {
		return in, fmt.Errorf("read the configuration: %w", err)
	}
	defer f.Close()
	content, err := textfile.Read(f)
	in.Content = []byte(content)
	if err != nil {
		return in, fmt.Errorf("read the configuration %s: %w", in.Path, err)
	}
	return in, nil
}

// Variable returns the value of an environment variable.
func (in Input) Variable(name string) string {
	for _, variable := range in.Environ {
		if value, ok := strings.CutPrefix(variable, name+"="); ok {
			return value
		}
	}
	return ""
}
