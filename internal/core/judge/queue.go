package judge

import (
	"context"
	"math"
	"net/netip"
	"strings"
	"sync"
	"time"

	"autoban/internal/base/wake"
	"autoban/internal/core/accounts"
	"autoban/nftstate"
	"autoban/watchers"
)

const (
	// patientLimit is the number of queued entries at which input that can wait does so.
	patientLimit = 32768
	// QueueSize leaves as much again for input that cannot.
	QueueSize = 2 * patientLimit
	// maxEntries bounds one group. Once the queue is half full, it is also all that one address can add.
	maxEntries = 128
)

// An entry is an event, or several like ones in a row.
type entry struct {
	watchers.Event
	adopted    *nftstate.Element // the sentence of another node, if that is what the entry is
	lines      chain
	keepsLines bool
	assessment *accounts.Assessment // so that a round that is decided again counts it once
}

// ByFleetCount is the Source of a sentence for failures over all nodes.
const ByFleetCount = "fleetcount"

// isDerived reports whether an event follows from others, and so is nothing that the client has just done.
func (e *entry) isDerived() bool {
	return e.Source == ByFleetCount || strings.HasPrefix(e.Source, "policy.")
}

// A group is the events of one address that wait to be judged.
type group struct {
	subject
	lane    lane
	entries []entry
	queued  time.Time
	next    *group
	room    [1]entry // backs entries, which mostly has just one
}

type subject struct {
	policy string
	addr   netip.Addr
	port   nftstate.Port
}

func subjectOf(e *watchers.Event) subject {
	s := subject{policy: e.Policy, addr: e.Addr}
	if e.Rule != nil {
		s.port = nftstate.Port{Protocol: nftstate.Protocol(e.Rule.Protocol), Number: e.Rule.Port}
	}
	return s
}

// A lane is the events whose order the queue keeps. Only the last group of a lane takes more.
type lane struct {
	subject
	late bool
}

// laneOf gives the backlog of a whole IPv6 provider one lane, since the addresses of one source must
// stay in order: a login from one excuses the failures of another.
func laneOf(e *watchers.Event) lane {
	l := lane{subjectOf(e), !e.Time.IsZero()}
	if l.late && e.Addr.Is6() {
		l.addr = netip.PrefixFrom(e.Addr, 32).Masked().Addr()
	}
	return l
}

func newGroup(e *entry) *group {
	g := &group{subject: subjectOf(&e.Event), lane: laneOf(&e.Event), queued: time.Now(), room: [1]entry{*e}}
	g.entries = g.room[:]
	return g
}

// fold adds an event to the last entry, if the difference between them does not matter.
func (g *group) fold(e *entry, detailed bool, evidence *ring) bool {
	last := &g.entries[len(g.entries)-1]
	if last.Kind != e.Kind || last.Part != e.Part || e.Part == watchers.Cancellation ||
		last.adopted != nil || e.adopted != nil || !last.Time.Equal(e.Time) ||
		e.Rule != nil && (last.Rule == nil || *last.Rule != *e.Rule) ||
		detailed && (last.Account != e.Account || last.Reason != e.Reason || last.Source != e.Source ||
			last.Unknown != e.Unknown || last.Repeated != e.Repeated || last.Passwordless != e.Passwordless) {
		return false
	}
	g.keepLine(e, last.Count, evidence)
	last.Count = min(last.Count, math.MaxInt32-e.Count) + e.Count
	last.Source, last.Reason, last.Account, last.Fields = e.Source, e.Reason, e.Account, e.Fields
	return true
}

// keepLine copies an event's line, which is only lent, to the last entry, which held some events before it.
func (g *group) keepLine(e *entry, before int, evidence *ring) {
	last := &g.entries[len(g.entries)-1]
	if e.keepsLines {
		evidence.add(&last.lines, before, &e.Event, g.queued)
	}
	last.Evidence = nil
}

// A queue holds groups in order of their first event. Like events in a row take one place in it.
type queue struct {
	ready    wake.Signal
	evidence ring

	mu             sync.Mutex // guards the rest
	first, last    *group
	open           map[lane]*group
	entries        int
	pushed, judged uint64        // groups
	progress       chan struct{} // closed when judged next grows; nil while nobody waits
}

// push returns when the event's group was queued, which passes for the present since the clock is slow to read.
// If the queue has reached the limit, it returns a channel to wait on.
func (q *queue) push(e *entry, detailed bool, limit int) (queued time.Time, full <-chan struct{}) {
	q.mu.Lock()
	defer q.mu.Unlock()
	g := q.last // An address mostly fails several times in a row, and then no lookup is needed.
	if lane := laneOf(&e.Event); g == nil || g.lane != lane {
		g = q.open[lane]
	}
	if g != nil && g.addr != e.Addr {
		g = nil
	}
	switch {
	case g != nil && g.fold(e, detailed, &q.evidence):
		return g.queued, nil
	case q.entries >= limit, q.entries >= patientLimit && g != nil && len(g.entries) >= maxEntries:
		return time.Now(), q.progressLocked()
	case g != nil && len(g.entries) < maxEntries:
		g.entries = append(g.entries, *e)
	default:
		g = newGroup(e)
		q.appendLocked(g)
	}
	g.keepLine(e, 0, &q.evidence)
	q.entries++
	return g.queued, nil
}

func (q *queue) appendLocked(g *group) {
	if q.open == nil {
		q.open = map[lane]*group{}
	}
	q.open[g.lane] = g
	q.pushed++
	if q.first == nil {
		q.first = g
		q.ready.Send()
	} else {
		q.last.next = g
	}
	q.last = g
}

// take appends the oldest groups to taken, up to its capacity.
func (q *queue) take(taken []*group) []*group {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.first != nil && len(taken) < cap(taken) {
		g := q.first
		q.first, g.next = g.next, nil
		q.entries -= len(g.entries)
		if q.open[g.lane] == g {
			delete(q.open, g.lane)
		}
		taken = append(taken, g)
	}
	if q.first == nil {
		q.last = nil
		if len(taken) > 8 {
			q.open = nil // A map never shrinks.
		}
	}
	return taken
}

func (q *queue) done(groups int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.judged += uint64(groups)
	if q.progress != nil {
		close(q.progress)
		q.progress = nil
	}
}

func (q *queue) progressLocked() <-chan struct{} {
	if q.progress == nil {
		q.progress = make(chan struct{})
	}
	return q.progress
}

// Sync returns once all events queued so far have been decided and committed.
func (q *queue) Sync(ctx context.Context) error {
	q.mu.Lock()
	for goal := q.pushed; q.judged < goal; q.mu.Lock() {
		progress := q.progressLocked()
		q.mu.Unlock()
		select {
		case <-progress:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	q.mu.Unlock()
	return nil
}
