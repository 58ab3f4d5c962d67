package modules

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"autoban/internal/daemon"
	"autoban/watchers/filter"
)

// overlaps is the part of autoban check that finds sources which count the same lines.
type overlaps struct{}

// A logReader is a source that applies a filter to files, or to the journal if it has none.
type logReader struct {
	name     string
	patterns []string
	spec     filter.Spec
	isJail   bool
}

func (overlaps) tasks(*Config, *process) ([]daemon.Task, error) { return nil, nil }

// probes leaves out pairs of jails, which overlap in fail2ban too.
func (overlaps) probes(c *Config) (probes []Probe) {
	readers := logReaders(c)
	for i, a := range readers {
		for _, b := range readers[i+1:] {
			if b.isJail || !a.overlaps(b) {
				continue
			}
			warning := "warning: both count the same lines: remove one of them"
			if !a.isJail && b.patterns == nil {
				warning = "warning: if the file repeats the journal, each failure counts twice: remove one of them"
			} else if a.isJail {
				warning = fmt.Sprintf("warning: both count the same lines, and %s heeds neither the jail's ports nor its ignoreip: remove one of them", b.name)
			}
			probes = append(probes, Probe{a.name + " and " + b.name, func(context.Context) (string, error) { return warning, nil }})
		}
	}
	return probes
}

// logReaders lists the jails first.
func logReaders(c *Config) (readers []logReader) {
	for _, j := range All[Jail](c) {
		if !j.Recidive && !j.Idle {
			readers = append(readers, logReader{j.source.Name, j.Files, j.spec(), true})
		}
	}
	for _, l := range All[Log](c) {
		readers = append(readers, logReader{l.Name, l.Follow.Patterns, l.Follow.Filter, false})
	}
	for _, j := range All[Journal](c) {
		readers = append(readers, logReader{j.Name, nil, j.Follow.Filter, false})
	}
	return readers
}

// service is sshd for sshd:aggressive and for fail2ban:sshd[mode=ddos], and empty for patterns.
func (r logReader) service() string {
	name := strings.ToLower(r.spec.Name)
	if r.spec.Fail2ban != nil {
		name = r.spec.Fail2ban.Name
	}
	name, _, _ = strings.Cut(name, ":")
	return name
}

func (r logReader) overlaps(other logReader) bool {
	sameService := r.service() != "" && r.service() == other.service()
	if r.patterns == nil || other.patterns == nil {
		// A service's log file mostly repeats the journal. Two sections on the journal may well select different units.
		return sameService && (r.isJail || r.patterns != nil)
	}
	theirs := other.files()
	return slices.ContainsFunc(r.files(), func(path string) bool {
		return slices.Contains(theirs, path) && (sameService || countSameLine(path, r.spec, other.spec))
	})
}

// files returns the paths without their symbolic links, and the patterns that match nothing yet.
func (r logReader) files() (files []string) {
	for _, pattern := range r.patterns {
		paths, _ := filepath.Glob(pattern) // The source's own probe tells of its faults.
		if len(paths) == 0 {
			files = append(files, pattern)
		}
		for _, path := range paths {
			if target, err := filepath.EvalSymlinks(path); err == nil {
				files = append(files, target)
			}
		}
	}
	return files
}

// countSameLine reports whether two filters find a failure in one line near the end of a file.
func countSameLine(path string, a, b filter.Spec) bool {
	first, errFirst := filter.New(a)
	second, errSecond := filter.New(b)
	if errFirst != nil || errSecond != nil {
		return false
	}
	for line := range bytes.Lines(tailOf(path)) {
		line = bytes.TrimRight(line, "\r\n")
		one, inFirst := first.Line(line)
		two, inSecond := second.Line(line)
		if inFirst && inSecond && one.Addr == two.Addr {
			return true
		}
	}
	return false
}

// tailOf returns nothing for what is no readable file.
func tailOf(path string) []byte {
	const size = 256 << 10
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	f, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer f.Close()
	tail, _ := io.ReadAll(io.NewSectionReader(f, max(info.Size()-size, 0), size))
	return tail
}
