package logfile

import (
	"os"
	"path/filepath"
	"strings"
)

const maxSymlinks = 40

var escapeGlob = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)

// watchedDirs holds the directories in which a change can alter what the patterns match. It maps each
// directory, named without symlinks, to the globs of the names that matter in it.
type watchedDirs map[string]map[string]bool

// findWatchedDirs leaves out the plain directories on the way, whose traffic would wake the follower for
// nothing, unless ancestors is set. That is needed while a deleted file is open: until it is closed, only
// the parent of its directory hears of that directory's removal.
func findWatchedDirs(patterns []string, ancestors bool) watchedDirs {
	d := watchedDirs{}
	for _, pattern := range patterns {
		d.walk("/", components(pattern), ancestors, maxSymlinks)
	}
	return d
}

func (d watchedDirs) walk(dir string, parts []string, ancestors bool, symlinks int) {
	if len(parts) == 0 || symlinks == 0 {
		return
	}
	part, rest := parts[0], parts[1:]
	paths, _ := filepath.Glob(filepath.Join(escapeGlob.Replace(dir), part))
	matters := ancestors || len(rest) == 0 || len(paths) == 0 || strings.ContainsAny(part, "*?[")
	for _, path := range paths {
		if target, err := os.Readlink(path); err == nil {
			matters = true
			from := dir
			if filepath.IsAbs(target) {
				from = "/"
			}
			d.walk(from, append(components(escapeGlob.Replace(target)), rest...), ancestors, symlinks-1)
		} else if len(rest) > 0 && isDirectory(path) {
			d.walk(path, rest, ancestors, symlinks)
		}
	}
	if matters {
		if d[dir] == nil {
			d[dir] = map[string]bool{}
		}
		d[dir][part] = true
	}
}

func isDirectory(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// affectedBy reports whether a change to path could alter where the patterns lead.
func (d watchedDirs) affectedBy(path string) bool {
	for part := range d[filepath.Dir(path)] {
		if matches, _ := filepath.Match(part, filepath.Base(path)); matches {
			return true
		}
	}
	return d[path] != nil
}
