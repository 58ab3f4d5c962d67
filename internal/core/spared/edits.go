package spared

import (
	"errors"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fsnotify/fsnotify"

	"autoban/internal/base/wake"
)

// settleTime lets an editor finish, so that a file is not read while it is missing or half written.
const settleTime = 200 * time.Millisecond

// An editWatcher tells when files have changed. Where inotify cannot be had, it stays silent.
type editWatcher struct {
	settled  wake.Signal
	inotify  *fsnotify.Watcher
	patterns atomic.Pointer[[]string]
}

func watchEdits() (*editWatcher, error) {
	w := &editWatcher{settled: wake.New()}
	w.patterns.Store(new([]string))
	inotify, err := fsnotify.NewWatcher()
	if err != nil {
		return w, err
	}
	w.inotify = inotify
	go w.run()
	return w, nil
}

func (w *editWatcher) close() {
	if w.inotify != nil {
		_ = w.inotify.Close()
	}
}

func (w *editWatcher) run() {
	var quiet <-chan time.Time
	for {
		select {
		case event, open := <-w.inotify.Events:
			if !open {
				return
			} else if w.matches(event.Name) {
				quiet = time.After(settleTime)
			}
		case err := <-w.inotify.Errors:
			if errors.Is(err, fsnotify.ErrEventOverflow) {
				quiet = time.After(settleTime)
			}
		case <-quiet:
			w.settled.Send()
		}
	}
}

func (w *editWatcher) matches(path string) bool {
	return slices.ContainsFunc(*w.patterns.Load(), func(pattern string) bool {
		matched, _ := filepath.Match(pattern, path)
		return matched
	})
}

// watch replaces the paths and globs of interest, and reports whether that took a new watch.
func (w *editWatcher) watch(patterns []string) (added bool) {
	if w.inotify == nil {
		return false
	}
	var all []string
	wanted := map[string]bool{}
	for _, pattern := range withTargets(patterns) {
		// A file is watched itself, since it may be a mount, and through its directory, since it may be replaced.
		// A directory that is missing is awaited in the nearest one above it.
		for path, enough := pattern, false; !enough; path = filepath.Dir(path) {
			all = append(all, path)
			found, _ := filepath.Glob(path)
			for _, name := range found {
				wanted[name] = true
			}
			enough = path == "/" || path != pattern && slices.Contains(found, path)
		}
	}
	slices.Sort(all)
	w.patterns.Store(new(slices.Compact(all)))
	for _, name := range w.inotify.WatchList() {
		if !wanted[name] {
			_ = w.inotify.Remove(name) // It may have gone by itself.
		}
		delete(wanted, name)
	}
	for name := range wanted {
		if w.inotify.Add(name) == nil { // What cannot be watched is still read every few minutes.
			added = true
		}
	}
	return added
}

// withTargets adds the files that symbolic links lead to.
func withTargets(patterns []string) []string {
	all := slices.Clone(patterns)
	for _, pattern := range patterns {
		found, _ := filepath.Glob(pattern)
		for _, name := range found {
			if target, err := filepath.EvalSymlinks(name); err == nil && target != name {
				all = append(all, target)
			}
		}
	}
	return all
}
