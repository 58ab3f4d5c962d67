package ladder

import (
	"time"

	"autoban/watchers"
)

const (
	// OpeningWait is how long a failure that may be the first step of a login waits for that login.
	OpeningWait = 1800 * time.Millisecond
	// maxPending bounds those that wait. Past it, the oldest counts at once.
	maxPending = 16384
)

// Pending holds back each failure that is a watchers.Opening, so that a good caller's never reaches the ladder.
// Its zero value is ready, and it is not safe for concurrent use.
type Pending struct {
	queue    []*waiting // oldest first
	attempts map[uint64]*waiting
}

type waiting struct {
	event watchers.Event
	due   time.Time
	ended bool // another event has taken its place
}

// Admit takes an event that happened at some time. It passes the failures that have waited long enough by then to
// release, and reports whether the event itself, which it may change, is to be judged now.
func (p *Pending) Admit(e *watchers.Event, at time.Time, release func(*watchers.Event)) bool {
	p.Release(at, release)
	switch e.Part {
	case watchers.Opening:
		if p.attempts == nil {
			p.attempts = map[uint64]*waiting{}
		}
		w := &waiting{event: *e, due: at.Add(OpeningWait)}
		p.queue, p.attempts[e.Attempt] = append(p.queue, w), w
		return false
	case watchers.Answer:
		e.Part = watchers.Retry // If the opening has counted already.
		fallthrough
	case watchers.Cancellation:
		if w := p.attempts[e.Attempt]; w != nil {
			w.ended, e.Part = true, watchers.Whole
			delete(p.attempts, e.Attempt)
		}
	}
	return true
}

// Release passes on the failures that have waited long enough by some time.
func (p *Pending) Release(at time.Time, release func(*watchers.Event)) {
	for len(p.queue) > 0 && (p.queue[0].ended || !at.Before(p.queue[0].due) || len(p.queue) >= maxPending) {
		p.releaseOldest(release)
	}
}

// Flush passes on all failures that wait.
func (p *Pending) Flush(release func(*watchers.Event)) {
	for len(p.queue) > 0 {
		p.releaseOldest(release)
	}
}

func (p *Pending) releaseOldest(release func(*watchers.Event)) {
	w := p.queue[0]
	p.queue[0], p.queue = nil, p.queue[1:]
	if p.attempts[w.event.Attempt] == w {
		delete(p.attempts, w.event.Attempt)
	}
	if !w.ended {
		release(&w.event)
	}
}

// Next returns when the oldest failure is due, if any waits.
func (p *Pending) Next() (due time.Time, waits bool) {
	if len(p.queue) == 0 {
		return due, false
	}
	return p.queue[0].due, true
}
