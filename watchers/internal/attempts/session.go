package attempts

import (
	"bytes"
	"hash/maphash"
	"net/netip"
	"time"

	"autoban/watchers"
)

// A session is what one address has done under one SessionID.
type session struct {
	key  uint64
	seen time.Time
	last Kind // of the step before this one; 0 for none

	challenged     bool    // since the last answer
	everChallenged bool    // at any time
	anonymous      bool    // PJSIP has given it to an anonymous endpoint
	calling        bool    // chan_sip has challenged a call
	caller         string  // who makes it
	logins         uint32  // that have yet to excuse a denial by the registrar
	undecided      failure // a refusal that the next step explains

	attempts    uint32
	attempt     failure // the last one
	failedAt    time.Time
	open        bool  // it has counted, and its password is yet to come
	repeats     uint8 // of its first request
	cancellable bool
	repeated    bool // it may be a phone's next round
}

type failure struct {
	kind            Kind
	reason, account string
}

func (s *session) attemptID() uint64 { return s.key + uint64(s.attempts) }

// openAttempt counts a request that was refused before any password.
func (s *session) openAttempt(f failure) watchers.Event {
	s.attempts++
	s.attempt, s.failedAt, s.open, s.repeats = f, s.seen, true, 0
	s.cancellable = f.kind == UnknownAccount
	event := watchers.Event{Reason: f.reason, Account: f.account, Attempt: s.attemptID()}
	if s.cancellable {
		event.Part, event.Unknown = watchers.Opening, true
	}
	return event
}

func (s *session) closeAttempt() { s.open, s.challenged, s.undecided = false, false, failure{} }

const (
	// sessionTime is well below the usual watchtime, so that a login cannot cancel a failure that is long forgotten.
	sessionTime = 5 * time.Minute
	// generation is the least number of sessions that are remembered. Twice as many is the most.
	generation = 4096
)

// sessions remembers the most recent ones. After one is forgotten, its next failure counts in full.
type sessions struct {
	recent, older     map[uint64]session
	digests, refusals [256]trace

	// Most steps follow one of their own session, so that is stored only when another's step comes.
	current session
	addr    netip.Addr
	id      []byte
}

// A trace is what one address did lately, in any session. The next one with the same hash takes its place.
type trace struct {
	key  uint64
	seen time.Time
}

// seed keeps clients from choosing names that collide with another's.
var seed = maphash.MakeSeed()

func keyOf(addr netip.Addr, text []byte) uint64 {
	raw := addr.As16()
	return maphash.Bytes(seed, raw[:]) ^ maphash.Bytes(seed, text)*31
}

// load returns a session, which may be changed until the next call.
func (t *sessions) load(addr netip.Addr, id []byte, now time.Time) *session {
	s := &t.current
	if addr != t.addr || !bytes.Equal(id, t.id) {
		t.store(s)
		key, known := keyOf(addr, id), false
		if *s, known = t.recent[key]; !known {
			*s = t.older[key]
		}
		s.key, t.addr, t.id = key, addr, append(t.id[:0], id...)
	}
	if now.Sub(s.seen) >= sessionTime {
		*s = session{key: s.key}
	}
	return s
}

func (t *sessions) store(s *session) {
	if len(t.recent) >= generation {
		clear(t.older)
		t.recent, t.older = t.older, t.recent
	}
	if t.recent == nil {
		t.recent = map[uint64]session{}
	}
	t.recent[s.key] = *s
}

// repeats reports whether an address has lately sent the same digest, in any session.
func (t *sessions) repeats(addr netip.Addr, text []byte, now time.Time) bool {
	if len(text) == 0 {
		return false
	}
	key := keyOf(addr, text)
	slot := &t.digests[key%uint64(len(t.digests))]
	repeated := slot.key == key && now.Sub(slot.seen) < sessionTime
	*slot = trace{key, now}
	return repeated
}

// pairs reports whether a refusal is the second of two in a row for one account, in one session. chan_sip's
// SessionID is a pointer that it soon uses again, so the session alone would also pair separate calls.
func (t *sessions) pairs(addr netip.Addr, account []byte, session uint64, now time.Time) bool {
	key := keyOf(addr, account)
	slot := &t.refusals[key%uint64(len(t.refusals))]
	if slot.key == key+session && now.Sub(slot.seen) < sessionTime {
		*slot = trace{}
		return true
	}
	*slot = trace{key + session, now}
	return false
}
