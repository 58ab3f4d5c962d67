package judge

import (
	"maps"
	"time"

	"autoban/internal/core/ladder"
	"autoban/nftstate"
	"autoban/watchers"
)

// A record is one source's standing in one policy, as it was read and as it is decided.
type record struct {
	key           nftstate.Key // of its watch element
	before, after ladder.Standing
	watchNote     nftstate.Note // names the last failure on watch
	sentence      string        // the comment of its new jail element
}

func (r *record) keyIn(role nftstate.Role) nftstate.Key {
	key := r.key
	key.Set.Role = role
	return key
}

// load takes in an element that was found in the kernel.
func (r *record) load(e *nftstate.Element) {
	term := ladder.Term{Held: true, Length: e.Timeout, Left: e.Left}
	switch s := &r.before; e.Set.Role {
	case nftstate.Watch:
		r.watchNote = e.Note()
		s.Watch, s.Failures = term, max(r.watchNote.Failures, 1)
		s.Retries = min(max(r.watchNote.Retries, 0), watchers.RetriesPerFailure-1)
	case nftstate.Jail:
		s.Jail = term
	case nftstate.Parole:
		s.Parole = term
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

func (r *record) begin() {
	r.after = r.before
	r.after.Excuses = maps.Clone(r.before.Excuses)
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

func (r *record) watchComment() string {
	note := r.watchNote
	note.Failures, note.Retries = r.after.Failures, r.after.Retries
	return note.String()
}

// A change takes one element from one term to another.
type change struct {
	key           nftstate.Key
	before, after ladder.Term
	comment       string
}

// appendChanges lists what must be written.
func (r *record) appendChanges(changes []change) []change {
	before, after := &r.before, &r.after
	if before.Watch != after.Watch || before.Failures != after.Failures || before.Retries != after.Retries {
		changes = append(changes, change{r.key, before.Watch, after.Watch, r.watchComment()})
	}
	if before.Jail != after.Jail {
		changes = append(changes, change{r.keyIn(nftstate.Jail), before.Jail, after.Jail, r.sentence})
	}
	if before.Parole != after.Parole {
		changes = append(changes, change{r.keyIn(nftstate.Parole), before.Parole, after.Parole, ""})
	}
	if before.Trust != after.Trust {
		changes = append(changes, change{r.keyIn(nftstate.Trust), before.Trust, after.Trust, ""})
	}
	for account, excuse := range after.Excuses {
		if old := before.Excuses[account]; old != excuse {
			key := r.keyIn(nftstate.Excuse)
			key.Account = account
			changes = append(changes, change{key, old.Term, excuse.Term, nftstate.Note{Failures: excuse.Failures, Account: excuse.Account}.String()})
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
