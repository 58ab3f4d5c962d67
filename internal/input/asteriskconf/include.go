package asteriskconf

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
)

// directive reads what follows a #.
func (r *reader) directive(text, file string) {
	end := strings.IndexAny(text, " \t")
	if end < 0 {
		return
	}
	switch verb := strings.ToLower(text[:end]); verb {
	case "exec":
		if !slices.Contains(r.WithExec, file) {
			r.WithExec = append(r.WithExec, file)
		}
	case "include", "tryinclude":
		patterns := expandBraces(strings.Trim(text[end:], " \t\"<>"))
		at := &cursor{r.latest}
		for _, pattern := range patterns {
			r.include(pattern, at, verb == "include" && len(patterns) == 1)
		}
	}
}

func (r *reader) include(pattern string, at *cursor, mustExist bool) {
	pattern = strings.TrimPrefix(path.Clean(pattern), DefaultDir+"/")
	if !path.IsAbs(pattern) {
		pattern = path.Join(r.dir, pattern)
	}
	pattern = goGlob.Replace(pattern)
	r.Patterns = append(r.Patterns, pattern)
	for _, name := range r.glob(pattern) {
		err := r.read(name, at)
		if err != nil && (mustExist || !errors.Is(err, fs.ErrNotExist)) {
			r.Skipped = append(r.Skipped, err)
		}
	}
}

// goGlob rewrites a pattern of the C library for path.Match.
var goGlob = strings.NewReplacer("[!", "[^", "[:digit:]", "0-9", "[:lower:]", "a-z", "[:upper:]", "A-Z",
	"[:alpha:]", "a-zA-Z", "[:alnum:]", "a-zA-Z0-9", "[:xdigit:]", "a-fA-F0-9")

// glob returns the paths that match, in order. Unlike fs.Glob, it leaves out hidden files and notes what it cannot list.
func (r *reader) glob(pattern string) (names []string) {
	if !strings.ContainsAny(pattern, "*?[") {
		return []string{pattern}
	}
	base := path.Base(pattern)
	if _, err := path.Match(base, ""); err != nil || strings.Contains(base, "[:") {
		r.Skipped = append(r.Skipped, unreadable(pattern, errors.New("autoban does not understand this pattern")))
		return nil
	}
	for _, dir := range r.glob(path.Dir(pattern)) {
		if info, err := fs.Stat(r.root, relative(dir)); err == nil && !info.IsDir() {
			continue
		}
		entries, err := fs.ReadDir(r.root, relative(dir))
		if err != nil {
			err = r.explain(dir, err)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			r.Skipped = append(r.Skipped, err)
		}
		for _, entry := range entries {
			matches, _ := path.Match(base, entry.Name())
			if matches && (base[0] == '.' || entry.Name()[0] != '.') {
				names = append(names, path.Join(dir, entry.Name()))
			}
		}
	}
	slices.Sort(names)
	return names
}

// maxAlternatives bounds the patterns that one with braces stands for.
const maxAlternatives = 1000

// expandBraces turns a{b,c{d,e}} into ab, acd and ace.
func expandBraces(pattern string) (patterns []string) {
	open := strings.IndexByte(pattern, '{')
	if open < 0 {
		return []string{pattern}
	}
	choices, rest, closed := cutChoices(pattern[open+1:])
	if !closed {
		return []string{pattern}
	}
	tails := expandBraces(rest)
	for _, choice := range choices {
		for _, middle := range expandBraces(choice) {
			for _, tail := range tails {
				if len(patterns) == maxAlternatives {
					return patterns
				}
				patterns = append(patterns, pattern[:open]+middle+tail)
			}
		}
	}
	return patterns
}

// cutChoices reads from after a brace up to its partner.
func cutChoices(text string) (choices []string, rest string, closed bool) {
	depth, start := 0, 0
	for i, c := range text {
		switch {
		case c == '{':
			depth++
		case c == '}' && depth > 0:
			depth--
		case c == '}':
			return append(choices, text[start:i]), text[i+1:], true
		case c == ',' && depth == 0:
			choices = append(choices, text[start:i])
			start = i + 1
		}
	}
	return nil, "", false
}

// explain tells a file that is absent from one behind a link that leads nowhere, as links out of a mount do.
func (r *reader) explain(name string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	for link := name; errors.Is(err, fs.ErrNotExist) && link != "/"; link = path.Dir(link) {
		if _, err := fs.Stat(r.root, relative(link)); err == nil {
			break
		}
		if target, err := fs.ReadLink(r.root, relative(link)); err == nil {
			return unreadable(name, fmt.Errorf("a link leads to %s, which is not there: in a container, mount that too", target))
		}
	}
	return unreadable(name, err)
}

func unreadable(name string, cause error) error {
	return &fs.PathError{Op: "read", Path: name, Err: cause}
}

// relative turns an absolute path into a name in an fs.FS.
func relative(name string) string { return path.Clean("." + name) }
