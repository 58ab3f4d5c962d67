package judge

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"autoban/internal/base/wake"
)

// FeedSize is how many verdicts a feed keeps for a consumer that lags.
const FeedSize = 65536

// A Feed is one consumer's queue of verdicts. Filling it never waits.
type Feed struct {
	wanted outcomeSet
	ready  wake.Signal
	lost   atomic.Uint64

	mu       sync.Mutex // guards the rest
	verdicts []*Verdict
	missed   bool
}

type outcomeSet uint32

func (s outcomeSet) has(o Outcome) bool { return s&(1<<o) != 0 }

// Ready receives when there may be something to take.
func (f *Feed) Ready() <-chan struct{} { return f.ready }

// Take empties the feed. If missed is true, there were more verdicts or changes than it has:
// a consumer that mirrors the sets must read them again.
func (f *Feed) Take() (verdicts []*Verdict, missed bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	verdicts, missed = f.verdicts, f.missed
	f.verdicts, f.missed = nil, false
	return verdicts, missed
}

// Each calls use for every verdict until the context ends, and then for those that are left.
func (f *Feed) Each(ctx context.Context, use func(*Verdict)) {
	for more := true; more; {
		select {
		case <-f.ready:
		case <-ctx.Done():
			more = false
		}
		verdicts, _ := f.Take()
		for _, v := range verdicts {
			use(v)
		}
	}
}

// Lost returns the number of verdicts that found the feed full.
func (f *Feed) Lost() uint64 { return f.lost.Load() }

func (f *Feed) fill(verdicts []*Verdict, missed bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	had := len(f.verdicts)
	for _, v := range verdicts {
		switch {
		case !f.wanted.has(v.Outcome):
		case len(f.verdicts) < FeedSize:
			f.verdicts = append(f.verdicts, v)
		default:
			f.lost.Add(1)
			missed = true
		}
	}
	f.missed = f.missed || missed
	if missed || len(f.verdicts) > had {
		f.ready.Send()
	}
}

// subscribers holds the feeds that are open.
type subscribers struct {
	wanted atomic.Uint32 // an outcomeSet: no verdict is made that nobody wants

	mu    sync.Mutex // guards the rest
	feeds []*Feed
}

// Subscribe opens a feed of the verdicts with these outcomes.
func (s *subscribers) Subscribe(wanted ...Outcome) *Feed {
	f := &Feed{ready: wake.New()}
	for _, o := range wanted {
		f.wanted |= 1 << o
	}
	s.change(func() { s.feeds = append(s.feeds, f) })
	return f
}

// Unsubscribe stops filling a feed.
func (s *subscribers) Unsubscribe(f *Feed) {
	s.change(func() { s.feeds = slices.DeleteFunc(s.feeds, func(open *Feed) bool { return open == f }) })
}

func (s *subscribers) change(edit func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit()
	var wanted outcomeSet
	for _, f := range s.feeds {
		wanted |= f.wanted
	}
	s.wanted.Store(uint32(wanted))
}

func (s *subscribers) wants(o Outcome) bool { return outcomeSet(s.wanted.Load()).has(o) }

// publish tells of missed changes only those feeds that take changes.
func (s *subscribers) publish(verdicts []*Verdict, missedChanges bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.feeds {
		f.fill(verdicts, missedChanges && f.wanted.has(Deleted))
	}
}
