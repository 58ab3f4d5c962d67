package modules

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"regexp"
	"strconv"
	"strings"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/base/stored"
	"autoban/internal/config"
	"autoban/internal/core/judge"
	"autoban/internal/daemon"
	"autoban/internal/output/fleet"
	"autoban/internal/output/history"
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

// Record adds to the history, if it is on. A fault is only logged, since what it records has been done.
func (c *Config) Record(log *slog.Logger, records ...history.Record) {
	store, enabled := c.History()
	if !enabled {
		return
	}
	if c.Doubtful { // The lines that keep records for longer may be the ones that cannot be read.
		store.MaxAge, store.MaxSize = duration.Max, max(store.MaxSize, 1e15)
	}
	if err := store.Append(records...); err != nil {
		log.Warn("the change is made, but the history lacks it", "error", err)
	}
}

func (c *Config) recordVerdicts(log *slog.Logger, verdicts []*judge.Verdict) {
	var records []history.Record
	for _, v := range verdicts {
		records = history.AppendVerdict(records, v, true)
	}
	c.Record(log, records...)
}

// recordOrders returns what a fleet's node calls once it has obeyed an order.
func (c *Config) recordOrders(log *slog.Logger) func(fleet.Obeyed) {
	return func(o fleet.Obeyed) {
		r := history.Record{
			Time: time.Now(), Action: history.Deleted, Nets: o.Nets, Sets: o.Sets, Term: o.Term, Note: o.Note,
			Author: history.Author{Node: o.Node},
		}
		if o.Adds {
			r.Action = history.Added
		}
		c.Record(log, r)
	}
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
		store.KeepRecording(ctx, w.Feed, w.Report, p.Log)
		return nil
	}}), nil
}
