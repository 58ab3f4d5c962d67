package logfile

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/health"
	"autoban/internal/base/lines"
	"autoban/watchers/filter"
)

const maxClosed = 256

// A placement chooses where reading starts in a file that has just been opened.
type placement func(*file, fs.FileInfo)

// rescan compares the open files with those that the patterns match now.
func (f *follower) rescan(place placement) {
	began := time.Now()
	// A change between looking and watching would go unseen, so watch first.
	f.notifier.watchDirectories(f.config.Patterns, slices.ContainsFunc(f.files, isRetired))

	held := make(map[identity]*file, len(f.files))
	for _, file := range f.files {
		held[file.id] = file
	}
	current, faults := map[identity]bool{}, map[string]error{}
	for _, path := range f.match() {
		info, err := os.Stat(path)
		if err == nil && info.IsDir() {
			continue
		}
		var id identity
		if err == nil {
			id, err = f.hold(path, identify(path, info), held, place)
		}
		if err == nil {
			current[id] = true
		} else if !errors.Is(err, fs.ErrNotExist) {
			faults[path] = withAdvice(err)
		}
	}
	for _, file := range f.files {
		if !current[file.id] && !file.retired {
			file.active = began
			f.notifier.rescanDue.Send() // With a retired file, more directories need watching.
		}
		file.retired, file.stale = !current[file.id], true
	}
	f.recoverMissed(place)
	f.files = slices.DeleteFunc(f.files, f.closeIfFinished)
	f.notifier.watchFiles(f.files)
	f.faults, f.rescanned = faults, began
	f.report()
}

// report says whether any log is followed, and if so whether all are.
func (f *follower) report() {
	var faults []string
	for _, err := range f.faults {
		faults = append(faults, err.Error())
	}
	for _, file := range f.files {
		if file.fault != nil {
			faults = append(faults, file.fault.Error())
		}
	}
	slices.Sort(faults)
	var cause error
	if len(faults) > 0 {
		cause = errors.New(strings.Join(faults, "; "))
	}
	const what, cure = "cannot follow the log", "See that the program logs there, and that autoban may read it. autoban check tries it now."
	if len(f.files) > 0 { // A retired file counts, or each rotation would look like an outage.
		f.hearing.Up()
		f.unread.Set(health.Because(cause, what, cure))
		return
	}
	f.unread.Set(nil)
	f.hearing.Down(cmp.Or(cause, errors.New("there is no file "+strings.Join(f.config.Patterns, " or "))), what, cure)
}

// hold sees to it that the file at a path is among those held, and returns its identity.
func (f *follower) hold(path string, id identity, held map[identity]*file, place placement) (identity, error) {
	if known := held[id]; known != nil && id.name != "" {
		return id, f.reopen(known)
	} else if known != nil {
		return id, nil
	}
	opened, info, err := f.open(path, path)
	if err != nil {
		return id, err
	}
	if held[opened.id] != nil { // The path has changed under us.
		return opened.id, opened.handle.Close()
	}
	held[opened.id] = opened
	place(opened, info)
	f.add(opened)
	return opened.id, nil
}

// reopen gives a file that is known by its name a handle on what has that name now.
func (f *follower) reopen(named *file) error {
	handle, _, err := openRegular(named.id.name)
	if err == nil {
		f.notifier.forget(named)
		_ = named.handle.Close()
		named.handle = handle
	}
	return err
}

func isRetired(f *file) bool { return f.retired }

// match returns the paths that the patterns match, but for rotated and compressed logs.
func (f *follower) match() []string {
	paths := glob(f.config.Patterns)
	logs := map[string]bool{}
	for _, path := range paths {
		logs[path] = true
		// A log may be missing for a while. Its old generations must not be taken for new logs then.
		if log, ok := rotatedFrom(path); ok && f.logs[log] {
			logs[log] = true
		}
	}
	for _, file := range f.files {
		logs[file.Path] = true
	}
	f.logs = logs
	return withoutArchives(paths, logs)
}

// open opens the file at a path, as one generation of the named log. The caller must seek.
func (f *follower) open(path, log string) (*file, fs.FileInfo, error) {
	handle, info, err := openRegular(path)
	if err != nil {
		return nil, nil, err
	}
	opened := &file{handle: handle, id: identify(path, info), reporter: f.reporter, active: time.Now()}
	opened.mark = mark{Path: log, Target: withoutSymlinks(path), Inode: opened.id.inode}
	opened.splitter = lines.Splitter{Line: opened.line, TooLong: opened.tooLong}
	if i := slices.IndexFunc(f.files, func(other *file) bool { return other.Path == log }); i >= 0 {
		opened.filter = f.files[i].filter
	} else {
		opened.filter, _ = filter.New(f.config.Filter) // New has tried this Spec.
	}
	return opened, info, nil
}

// placeNew places a file that has appeared since the start.
func (f *follower) placeNew(opened *file, info fs.FileInfo) {
	for _, m := range slices.Backward(f.closed) {
		if m.Inode == opened.Inode && m.fits(opened.Target) {
			opened.seek(m.Offset)
			return
		}
	}
	if time.Since(info.ModTime()) > f.config.MaxAge {
		opened.seek(info.Size()) // An old log was moved or linked here.
		return
	}
	if f.faults[opened.Path] != nil {
		// It is not new, but only now readable, and may hold years of lines.
		opened.backlogEnd = info.Size()
	}
	opened.beginArrival(f.copyTime, slices.ContainsFunc(f.files, func(other *file) bool { return other.Path == opened.Path }))
	opened.seek(0)
}

func (f *follower) add(opened *file) {
	f.config.Log.Debug("following", "file", opened.Target, "offset", opened.Offset)
	f.files = append(f.files, opened)
	f.moved = true
}

func (f *follower) closeIfFinished(file *file) bool {
	if !file.isFinished(f.linger) {
		return false
	}
	if !file.Copy { // A copy can end in the middle of a line, and even of an address.
		file.splitter.Flush()
	}
	f.notifier.forget(file)
	_ = file.handle.Close()
	f.closed = append(f.closed[max(0, len(f.closed)+1-maxClosed):], file.mark)
	f.moved = true
	return true
}
