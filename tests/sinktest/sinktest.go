// Package sinktest runs a watcher in a test, and records what it reports.
package sinktest

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"autoban/tests/rig"
	"autoban/watchers"
)

// A Sink records what one run of a watcher reports.
type Sink struct {
	// Gate keeps the watcher waiting in Put while it is locked, as a busy judge does.
	Gate sync.RWMutex
	// Stop ends the run and waits for it. The end of the test does so too.
	Stop func()

	t testing.TB

	mu          sync.Mutex
	events      []watchers.Event
	skipped     []string
	started, up bool
}

// Run starts a watcher, and returns once it has said whether it is up.
func Run(t testing.TB, w watchers.Watcher) *Sink {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	s := &Sink{t: t, Stop: sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})}
	go func() { done <- w.Run(ctx, s) }()
	t.Cleanup(s.Stop)
	s.await("the watcher has started", func() bool { return s.started })
	return s
}

// Offer records an event.
func (s *Sink) Offer(event watchers.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.events = append(s.events, event)
}

// Put records an event, and then waits for the Gate.
func (s *Sink) Put(_ context.Context, event watchers.Event) error {
	s.Offer(event)
	s.Gate.RLock()
	defer s.Gate.RUnlock()
	return nil
}

// Sync has nothing to wait for.
func (s *Sink) Sync(context.Context) error { return nil }

// Skipped records a cause.
func (s *Sink) Skipped(cause string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.skipped = append(s.skipped, cause)
}

// SetUp records the watcher's state.
func (s *Sink) SetUp(up bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.started, s.up = true, up
}

// Causes returns the cause of each skip so far.
func (s *Sink) Causes() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.skipped)
}

// AwaitUp waits until the watcher is up, or down.
func (s *Sink) AwaitUp(up bool) {
	s.t.Helper()
	s.await(fmt.Sprint("up is ", up), func() bool { return s.up == up })
}

// Expect waits for as many events as it has numbers, and returns them. They must be all that came since
// the last call, and be from Addr of each number, in any order.
func (s *Sink) Expect(numbers ...int) (events []watchers.Event) {
	s.t.Helper()
	s.await(fmt.Sprint(len(numbers), " events have come"), func() bool {
		events, s.events = append(events, s.events...), nil
		return len(events) >= len(numbers)
	})
	surplus := map[netip.Addr]int{}
	for _, event := range events {
		surplus[event.Addr]++
	}
	for _, n := range numbers {
		surplus[Addr(n)]--
	}
	for addr, n := range surplus {
		if n != 0 {
			s.t.Fatalf("%+d events from %s, among %d where %d were expected", n, addr, len(events), len(numbers))
		}
	}
	return events
}

func (s *Sink) await(what string, holds func() bool) {
	s.t.Helper()
	rig.Eventually(s.t, what, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return holds()
	})
}

// Addr returns an address of its own for each number, from 10.0.0.0/8.
func Addr(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

// Failure returns what sshd logs for a wrong password from Addr(n).
func Failure(n int) string {
	return fmt.Sprintf("Failed password for root from %s port 40022 ssh2", Addr(n))
}

// Range returns the numbers from first to last.
func Range(first, last int) (numbers []int) {
	for n := first; n <= last; n++ {
		numbers = append(numbers, n)
	}
	return numbers
}
