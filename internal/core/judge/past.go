package judge

import (
	"maps"
	"time"

	"autoban/internal/core/ladder"
	"autoban/nftstate"
)

const (
	// maxPast bounds the elements that the past holds.
	maxPast = 1 << 17
	// pastKept is how long the past outlives the last backlog.
	pastKept = time.Minute
	// expirySlack covers the kernel's coarser clock.
	expirySlack = 50 * time.Millisecond
)

// The past holds the elements that a backlog is judged by. The kernel knows only those that last until now, but
// a line of yesterday must meet the count, the trust and the sentence of yesterday. Events without a Time never use it.
// The judge's lock guards it.
type past struct {
	elements map[nftstate.Key]pastElement
	forget   *time.Timer
}

type pastElement struct {
	timeout time.Duration
	end     time.Time
	comment string
}

// ended returns an element that the kernel lacks because its time ran out, with a negative Left.
// One that is missing before its time was deleted, and stays so.
func (p *past) ended(key nftstate.Key, now time.Time) (nftstate.Element, bool) {
	e, known := p.elements[key]
	left := e.end.Sub(now)
	return nftstate.Element{Key: key, Timeout: e.timeout, Left: min(left, -1), Comment: e.comment}, known && left < expirySlack
}

func (p *past) put(key nftstate.Key, t ladder.Term, comment string, now time.Time) {
	if !t.Held || t.Length == ladder.Forever {
		return
	}
	if len(p.elements) >= maxPast {
		p.makeRoom()
	}
	if p.elements == nil {
		p.elements = map[nftstate.Key]pastElement{}
	}
	p.elements[key] = pastElement{t.Length, now.Add(t.Left), comment}
}

// makeRoom forgets half of the elements. Trust goes last, since its loss could jail someone.
func (p *past) makeRoom() {
	for _, trustToo := range []bool{false, true} {
		maps.DeleteFunc(p.elements, func(key nftstate.Key, _ pastElement) bool {
			return len(p.elements) > maxPast/2 && (trustToo || key.Set.Role != nftstate.Trust)
		})
	}
}

// record keeps the standing in which a backlog has left a source.
func (p *past) record(src *source, now time.Time) {
	s := &src.after
	delete(p.elements, src.key)
	p.put(src.key, s.Watch, src.watchComment(), now)
	p.put(src.keyIn(nftstate.Jail), s.Jail, "", now)
	p.put(src.keyIn(nftstate.Parole), s.Parole, paroleComment(s), now)
	p.put(src.keyIn(nftstate.Trust), s.Trust, "", now)
	key := src.keyIn(nftstate.Excuse)
	for account, excuse := range s.Excuses {
		key.Account = account
		delete(p.elements, key)
		p.put(key, excuse.Term, excuseComment(excuse), now)
	}
}

// keep puts off forgetting the past.
func (p *past) keep(j *Judge) {
	if p.forget != nil {
		p.forget.Reset(pastKept)
		return
	}
	p.forget = time.AfterFunc(pastKept, func() { j.Hold(func() { p.elements = nil }) })
}

// Recall tells the judge what the sets held when the daemon last ran, so that a backlog meets the trust and
// the counts that have run out since.
func (j *Judge) Recall(saved nftstate.Snapshot) {
	j.Hold(func() {
		horizon := time.Since(saved.Taken) + pastKept
		for _, e := range saved.Elements {
			if !e.Set.Role.HoldsNetworks() && e.Left < horizon {
				j.round.past.put(e.Key, ladder.Term{Held: true, Length: e.Timeout, Left: e.Left}, e.Comment, saved.Taken)
			}
		}
		if j.round.past.elements != nil {
			j.round.past.keep(j)
		}
	})
}
