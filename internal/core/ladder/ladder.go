// Package ladder decides what an event does to a source: watch, jail, parole, and jail again for longer.
// It owns no state. The judge gives it standings from the kernel, and scan from memory.
package ladder

import (
	"cmp"
	"math"
	"time"

	"autoban/watchers"
)

// Forever is the length of a term that never ends.
const Forever time.Duration = 0

// A Policy is the measures of one ladder.
type Policy struct {
	MaxCount    int // 0 for never
	WatchTime   time.Duration
	JailTime    time.Duration
	RepeatMult  float64
	MaxJailTime time.Duration
	TrustTime   time.Duration // 0 trusts nobody
	NoParole    bool          // each sentence takes MaxCount failures, and none is longer
	Forgives    bool          // a success ends the watch

	// These two make the ladder of a fail2ban jail.
	Window     bool        // only the failures of the last WatchTime count
	Increments *Increments // in place of RepeatMult; they work with NoParole too
}

// Increments are the sentences of a source that has been jailed before.
type Increments struct {
	Sentences []time.Duration // from the second; the last repeats
	Memory    time.Duration   // a jailing is remembered for this long, plus three times its sentence
}

// ForRule returns the ladder that a blocklistd rule stands for.
func ForRule(r watchers.Rule) Policy {
	return Policy{
		MaxCount: r.MaxCount, WatchTime: r.Duration, JailTime: r.Duration, MaxJailTime: r.Duration,
		NoParole: true, Forgives: true,
	}
}

// An Outcome is what an event led to.
type Outcome uint8

// The outcomes.
const (
	Ignored  Outcome = iota // nothing changed
	Counted                 // the watch count went up
	Jailed                  // the source got a sentence
	Excused                 // a trusted source failed again on one account
	Trusted                 // a success made the source trusted
	Forgiven                // a success ended the watch, or took back a failure
	Withheld                // the source would have got a sentence, but is an office
)

// Full says which of a policy's sets take no newcomers.
type Full struct{ Watch, Jail, Parole, Trust, Excuse bool }

// Step applies an event that happened some time ago, which is 0 for a live one. The event meets the terms
// that held then, and those that it brings run from then. The caller leaves out whitelisted and blacklisted sources.
func (p Policy) Step(s *Standing, e *watchers.Event, age time.Duration, full Full) Outcome {
	s.expire(age)
	if s.Jail.Held || p.outdated(s, e, age) {
		return Ignored
	} else if e.Kind == watchers.Success {
		return p.succeed(s, e, age, full)
	}
	count, retries := min(max(e.Count, 1), math.MaxInt32), s.Retries
	switch {
	case e.Kind != watchers.Failure:
	case p.excuses(s) && (e.Account != "" || e.Part != watchers.Retry):
		count = p.excuse(s, e, count, age, full)
		if count == 0 {
			return Excused
		}
	case e.Part == watchers.Retry:
		count, retries = countRetries(s, count)
	}
	failures := min(s.Failures, math.MaxInt32-count) + count
	recent, enough := "", p.MaxCount > 0 && failures >= p.MaxCount
	if p.Window {
		failures, recent, enough = p.countInWindow(s, count, age)
	}
	due := e.Kind == watchers.Abuse || p.strict(s) || s.Strict || enough
	switch {
	case due && s.Office:
		s.EndWatch()
		return Withheld
	case due && !full.Jail:
		p.jail(s, s.Failures+min(count, p.FailuresLeft(s)), age, full) // The rest of a burst is not counted.
		return Jailed
	case full.Watch && !s.Watch.Held:
		return Ignored
	}
	s.Watch, s.Failures, s.Retries = renewed(s.Watch, age, p.WatchTime), failures, retries
	s.Recent = recent
	return Counted
}

// renewed returns a term that was renewed some time ago, unless it has been renewed since.
func renewed(old Term, age, length time.Duration) Term {
	t := since(age, length)
	if old.Held && old.Length != Forever && length != Forever {
		t.Left = max(t.Left, min(old.Left, length))
	}
	return t
}

// countRetries returns the failures that some more retries make, and the retries that are left over.
// One from a source that is not on watch has nothing to repeat, and is a failure.
func countRetries(s *Standing, more int) (failures, left int) {
	if !s.Watch.Held {
		failures, more = 1, more-1
	}
	total := min(more, math.MaxInt32-s.Retries) + s.Retries
	return failures + total/watchers.RetriesPerFailure, total % watchers.RetriesPerFailure
}

// outdated is true of an event that the last sentence has paid for, and of a failure that was
// forgotten before the last one on watch, which another log has told of.
func (p Policy) outdated(s *Standing, e *watchers.Event, age time.Duration) bool {
	if age == 0 {
		return false
	}
	paid := s.Parole.Held && s.Parole.served(age) < p.lastSentence(s)
	forgotten := e.Kind == watchers.Failure && s.Watch.Held && s.Watch.served(age) <= -p.WatchTime
	return paid || forgotten
}

func (p Policy) succeed(s *Standing, e *watchers.Event, age time.Duration, full Full) Outcome {
	outcome := Ignored
	if e.Part == watchers.Cancellation && p.cancel(s, e.Cancels, age) {
		outcome = Forgiven
	}
	switch {
	case p.Forgives && s.Watch.Held:
		s.EndWatch()
		return Forgiven
	case p.TrustTime > 0 && !s.Doubted && (s.Trust.Held || !full.Trust):
		s.Trust = renewed(s.Trust, age, p.TrustTime)
		if outcome != Forgiven {
			outcome = Trusted
		}
	}
	return outcome
}

// cancel takes back one failure on an account, and reports whether that lowered the count.
func (p Policy) cancel(s *Standing, account string, age time.Duration) bool {
	switch {
	case p.Trusts(s) && !s.cancelExcused(account, age), !s.Watch.Held:
		return false
	case p.Window: // It cannot tell one failure from another, and errs towards the client.
		s.EndWatch()
	case s.Failures > 1:
		s.Failures--
	case s.Retries > 0:
		s.Retries = 0 // They stay as one failure, which is the least that a watch can hold.
	default:
		s.EndWatch()
	}
	return true
}

// OnParole reports whether the source's next sentence would be a longer one.
func (p Policy) OnParole(s *Standing) bool {
	return s.Parole.Held && (!p.NoParole || p.Increments != nil)
}

// strict reports whether one failure would send the source back to jail.
func (p Policy) strict(s *Standing) bool { return s.Parole.Held && !p.NoParole && !p.excuses(s) }

// FailuresLeft returns how many more failures would jail the source.
func (p Policy) FailuresLeft(s *Standing) int {
	if p.strict(s) {
		return 1
	}
	return max(p.MaxCount-s.Failures, 1)
}

func (p Policy) jail(s *Standing, failures int, age time.Duration, full Full) {
	sentence := p.NextSentence(s)
	s.EndWatch()
	s.Jail, s.JailedAfter = since(age, sentence), failures
	switch {
	case sentence == Forever, full.Parole && !s.Parole.Held:
	case p.Increments != nil:
		s.Jailings = min(s.jailings(), len(p.Increments.Sentences)) + 1
		s.Parole, s.Sentence = since(age, 3*sentence+p.Increments.Memory), sentence
	case !p.NoParole:
		s.Parole, s.Sentence = since(age, sentence+p.WatchTime), sentence
	}
}

// NextSentence returns how long the source would go to jail for.
func (p Policy) NextSentence(s *Standing) time.Duration {
	if p.JailTime == Forever || !p.OnParole(s) {
		return min(p.JailTime, p.MaxJailTime)
	}
	if p.Increments != nil {
		sentences := p.Increments.Sentences
		return min(sentences[min(s.jailings(), len(sentences))-1], p.MaxJailTime)
	}
	last := max(p.JailTime, p.lastSentence(s))
	next := min(float64(last)*p.RepeatMult, float64(p.MaxJailTime))
	return max(time.Duration(next).Round(time.Millisecond), time.Millisecond)
}

// lastSentence works the sentence out for a parole that does not say, such as one that nft has added.
func (p Policy) lastSentence(s *Standing) time.Duration {
	return cmp.Or(s.Sentence, s.Parole.Length-p.WatchTime)
}
