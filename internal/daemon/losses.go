package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"autoban/internal/base/health"
	"autoban/internal/core/judge"
)

// lossInterval is how often the counters are read. The ban path only counts, since it loses things when it is busiest.
const lossInterval = 30 * time.Second

// watchLosses makes a problem of input that never counts, and of verdicts that never arrive, until the context ends.
func (d *Daemon) watchLosses(ctx context.Context) {
	events := &losses{
		what: "the queue was full, so some failures were not counted",
		cure: "If this is no flood, give autoban more processor time. A log file or the journal waits, and loses nothing.",
	}
	verdicts := &losses{
		what: "an output was too slow, and has missed some verdicts",
		cure: "The bans hold. See that the disk, server or reader behind that output keeps up.",
	}
	var polls sync.WaitGroup
	for name, check := range map[string]func() error{
		"event queue":    func() error { return events.check(d.running(), lostEvents) },
		"verdict queues": func() error { return verdicts.check(d.running(), lostVerdicts) },
		"addresses":      d.checkAddresses,
	} {
		polls.Go(func() {
			part := health.New(d.Log, name)
			defer part.Close()
			part.Poll(ctx, lossInterval, check)
		})
	}
	polls.Wait()
}

func lostEvents(j *job) uint64 {
	if j.Sink == nil {
		return 0
	}
	return j.Sink.Figures().Lost
}

// lostVerdicts has none for a task that mirrors the sets, since that reads the kernel again.
func lostVerdicts(j *job) uint64 {
	if j.Feed == nil || j.Acts && slices.Contains(j.Wants, judge.Deleted) {
		return 0
	}
	return j.Feed.Lost()
}

// losses follows one counter of each job.
type losses struct {
	what, cure string

	mu     sync.Mutex // guards latest
	latest map[string]loss
}

type loss struct {
	count uint64
	at    time.Time // it last grew
}

// check returns a problem if any of the counters has grown lately.
func (l *losses) check(jobs map[string]*job, count func(*job) uint64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	latest := map[string]loss{}
	var recent []string
	for _, name := range slices.Sorted(maps.Keys(jobs)) {
		last := l.latest[name]
		if now := count(jobs[name]); now > last.count {
			last = loss{now, time.Now()}
		}
		latest[name] = last
		if time.Since(last.at) < health.LossTime {
			recent = append(recent, fmt.Sprintf("%s has lost %d", name, last.count))
		}
	}
	l.latest = latest
	if len(recent) == 0 {
		return nil
	}
	return health.Because(errors.New(strings.Join(recent, ", ")), l.what, l.cure)
}

// checkAddresses finds the sources whose filter matches failures, but has never found an address in one.
func (d *Daemon) checkAddresses() error {
	const enough = 5
	var blind []string
	for name, j := range d.running() {
		if j.Sink == nil {
			continue
		}
		if f := j.Sink.Figures(); f.Skipped["no_address"] >= enough && f.Heard.IsZero() {
			blind = append(blind, name)
		}
	}
	if len(blind) == 0 {
		return nil
	}
	slices.Sort(blind)
	return health.Because(errors.New(strings.Join(blind, ", ")), "a source's failures name no address, so none has counted",
		"Have that program log its clients' addresses, and not their host names. "+
			"If it logs JSON, name the client's field with address, and use failure in place of contains.")
}
