package logfile

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"autoban/internal/base/health"
	"autoban/watchers/internal/bookmark"
	"autoban/watchers/internal/hearing"
)

const (
	defaultPoll = 250 * time.Millisecond

	// markEvery is how many bytes without an event move the bookmark. Reading them twice costs only time.
	markEvery = 4 << 20
)

// A follower is one run of a Watcher. All of it belongs to one goroutine.
type follower struct {
	*Watcher
	hearing  hearing.State
	unread   *health.Part // some of the files, while others are followed
	reporter *bookmark.Reporter
	keeper   *bookmark.Keeper[position]
	notifier *notifier
	buffer   []byte

	files     []*file          // oldest first, so that a rotated file is read before its successor
	closed    []mark           // the latest files let go, in case one comes back
	logs      map[string]bool  // the paths whose old generations are not followed
	faults    map[string]error // why a path could not be read at the last rescan
	rescanned time.Time

	unmarked int  // bytes read since the bookmark moved
	moved    bool // something has happened that the bookmark must show
}

func (f *follower) run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for ctx.Err() == nil && !f.reporter.Refused() {
		more := f.readRound()
		f.moveBookmark()
		if f.notifier.wait(ctx, timer.C, more) {
			f.rescan(f.placeNew)
			if next := f.nextRescan(); next > 0 {
				timer.Reset(next)
			} else {
				timer.Stop()
			}
		}
	}
}

// readRound reads one chunk from each file that may have grown, so that a flooded file does not starve
// the others. It reports whether there may be more.
func (f *follower) readRound() (more bool) {
	for _, file := range f.files {
		if !file.stale {
			continue
		} else if f.awaitsPredecessor(file) {
			more = true
			continue
		}
		n, err := file.read(f.buffer)
		f.unmarked += n
		if errors.Is(err, errTruncated) {
			f.recoverTruncated(file)
			err = nil
		}
		changed := (err == nil) != (file.fault == nil)
		file.fault = err
		if changed {
			f.report()
		}
		more = more || file.stale
	}
	return more
}

// awaitsPredecessor reports whether an older generation of the log has a backlog, which must be judged first.
func (f *follower) awaitsPredecessor(next *file) bool {
	return next.inBacklog() && slices.ContainsFunc(f.files, func(other *file) bool {
		older := other.backlogUntil.Before(next.backlogUntil) || other.backlogUntil.Equal(next.backlogUntil) && other.retired && !next.retired
		return other.Path == next.Path && other.inBacklog() && older
	})
}

// moveBookmark moves the bookmark if it is due.
func (f *follower) moveBookmark() {
	due := f.reporter.Reported() || f.moved || f.unmarked >= markEvery
	if !due || f.reporter.Refused() {
		return
	}
	f.moved, f.unmarked = false, 0
	marks := make([]mark, len(f.files))
	for i, file := range f.files {
		marks[i] = file.mark
	}
	f.keeper.Move(position{Patterns: f.config.Patterns, Files: marks})
}

// nextRescan returns how soon to look at the files without being woken, or 0 for never.
func (f *follower) nextRescan() time.Duration {
	if f.config.Poll > 0 || f.notifier.mustPoll {
		return cmp.Or(f.config.Poll, defaultPoll)
	}
	var next time.Duration
	for _, file := range f.files {
		if file.retired {
			// The longer a rotated file has been quiet, the less often it is looked at.
			wait := max(f.linger, time.Since(file.active))
			next = min(cmp.Or(next, wait), wait)
		}
	}
	return next
}

func (f *follower) close() {
	f.moved = true
	f.moveBookmark()
	f.keeper.Close()
	f.notifier.close()
	for _, file := range f.files {
		_ = file.handle.Close()
	}
}
