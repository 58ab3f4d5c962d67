package ladder

import (
	"maps"
	"time"
)

// A Term is a source's stay in one set. The zero value is none.
type Term struct {
	Held         bool
	Length, Left time.Duration // both Forever if it never ends; Left is negative in a backlog's term that is over by now
}

// For returns a term that starts now.
func For(length time.Duration) Term { return Term{true, length, length} }

// since returns a term that started some time ago.
func since(age, length time.Duration) Term {
	switch length {
	case Forever:
		return For(Forever)
	case age:
		return Term{true, length, -1} // Since 0 is for ever.
	}
	return Term{true, length, length - age}
}

// Running reports whether the term lasts until now.
func (t Term) Running() bool { return t.Held && t.Left >= 0 }

// endedBy reports whether the term was already over some time ago.
func (t Term) endedBy(age time.Duration) bool { return t.Left < 0 && t.Left+age <= 0 }

// served returns how much of the term had gone by some time ago. It is negative if the term began later.
func (t Term) served(age time.Duration) time.Duration { return t.Length - t.Left - age }

func (t *Term) pass(d time.Duration) {
	if t.Length != Forever {
		t.Left -= d
		if t.Left <= 0 {
			*t = Term{}
		}
	}
}

// Circumstances are what the accounts say of one event and its source.
type Circumstances struct {
	Office  bool // many log in from there, so it is not jailed
	Strict  bool // a rule for strangers calls for the sentence now
	Stale   bool // a customer's device is known to fail on the account, and may have moved here
	Doubted bool // the login earns no trust
}

// A Standing is all that one policy knows of one source.
type Standing struct {
	Watch, Jail, Parole, Trust Term

	Failures    int           // on watch
	Retries     int           // on watch too, and too few to make another failure
	Sentence    time.Duration // the last one, while on parole; 0 if it is not known
	Recent      string        // on watch in a policy with a Window: when the failures came, in a form that fits a comment
	Jailings    int           // on parole in a policy with Increments
	JailedAfter int           // the failures that led to the sentence

	Circumstances // of the event that is to be judged

	// Excuses need hold only the accounts of the events to come, by AccountKey.
	Excuses map[uint32]Excuse
}

// EndWatch forgets the count.
func (s *Standing) EndWatch() { s.Watch, s.Failures, s.Retries, s.Recent = Term{}, 0, 0, "" }

// jailings returns how many sentences are remembered. A parole that does not say stands for one.
func (s *Standing) jailings() int {
	if !s.Parole.Held {
		return 0
	}
	return max(s.Jailings, 1)
}

// expire drops the terms that were over some time ago, but for excuses.
func (s *Standing) expire(age time.Duration) {
	if s.Watch.endedBy(age) {
		s.EndWatch()
	}
	for _, t := range [...]*Term{&s.Jail, &s.Parole, &s.Trust} {
		if t.endedBy(age) {
			*t = Term{}
		}
	}
}

// Present returns the standing without the terms of a backlog that are over by now.
func (s Standing) Present() Standing {
	s.expire(0)
	s.Excuses = maps.Clone(s.Excuses)
	for account := range s.Excuses {
		s.Excuses[account] = s.excuseAt(account, 0)
	}
	return s
}

// excuseAt returns the excuse that an account had some time ago.
func (s *Standing) excuseAt(account uint32, age time.Duration) Excuse {
	if e := s.Excuses[account]; !e.endedBy(age) {
		return e
	}
	return Excuse{}
}

// Pass lets time go by, as the kernel does for the daemon.
func (s *Standing) Pass(d time.Duration) {
	for _, t := range [...]*Term{&s.Watch, &s.Jail, &s.Parole, &s.Trust} {
		t.pass(d)
	}
	if !s.Watch.Held {
		s.EndWatch()
	}
	if len(s.Excuses) == 0 { // Even an empty map takes time to range over.
		return
	}
	for account, e := range s.Excuses {
		e.pass(d)
		if e.Held {
			s.Excuses[account] = e
		} else {
			delete(s.Excuses, account)
		}
	}
}
