// Package overlaps is the part of autoban check that finds sources which count the same lines.
package overlaps

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"autoban/internal/modules"
	"autoban/watchers/filter"
)

// A logReader is a source that applies a filter to files, or to the journal if it has none.
type logReader modules.Watched

// Probes returns a warning for each such pair. It leaves out pairs of jails, which overlap in fail2ban too.
func Probes(sources []modules.Watched) (probes []modules.Probe) {
	readers := logReaders(sources)
	for i, a := range readers {
		for _, b := range readers[i+1:] {
			if b.IsJail || !a.overlaps(b) {
				continue
			}
			warning := "warning: both count the same lines: remove one of them"
			if !a.IsJail && b.Files == nil && b.Containers == nil {
				warning = "warning: if the file repeats the journal, each failure counts twice: remove one of them"
			} else if a.IsJail {
				warning = fmt.Sprintf("warning: both count the same lines, and %s heeds neither the jail's ports nor its ignoreip: remove one of them", b.Name)
			}
			try := func(context.Context) (string, error) { return warning, nil }
			probes = append(probes, modules.Probe{Name: a.Name + " and " + b.Name, Try: try})
		}
	}
	return probes
}

// logReaders lists the jails first, and the journal's sections last.
func logReaders(sources []modules.Watched) []logReader {
	var jails, files, journals []logReader
	for _, s := range sources {
		switch {
		case s.Filter == nil:
		case s.IsJail:
			jails = append(jails, logReader(s))
		case s.Files != nil:
			files = append(files, logReader(s))
		default:
			journals = append(journals, logReader(s))
		}
	}
	return slices.Concat(jails, files, journals)
}

// service is sshd for sshd:aggressive and for fail2ban:sshd[mode=ddos], and empty for patterns.
func (r logReader) service() string {
	name := strings.ToLower(r.Filter.Name)
	if r.Filter.Fail2ban != nil {
		name = r.Filter.Fail2ban.Name
	}
	name, _, _ = strings.Cut(name, ":")
	return name
}

func (r logReader) overlaps(other logReader) bool {
	sameService := r.service() != "" && r.service() == other.service()
	if r.Containers != nil || other.Containers != nil {
		return sameService && slices.ContainsFunc(r.Containers, other.mayFollow)
	}
	if r.Files == nil || other.Files == nil {
		// A service's log file mostly repeats the journal. Two sections on the journal may well select different units.
		return sameService && (r.IsJail || r.Files != nil)
	}
	theirs := other.files()
	return slices.ContainsFunc(r.files(), func(path string) bool {
		return slices.Contains(theirs, path) && (sameService || countSameLine(path, *r.Filter, *other.Filter))
	})
}

// mayFollow reports whether a container's name, or a glob, overlaps one of the reader's.
func (r logReader) mayFollow(name string) bool {
	return slices.ContainsFunc(r.Containers, func(own string) bool {
		covers, _ := filepath.Match(own, name) // Both were checked when they were read.
		covered, _ := filepath.Match(name, own)
		return covers || covered || own == name
	})
}

// files returns the paths without their symbolic links, and the patterns that match nothing yet.
func (r logReader) files() (files []string) {
	for _, pattern := range r.Files {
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
