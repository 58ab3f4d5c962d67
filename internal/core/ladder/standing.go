package ladder

import "time"

// A Term is a source's stay in one set. The zero value is none.
type Term struct {
	Held         bool
	Length, Left time.Duration // both Forever if it never ends
}

// For returns a term that starts now.
func For(length time.Duration) Term { return Term{true, length, length} }

func (t *Term) pass(d time.Duration) {
	if t.Length != Forever {
		t.Left -= d
		if t.Left <= 0 {
			*t = Term{}
		}
	}
}

// A Standing is all that one policy knows of one source.
type Standing struct {
	Watch, Jail, Parole, Trust Term

	Failures    int           // on watch
	Retries     int           // on watch too, and too few to make another failure
	Sentence    time.Duration // the last one, while on parole; 0 if it is not known
	JailedAfter int           // the failures that led to the sentence

	// Excuses need hold only the accounts of the events to come, by AccountKey.
	Excuses map[uint32]Excuse
}

func (s *Standing) endWatch() { s.Watch, s.Failures, s.Retries = Term{}, 0, 0 }

// Pass lets time go by, as the kernel does for the daemon.
func (s *Standing) Pass(d time.Duration) {
	for _, t := range [...]*Term{&s.Watch, &s.Jail, &s.Parole, &s.Trust} {
		t.pass(d)
	}
	if !s.Watch.Held {
		s.endWatch()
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
