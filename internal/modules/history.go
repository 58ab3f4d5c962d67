package modules

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/base/stored"
	"autoban/internal/config"
	"autoban/internal/core/bans"
	"autoban/internal/daemon"
	"autoban/internal/output/history"
	"autoban/nftstate"
)

// historySettings are the [history] section, which is on even if the file lacks it.
type historySettings struct {
	enabled bool
	maxAge  time.Duration
	maxSize int64
}

func defaultHistory() historySettings { return historySettings{true, 30 * duration.Day, 100e6} }

func (c *Config) readHistory(s *config.Section) {
	config.Get(s, "enabled", &c.history.enabled, config.Bool)
	config.Get(s, "maxage", &c.history.maxAge, config.Time)
	config.Get(s, "maxsize", &c.history.maxSize, parseSize)
}

var sizeSyntax = regexp.MustCompile(`^([1-9]\d{0,5}) ?([MG])B?$`)

func parseSize(text string) (int64, error) {
	m := sizeSyntax.FindStringSubmatch(strings.ToUpper(text))
	if m == nil {
		return 0, fmt.Errorf("%q is not a size: write whole megabytes or gigabytes, such as 100MB or 2GB", text)
	}
	n, err := strconv.ParseInt(m[1], 10, 64)
	return n * map[string]int64{"M": 1e6, "G": 1e9}[m[2]], err
}

// History returns the store, and whether anything is added to it. A dry run has no state file, but shares the history.
func (c *Config) History() (store history.Store, enabled bool) {
	dir := stored.History.Beside(cmp.Or(c.StateFile, c.wetStateFile))
	return history.Store{Dir: dir, MaxAge: c.history.maxAge, MaxSize: c.history.maxSize, DryRun: c.DryRun}, c.history.enabled
}

// AppendHistory adds to the history, if it is on.
func (c *Config) AppendHistory(records ...history.Record) error {
	store, enabled := c.History()
	if !enabled {
		return nil
	}
	if c.Doubtful { // The lines that keep records for longer may be the ones that cannot be read.
		store.MaxAge, store.MaxSize = duration.Max, max(store.MaxSize, 1e15)
	}
	return store.Append(records...)
}

// recordEdits is the configuration's bans.Recorder.
func (c *Config) recordEdits(edits []nftstate.Edit, by bans.Author, note string) error {
	records := history.OfEdits(edits, by, time.Now())
	for i := range records {
		if records[i].Action == history.Deleted {
			records[i].Note = note
		}
	}
	return c.AppendHistory(records...)
}

// recorder is the module that writes the history.
type recorder struct{}

// probes doubts a short maxage, since 30 means seconds and 6m means minutes.
func (recorder) probes(c *Config) []Probe {
	if c.history.maxAge >= duration.Day {
		return nil
	}
	return []Probe{{"history", func(context.Context) (string, error) {
		return fmt.Sprintf("warning: maxage keeps records for only %s; for days, write a time such as 30d", duration.Format(c.history.maxAge)), nil
	}}}
}

func (recorder) tasks(c *Config, p *process) ([]daemon.Task, error) {
	store, enabled := c.History()
	tasks := []daemon.Task{{Name: "history pruning", Run: func(ctx context.Context, _ daemon.Wiring) error {
		store.KeepPruning(ctx)
		return nil
	}}}
	if !enabled {
		return tasks, nil
	}
	return append(tasks, daemon.Task{Name: "history", Wants: history.Outcomes, Run: func(ctx context.Context, w daemon.Wiring) error {
		store.KeepRecording(ctx, w.Feed, w.Health, p.Log)
		return nil
	}}), nil
}
