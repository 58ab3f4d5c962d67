package logfile

import (
	"bytes"
	"slices"
	"strings"
	"time"
)

// recoverTruncated starts a file over. If it was copied first, the lines not read yet are in the copy.
func (f *follower) recoverTruncated(truncated *file) {
	if truncated.Copy || truncated.retired {
		// What is written over an old generation has been read under another name.
		truncated.stale = false
		return
	}
	f.config.Log.Debug("truncated", "file", truncated.Target)
	var offset int64
	if path, ok := findCopy(truncated.mark); ok {
		if copied := f.openRetired(path, truncated.mark); copied != nil {
			copied.takeOver(truncated)
			f.add(copied)
			f.notifier.rescanDue.Send()
		}
	} else if truncated.firstLine != nil && bytes.Equal(truncated.firstLine, truncated.readFirstLine()) {
		// It has only lost its end, and the rest has been counted.
		if info, err := truncated.handle.Stat(); err == nil {
			offset = min(truncated.Offset, info.Size())
		}
	}
	truncated.backlogEnd, truncated.doubtEnd, truncated.firstLine, f.moved = 0, 0, nil, true
	truncated.beginArrival(f.copyTime, true)
	truncated.seek(offset)
}

// findCopy looks for a copy of the marked file, under a name that begins like its own.
func findCopy(m mark) (string, bool) {
	if m.Offset == 0 {
		return "", false // Any file would fit.
	}
	for _, n := range neighbours(m.Target, func(path string) bool { return strings.HasPrefix(path, m.Target) }) {
		if n.path != m.Target && m.fits(n.path) {
			return n.path, true
		}
	}
	return "", false
}

// recoverMissed opens the generations of a log that came and went between two rescans: while the
// daemon was down, or while the judge kept the follower waiting.
func (f *follower) recoverMissed(place placement) {
	const clockSlack = time.Second // A file's times come from a coarser clock.
	for _, old := range f.files {
		if old.retired && !old.Copy && old.id.name == "" {
			since := slices.MaxFunc([]time.Time{old.modified(), f.rescanned.Add(-clockSlack)}, time.Time.Compare)
			f.recoverSince(old.mark, since, place)
		}
	}
}

// recoverSince opens the old generations of the marked log that were written after a time.
func (f *follower) recoverSince(m mark, since time.Time, place placement) {
	generations := neighbours(m.Target, func(path string) bool { return isRotated(path, m.Target) })
	for _, n := range slices.Backward(generations) {
		if !n.ModTime().After(since) {
			continue
		}
		if missed := f.openRetired(n.path, m); missed != nil {
			place(missed, n)
			f.add(missed)
		}
	}
}

// openRetired opens an old generation of the marked log. It returns nil if that is gone or open already.
func (f *follower) openRetired(path string, of mark) *file {
	opened, _, err := f.open(path, of.Path)
	if err != nil {
		return nil
	}
	if slices.ContainsFunc(f.files, func(other *file) bool { return other.id == opened.id }) {
		_ = opened.handle.Close()
		return nil
	}
	opened.Target, opened.retired = of.Target, true
	return opened
}
