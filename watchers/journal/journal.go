// Package journal follows the systemd journal through journalctl, and reports what a filter finds.
// A Watcher owns its journalctl process and its bookmark. The daemon runs it through internal/modules.
package journal

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"autoban/internal/base/health"
	"autoban/watchers"
	"autoban/watchers/filter"
	"autoban/watchers/internal/bookmark"
	"autoban/watchers/internal/hearing"
)

// Config says which entries to follow, and how.
type Config struct {
	// In a Selection, values of one field are alternatives, and different fields must all fit. With
	// none, a built-in filter gets its program's entries, one of fail2ban's those of its journalmatch, and the user's own all.
	// One that names a container lets a built-in filter read what Docker or Podman writes for it.
	Selection []Match
	Filter    filter.Spec

	// Directory holds the journal's files. If it is empty, this host's journal is read.
	Directory string

	// Bookmark is the file that keeps the reading position. If it is empty, nothing is kept.
	Bookmark string
	// MaxAge is the age up to which entries that were not read at once still count.
	MaxAge time.Duration
	// WholeBacklog lifts MaxAge for all that bears a time since the bookmark. It is for a sink that
	// judges each event at its own time.
	WholeBacklog bool
	// MaxLag is how far the time of a new entry may lag, and still be passed on. Other new ones count when they are read.
	MaxLag time.Duration

	Log *slog.Logger // nil discards
}

// A Watcher follows the entries of one Config.
type Watcher struct {
	config  Config
	matches []string // the selection, as journalctl takes it

	engineUIDs []string // see the function
}

// New checks the configuration. It starts nothing.
func New(config Config) (*Watcher, error) {
	f, err := filter.New(config.Filter)
	if err != nil {
		return nil, err
	}
	var matches, engines []string
	if _, readsPrefix := filter.CutFail2ban(config.Filter.Name); !readsPrefix {
		engines = engineUIDs(config.Selection)
	}
	if len(config.Selection) == 0 {
		config.Selection = programSelection(f.Identifiers())
		matches, err = anyOf(f.JournalMatch())
		if err != nil {
			return nil, err
		}
	}
	for _, m := range config.Selection {
		matches = append(matches, m.field+"="+m.value)
	}
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	return &Watcher{config, matches, engines}, nil
}

// Run follows the journal until the context ends, and starts journalctl again whenever it dies. Its
// first call of SetUp comes when it has taken its place: no entry written after that is missed.
func (w *Watcher) Run(ctx context.Context, sink watchers.Sink) error {
	late, cancel := bookmark.Grace(ctx)
	defer cancel()
	f := &follower{
		Watcher:  w,
		sink:     sink,
		reader:   w.newReader(),
		hearing:  hearing.Of(sink, w.config.Log),
		writers:  &writers{part: health.New(w.config.Log, "entries")},
		reporter: bookmark.NewReporter(late, sink, bookmark.Limits{MaxAge: w.config.MaxAge, MaxLag: w.config.MaxLag, WholeBacklog: w.config.WholeBacklog}),
		keeper:   bookmark.Open[position](late, w.config.Bookmark, sink, w.config.Log),
	}
	defer f.keeper.Close()
	defer f.writers.part.Close()
	f.run(ctx)
	f.moveBookmark()
	return nil
}
