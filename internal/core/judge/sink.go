package judge

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"math"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"autoban/internal/base/health"
	"autoban/internal/core/ladder"
	"autoban/nftstate"
	"autoban/watchers"
)

// A Sink takes the events of one source, and keeps its figures. It implements watchers.Sink.
type Sink struct {
	Part *health.Part // the source's; replace it only before the watcher runs

	judge  *Judge
	source string
	policy atomic.Pointer[string]

	events [3]atomic.Uint64 // by kind
	lost   atomic.Uint64
	heard  atomic.Int64 // the last event, in Unix seconds

	waiting sync.Mutex // guards the next two
	pending ladder.Pending
	timer   *time.Timer // runs while a failure is pending

	mu      sync.Mutex // guards the rest
	settled chan struct{}
	skipped map[string]uint64
}

// Sink returns a new sink, whose events go to the default policy unless they name one.
func (j *Judge) Sink(source string) *Sink {
	s := &Sink{Part: health.New(slog.New(slog.DiscardHandler), source), judge: j, source: source, skipped: map[string]uint64{}}
	s.Begin("")
	return s
}

// Begin readies the sink for a new watcher, with the policy for its events that name none.
func (s *Sink) Begin(policy string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.policy.Store(&policy)
	s.settled = make(chan struct{})
}

// Offer queues an event without ever waiting.
func (s *Sink) Offer(event watchers.Event) {
	if s.isDue(&event) {
		s.offer(&event)
	}
}

func (s *Sink) offer(event *watchers.Event) {
	e := entry{Event: *event}
	if detailed, matters := s.admit(&e); matters && s.push(&e, detailed, QueueSize) != nil {
		s.lost.Add(uint64(e.Count))
	}
}

// Put queues an event, waiting for room.
func (s *Sink) Put(ctx context.Context, event watchers.Event) error {
	if !s.isDue(&event) {
		return nil
	}
	return s.put(ctx, &entry{Event: event})
}

// isDue reports whether an event is to be judged now. If not, it is pending.
func (s *Sink) isDue(e *watchers.Event) bool {
	s.waiting.Lock()
	defer s.waiting.Unlock()
	at := e.Time
	if at.IsZero() && (s.timer != nil || e.Part == watchers.Opening) {
		at = time.Now()
	}
	if e.Part == watchers.Opening {
		e.Evidence = s.judge.copyForPending(e.Evidence)
	}
	due := s.pending.Admit(e, at, s.offer)
	if !due && s.timer == nil {
		s.timer = time.AfterFunc(ladder.OpeningWait, s.releaseDue)
	}
	return due
}

func (s *Sink) releaseDue() {
	s.waiting.Lock()
	defer s.waiting.Unlock()
	s.pending.Release(time.Now(), s.offer)
	if due, waits := s.pending.Next(); waits {
		s.timer.Reset(time.Until(due))
	} else {
		s.timer = nil
	}
}

// Flush queues the failures that are pending, for when the watcher has stopped.
func (s *Sink) Flush() {
	s.waiting.Lock()
	defer s.waiting.Unlock()
	s.pending.Flush(s.offer)
}

// Adopt queues a sentence that another node passed, as a jail element with its Timeout, Left and Comment.
// It is served unless the offender is whitelisted, the source is spared or already jailed for as long, or the jail is full.
// It brings no parole and counts for no other policy.
func (s *Sink) Adopt(ctx context.Context, offender netip.Addr, sentence nftstate.Element) error {
	event := watchers.Event{Addr: offender, Time: time.Now(), Kind: watchers.Abuse, Policy: sentence.Set.Policy}
	if sentence.Set.PerPort() {
		event.Rule = &watchers.Rule{Protocol: uint8(sentence.Port.Protocol), Port: sentence.Port.Number}
	}
	sentence.Left = cmp.Or(sentence.Left, sentence.Timeout)
	return s.put(ctx, &entry{Event: event, adopted: &sentence})
}

func (s *Sink) put(ctx context.Context, e *entry) error {
	detailed, matters := s.admit(e)
	for matters {
		full := s.push(e, detailed, patientLimit)
		if full == nil {
			break
		}
		select {
		case <-full:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// admit completes and counts an event. It reports whether the event can change anything, and whether its details can.
func (s *Sink) admit(e *entry) (detailed, matters bool) {
	e.Addr, e.Count = e.Addr.Unmap().WithZone(""), min(max(e.Count, 1), math.MaxInt32)
	e.Source, e.Policy = cmp.Or(e.Source, s.source), cmp.Or(e.Policy, *s.policy.Load())
	settings := s.judge.settings.Load()
	policy := settings.policy(e.Policy)
	if policy == nil || !e.Addr.IsValid() || (e.Rule != nil) != (nftstate.Set{Policy: e.Policy}).PerPort() {
		s.Skipped("no_policy")
		return false, false
	}
	s.events[e.Kind].Add(uint64(e.Count))
	e.keepsLines = e.Kind != watchers.Success && e.adopted == nil && s.WantsEvidence()
	trusts := policy.TrustTime > 0
	if !trusts && e.Kind == watchers.Success && e.Rule == nil && e.Part != watchers.Cancellation {
		s.heard.Store(time.Now().Unix())
		return false, false
	}
	return trusts || settings.Detailed, true
}

func (s *Sink) push(e *entry, detailed bool, limit int) (full <-chan struct{}) {
	queued, full := s.judge.push(e, detailed, limit)
	s.heard.Store(queued.Unix())
	return full
}

// WantsEvidence reports whether a history is being kept, and can use more lines.
func (s *Sink) WantsEvidence() bool { return s.judge.wants(Edited) && !s.judge.evidence.flooded.Load() }

// Sync returns once all events queued so far have been decided and committed.
func (s *Sink) Sync(ctx context.Context) error { return s.judge.Sync(ctx) }

// Skipped counts a piece of input that was unusable.
func (s *Sink) Skipped(cause string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.skipped[cause]++
}

// SetUp says whether the watcher can hear its source at present.
func (s *Sink) SetUp(up bool) {
	if up {
		s.Part.Set(nil)
	} else {
		s.Part.Start() // A watcher that has a fault has told of it.
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	select {
	case <-s.settled:
	default:
		close(s.settled)
	}
}

// SetFault says why the watcher is down.
func (s *Sink) SetFault(cause error) { s.Part.Set(cause) }

// Health returns the source's, for a watcher to log its faults through.
func (s *Sink) Health() *health.Part { return s.Part }

// Settled is closed once the watcher has said whether it is up.
func (s *Sink) Settled() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.settled
}

// Figures are what a sink has seen since it was made.
type Figures struct {
	Up      bool
	Heard   time.Time // zero if nothing was
	Events  map[watchers.Kind]uint64
	Lost    uint64 // to a full queue
	Skipped map[string]uint64
}

// Figures returns the sink's.
func (s *Sink) Figures() Figures {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := Figures{Up: s.Part.Condition().Up, Events: map[watchers.Kind]uint64{}, Lost: s.lost.Load(), Skipped: maps.Clone(s.skipped)}
	if heard := s.heard.Load(); heard != 0 {
		f.Heard = time.Unix(heard, 0)
	}
	for kind := range s.events {
		f.Events[watchers.Kind(kind)] = s.events[kind].Load()
	}
	return f
}
