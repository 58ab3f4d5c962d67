package judge

import (
	"maps"
	"time"

	"autoban/internal/core/ladder"
	"autoban/nftstate"
	"autoban/watchers"
)

// A source is the standing of an address, or of an IPv6 network, in one policy, as it was read and as it is decided.
type source struct {
	key           nftstate.Key // of its watch element
	before, after ladder.Standing
	watchNote     nftstate.Note // names the last failure on watch
	sentence      string        // the comment of its jail element
	late          bool          // some of its events are from a backlog
}

func (src *source) keyIn(role nftstate.Role) nftstate.Key {
	key := src.key
	key.Set.Role = role
	return key
}

// load takes in an element that was found in the kernel or in the past.
func (src *source) load(s *ladder.Standing, e *nftstate.Element) {
	term := ladder.Term{Held: true, Length: e.Timeout, Left: e.Left}
	switch e.Set.Role {
	case nftstate.Watch:
		src.watchNote = e.Note()
		s.Watch, s.Failures = term, max(src.watchNote.Failures, 1)
		s.Recent = src.watchNote.Recent
		s.Retries = min(max(src.watchNote.Retries, 0), watchers.RetriesPerFailure-1)
	case nftstate.Jail:
		s.Jail, src.sentence = term, e.Comment
	case nftstate.Parole:
		note := e.Note()
		s.Parole, s.Sentence, s.Jailings = term, note.Sentence, note.Jailings
	case nftstate.Trust:
		s.Trust = term
	case nftstate.Excuse:
		if s.Excuses == nil {
			s.Excuses = map[uint32]ladder.Excuse{}
		}
		note := e.Note()
		s.Excuses[e.Account] = ladder.Excuse{Term: term, Failures: min(note.Failures, ladder.MaxExcused), Account: note.Account}
	}
}

func (src *source) begin() {
	src.after = src.before
	src.after.Excuses = maps.Clone(src.before.Excuses)
}

func element(key nftstate.Key, t ladder.Term, comment string) nftstate.Element {
	return nftstate.Element{Key: key, Timeout: t.Length, Left: t.Left, Comment: comment}
}

// noteOf says why a source is in a set. One that stays for ever has no timeout to tell since when.
func noteOf(failures int, cause *watchers.Event, t ladder.Term, now time.Time) nftstate.Note {
	note := nftstate.Note{Failures: failures, Source: cause.Source, Reason: cause.Reason}
	if t.Length == ladder.Forever {
		note.Since = now
	}
	return note
}

func (src *source) watchComment() string {
	note := src.watchNote
	note.Failures, note.Retries, note.Recent = src.after.Failures, src.after.Retries, src.after.Recent
	return note.String()
}

func paroleComment(s *ladder.Standing) string {
	return nftstate.Note{Sentence: s.Sentence, Jailings: s.Jailings}.String()
}

func excuseComment(e ladder.Excuse) string {
	return nftstate.Note{Failures: e.Failures, Account: e.Account}.String()
}

// A change takes one element from one term to another.
type change struct {
	key           nftstate.Key
	before, after ladder.Term
	comment       string
}

// appendChanges lists what must be written.
func (src *source) appendChanges(changes []change) []change {
	before, after := &src.before, &src.after
	if src.late {
		after = new(after.Present())
	}
	if before.Watch != after.Watch || before.Failures != after.Failures || before.Retries != after.Retries || before.Recent != after.Recent {
		changes = append(changes, change{src.key, before.Watch, after.Watch, src.watchComment()})
	}
	if before.Jail != after.Jail {
		changes = append(changes, change{src.keyIn(nftstate.Jail), before.Jail, after.Jail, src.sentence})
	}
	if before.Parole != after.Parole {
		changes = append(changes, change{src.keyIn(nftstate.Parole), before.Parole, after.Parole, paroleComment(after)})
	}
	if before.Trust != after.Trust {
		changes = append(changes, change{src.keyIn(nftstate.Trust), before.Trust, after.Trust, ""})
	}
	for account, excuse := range after.Excuses {
		if old := before.Excuses[account]; old != excuse {
			key := src.keyIn(nftstate.Excuse)
			key.Account = account
			changes = append(changes, change{key, old.Term, excuse.Term, excuseComment(excuse)})
		}
	}
	return changes
}

// write says what was read before, so that the commit fails if someone has added or deleted the element since.
func (c *change) write(b *nftstate.Batch) {
	switch {
	case !c.after.Held:
		b.Delete(c.key)
	case c.before.Held:
		b.Replace(element(c.key, c.after, c.comment))
	default:
		b.Create(element(c.key, c.after, c.comment))
	}
}
