package logfile

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"path/filepath"
	"time"

	"github.com/fsnotify/fsnotify"

	"autoban/internal/base/wake"
)

// A notifier tells the follower when an open file may have grown, and when the paths need a rescan.
// It belongs to the follower's goroutine. The goroutine that reads errors only sends rescanDue and closes done.
type notifier struct {
	log       *slog.Logger
	watcher   *fsnotify.Watcher // nil if there is no inotify
	ancestors *ancestorWatch    // nil if there is no inotify
	events    chan fsnotify.Event
	rescanDue wake.Signal
	done      chan struct{}

	files    map[string]*file // by watchName
	dirs     watchedDirs
	mustPoll bool // some changes send no event, so the follower has to poll
}

func newNotifier(log *slog.Logger) *notifier {
	n := &notifier{log: log, rescanDue: wake.New(), done: make(chan struct{}), files: map[string]*file{}}
	watcher, err := fsnotify.NewBufferedWatcher(256)
	if err != nil {
		n.startPolling(err)
		return n
	}
	n.watcher, n.events = watcher, watcher.Events
	// fsnotify can send an error while holding the lock that Add needs, so errors have their own reader.
	go func() {
		defer close(n.done)
		for range watcher.Errors {
			n.rescanDue.Send() // Events were lost.
		}
	}()
	n.ancestors, err = newAncestorWatch(n.rescanDue)
	if err != nil {
		n.startPolling(err)
	}
	return n
}

func (n *notifier) close() {
	if n.ancestors != nil {
		n.ancestors.close()
	}
	if n.watcher != nil {
		_ = n.watcher.Close()
		<-n.done
	}
}

// wait marks files as stale, and reports whether a rescan is due. Unless busy, it waits for news first.
func (n *notifier) wait(ctx context.Context, timer <-chan time.Time, busy bool) (rescan bool) {
	var now chan struct{}
	if busy {
		now = make(chan struct{})
		close(now)
	}
	select {
	case event := <-n.events:
		rescan = n.note(event)
	case <-n.rescanDue:
		rescan = true
	case <-timer:
		rescan = true
	case <-now:
	case <-ctx.Done():
	}
	for range len(n.events) {
		rescan = n.note(<-n.events) || rescan
	}
	return rescan
}

func (n *notifier) note(event fsnotify.Event) (rescan bool) {
	file := n.files[event.Name]
	if event.Op == fsnotify.Write {
		if file != nil {
			file.stale = true
		}
		return false
	}
	return file != nil || n.dirs.affectedBy(filepath.Clean(event.Name))
}

// watchName names a file by its descriptor. Such a watch follows the file through renaming and
// deletion, and works where a single file is mounted into a container.
func watchName(f *file) string { return fmt.Sprintf("/proc/self/fd/%d", f.handle.Fd()) }

// watchFiles is needed after each rescan, since fsnotify drops the watch on a file that is renamed.
func (n *notifier) watchFiles(files []*file) {
	for _, file := range files {
		name := watchName(file)
		n.files[name] = file
		if err := n.add(name); err != nil {
			n.startPolling(fmt.Errorf("%s: %w", file.Path, err))
		}
	}
}

// forget must come before the file is closed.
func (n *notifier) forget(file *file) {
	name := watchName(file)
	delete(n.files, name)
	n.remove(name)
}

// watchDirectories watches where a change could alter what the patterns match.
func (n *notifier) watchDirectories(patterns []string, ancestors bool) {
	dirs := findWatchedDirs(patterns, ancestors)
	if n.ancestors != nil {
		if err := n.ancestors.watch(dirs); err != nil {
			n.startPolling(err)
		}
	}
	for dir := range n.dirs {
		if dirs[dir] == nil {
			n.remove(dir)
		}
	}
	for dir := range dirs {
		if err := n.add(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
			n.startPolling(fmt.Errorf("%s: %w", dir, err))
		}
	}
	n.dirs = dirs
	// A directory may have come or gone before its parent was watched.
	if !maps.EqualFunc(dirs, findWatchedDirs(patterns, ancestors), maps.Equal) {
		n.rescanDue.Send()
	}
}

func (n *notifier) add(name string) error {
	if n.watcher == nil {
		return nil
	}
	if isRemote(name) {
		return errors.New("the file system does not report changes")
	}
	return n.watcher.Add(name)
}

func (n *notifier) remove(name string) {
	if n.watcher != nil {
		_ = n.watcher.Remove(name) // The watch may have ended by itself.
	}
}

func (n *notifier) startPolling(cause error) {
	if !n.mustPoll {
		n.log.Info("polling the log", "cause", cause)
	}
	n.mustPoll = true
}
