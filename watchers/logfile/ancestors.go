package logfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"autoban/internal/base/wake"
)

// An ancestorWatch tells when a directory on the way to a log is renamed. It has an inotify instance of its own,
// because fsnotify would also wake the follower for all that happens inside directories such as /tmp.
type ancestorWatch struct {
	fd      int
	events  *os.File     // holds fd
	watches map[int]bool // by watch descriptor
	done    chan struct{}
}

func newAncestorWatch(moved wake.Signal) (*ancestorWatch, error) {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return nil, err
	}
	a := &ancestorWatch{fd: fd, events: os.NewFile(uintptr(fd), "inotify"), done: make(chan struct{})}
	go func() {
		defer close(a.done)
		buffer := make([]byte, 1024)
		for {
			if _, err := a.events.Read(buffer); err != nil {
				return
			}
			moved.Send()
		}
	}()
	return a, nil
}

// watch replaces the watches with those on the ancestors of some directories.
func (a *ancestorWatch) watch(dirs watchedDirs) (failure error) {
	watches := map[int]bool{}
	for dir := range dirs {
		path := "/"
		for _, name := range components(filepath.Dir(dir)) { // From the top, so that no renaming slips between two.
			path = filepath.Join(path, name)
			descriptor, err := unix.InotifyAddWatch(a.fd, path, unix.IN_MOVE_SELF)
			if err == nil {
				watches[descriptor] = true
			} else if !errors.Is(err, fs.ErrNotExist) {
				failure = &fs.PathError{Op: "watch", Path: path, Err: err}
			}
		}
	}
	for descriptor := range a.watches {
		if !watches[descriptor] {
			_, _ = unix.InotifyRmWatch(a.fd, uint32(descriptor)) // The watch may have ended by itself.
		}
	}
	a.watches = watches
	return failure
}

func (a *ancestorWatch) close() {
	_ = a.events.Close()
	<-a.done
}
