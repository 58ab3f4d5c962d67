// Package logfile follows log files through rotation and restarts, and reports what a filter finds.
// A Watcher owns the open files, their inotify watches and its bookmark. The daemon runs it through
// internal/modules.
package logfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"autoban/internal/base/health"
	"autoban/watchers"
	"autoban/watchers/filter"
	"autoban/watchers/internal/bookmark"
	"autoban/watchers/internal/hearing"
)

// Config says which files to follow, and how.
type Config struct {
	// Patterns are paths or globs, as filepath.Match takes them. The files need not exist yet.
	Patterns []string
	Filter   filter.Spec

	// Bookmark is the file that keeps the reading positions. If it is empty, nothing is kept.
	Bookmark string
	// MaxAge is the age up to which lines from before the start still count.
	MaxAge time.Duration
	// WholeBacklog lifts MaxAge for all that bears a time since the bookmark. It is for a sink that
	// judges each event at its own time.
	WholeBacklog bool
	// MaxLag is how far the time of a new line may lag, and still be passed on. Other new ones count when they are read.
	MaxLag time.Duration
	// UpSince is when the daemon started. A bookmark saved since then was left by the watcher that
	// this one replaces, so the lines after it are live, whatever their times. It may be zero.
	UpSince time.Time

	// Poll makes the watcher look at the files this often, besides being woken. If it is zero, the
	// watcher polls only where it can tell that no events will come.
	Poll time.Duration

	Log *slog.Logger // nil discards
}

// A Watcher follows the files of one Config.
type Watcher struct {
	config   Config
	linger   time.Duration // how long a rotated file must be quiet before it may be closed
	copyTime time.Duration // how long a file that has appeared may still be being copied
}

// New checks the configuration. It opens nothing.
func New(config Config) (*Watcher, error) {
	if len(config.Patterns) == 0 {
		return nil, errors.New("no file to follow: give a path or a glob")
	}
	patterns := make([]string, len(config.Patterns))
	for i, pattern := range config.Patterns {
		err := CheckPattern(pattern)
		if err == nil {
			patterns[i], err = filepath.Abs(pattern)
		}
		if err != nil {
			return nil, err
		}
	}
	config.Patterns = patterns
	if _, err := filter.New(config.Filter); err != nil {
		return nil, err
	}
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	return &Watcher{config: config, linger: 5 * time.Second, copyTime: 2 * time.Second}, nil
}

// CheckPattern returns an error unless the pattern is a path or a valid glob.
func CheckPattern(pattern string) error {
	if pattern == "" {
		return errors.New("the path is empty: give one such as /var/log/auth.log")
	}
	for _, part := range components(pattern) {
		if _, err := filepath.Match(part, ""); err != nil {
			return fmt.Errorf(`%q is not a valid glob: close each [ with ], or write \[`, pattern)
		}
	}
	return nil
}

// Run follows the files until the context ends. Its first call of SetUp comes when it has taken its
// place in each file: no line written after that is missed.
func (w *Watcher) Run(ctx context.Context, sink watchers.Sink) error {
	late, cancel := bookmark.Grace(ctx)
	defer cancel()
	f := &follower{
		Watcher:  w,
		hearing:  hearing.Of(sink, w.config.Log),
		unread:   health.New(w.config.Log, "files"),
		reporter: bookmark.NewReporter(late, sink, bookmark.Limits{MaxAge: w.config.MaxAge, MaxLag: w.config.MaxLag, WholeBacklog: w.config.WholeBacklog}),
		keeper:   bookmark.Open[position](late, w.config.Bookmark, sink, w.config.Log),
		notifier: newNotifier(w.config.Log),
		buffer:   make([]byte, tailSize+chunkSize),
	}
	defer f.unread.Close()
	defer f.close()
	f.start()
	f.run(ctx)
	return nil
}
