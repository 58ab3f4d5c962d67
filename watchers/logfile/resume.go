package logfile

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// start takes up the files where the bookmark says, and the others at their ends.
func (f *follower) start() {
	last, saved := f.keeper.Position, f.keeper.Saved
	f.rescanned = saved
	lost := map[string]int64{} // how far each log had been read, if its mark fits no file
	for _, m := range last.Files {
		if matchesAny(f.config.Patterns, m.Path) && !f.resume(m) {
			lost[m.Path] = m.Offset
		}
	}
	place := func(opened *file, info fs.FileInfo) {
		if matchesAny(last.Patterns, opened.Path) {
			f.placeInBacklog(opened, info, 0) // It has appeared since.
			// Or it is the marked file after all, and a power cut or an editor has changed it.
			opened.doubtEnd, opened.doubtUntil = min(lost[opened.Path], info.Size()), saved
		} else {
			opened.seek(info.Size())
		}
	}
	for _, file := range f.files {
		if file.Offset == 0 && !file.Copy {
			f.recoverSince(file.mark, saved, place) // Nothing was read, so a copy can be recognised only by its time.
		}
	}
	f.rescan(place)
	for _, pattern := range f.config.Patterns {
		if len(glob([]string{pattern})) == 0 {
			f.config.Log.Warn("no such log yet: waiting for it to appear", "file", pattern)
		}
	}
	f.moved = true
}

// resume reopens the marked file, under whatever name it has now. It reports whether there is one.
func (f *follower) resume(m mark) bool {
	path, ok := findOriginal(m)
	isCopy := false
	if !ok {
		path, isCopy = findCopy(m)
		if !isCopy {
			return false
		}
	}
	// The rescan clears retired if a pattern still matches the file.
	if opened := f.openRetired(path, m); opened != nil {
		opened.Copy = isCopy || m.Copy
		if info, err := opened.handle.Stat(); err == nil {
			f.placeInBacklog(opened, info, m.Offset)
		}
		f.add(opened)
	}
	return true
}

// findOriginal looks for the marked file at its path, and then among its neighbours.
func findOriginal(m mark) (string, bool) {
	if info, err := os.Stat(m.Target); err == nil && identify(m.Target, info).inode == m.Inode {
		return m.Target, m.fits(m.Target)
	}
	// Inode numbers are reused, so without content to go by, the name must fit as well.
	for _, n := range neighbours(m.Target, func(path string) bool { return m.Offset > 0 || isRotated(path, m.Target) }) {
		if identify(n.path, n).inode == m.Inode && m.fits(n.path) {
			return n.path, true
		}
	}
	// Some file systems number their files anew at each mount.
	return m.Target, m.Offset > 0 && m.fits(m.Target)
}

// placeInBacklog starts a file at an offset, after which it was written since the bookmark was saved.
func (f *follower) placeInBacklog(opened *file, info fs.FileInfo, offset int64) {
	saved, upSince := f.keeper.Saved, f.config.UpSince
	countsFrom := time.Now()
	if f.config.WholeBacklog {
		countsFrom = saved
	}
	switch {
	case countsFrom.Sub(info.ModTime()) > f.config.MaxAge:
		offset = info.Size()
	case upSince.IsZero() || saved.Before(upSince) || time.Since(saved) > f.config.MaxAge:
		opened.backlogEnd, opened.backlogSince, opened.backlogUntil = info.Size(), saved, info.ModTime()
	}
	opened.seek(offset)
}

func matchesAny(patterns []string, path string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matches, _ := filepath.Match(pattern, path)
		return matches
	})
}
