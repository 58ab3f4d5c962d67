package ladder

import (
	"hash/fnv"
	"time"

	"autoban/watchers"
)

// MaxExcused is how many failures on one account count as one, in each WatchTime. It is just under half of
// 1,000, so that 1,000 guesses earn a sentence even if a new WatchTime begins in their midst.
const MaxExcused = 490

// An Excuse records that a trusted source keeps failing on one account, as a phone with an old password does.
type Excuse struct {
	Term
	Failures int    // since the term began
	Account  string // once it has failed again. A name that was typed only once may be a password.
}

// AccountKey stands for an account's name, which may be too long for a key.
func AccountKey(account string) uint32 {
	h := fnv.New32a()
	_, _ = h.Write([]byte(account)) // A hash never fails.
	return h.Sum32()
}

// Trusts reports whether the source has logged in lately.
func (p Policy) Trusts(s *Standing) bool { return p.TrustTime > 0 && s.Trust.Held }

// excuses is also true of a known stale device after its sentence, since its office may have a new address, from which
// the good devices have yet to log in.
func (p Policy) excuses(s *Standing) bool { return p.Trusts(s) || s.Stale && s.Parole.Held }

// excuse returns how many of a trusted source's failures on one account count.
func (p Policy) excuse(s *Standing, event *watchers.Event, failures int, age time.Duration, full Full) (counted int) {
	switch {
	case event.Account != "":
	case event.Part == watchers.Opening:
		return 0 // It is a keep-alive, which tries neither an account nor a password.
	case event.Unknown && event.Repeated:
		return 0 // It is a phone whose account was deleted, behind an anonymous endpoint.
	default:
		return failures
	}
	key := AccountKey(event.Account)
	e := s.excuseAt(key, age)
	if !e.Held {
		if full.Excuse {
			return failures
		}
		if !s.Stale || !s.Parole.Held { // Otherwise ten stale phones would add up to a second sentence.
			counted = 1
		}
	}
	// The excuse outlasts its WatchTime and is renewed for free. If each WatchTime cost one failure,
	// these would keep the watch alive and add up to a sentence.
	if !e.Held || e.served(age) >= p.WatchTime {
		e = Excuse{Term: since(age, max(p.TrustTime, 2*p.WatchTime))}
	}
	if counted < failures {
		e.Account = event.Account
	}
	counted += max(failures-(MaxExcused-e.Failures), 0)
	e.Failures = min(e.Failures+failures, MaxExcused)
	if s.Excuses == nil {
		s.Excuses = map[uint32]Excuse{}
	}
	s.Excuses[key] = e
	return counted
}

// cancelExcused takes back a trusted source's failure on an account, and reports whether that one had counted.
func (s *Standing) cancelExcused(account string, age time.Duration) bool {
	key := AccountKey(account)
	e := s.excuseAt(key, age)
	switch {
	case !e.Held:
		return false
	case e.Failures > 1:
		e.Failures--
		s.Excuses[key] = e
		return false
	}
	s.Excuses[key] = Excuse{}
	return true
}
