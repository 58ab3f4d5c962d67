package daemon

import (
	"slices"
	"sync"
	"time"

	"autoban/internal/core/judge"
	"autoban/nftstate"
)

// unsaved holds the verdicts that the state file lacks as yet, so that a flush of the ruleset loses none.
type unsaved struct {
	feed *judge.Feed

	mu       sync.Mutex
	verdicts []*judge.Verdict
}

// collect returns the last of the verdicts so far, or nil.
func (u *unsaved) collect() *judge.Verdict {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.collectLocked()
	if len(u.verdicts) == 0 {
		return nil
	}
	return u.verdicts[len(u.verdicts)-1]
}

func (u *unsaved) collectLocked() {
	more, _ := u.feed.Take()
	u.verdicts = append(u.verdicts, more...)
	u.verdicts = slices.Delete(u.verdicts, 0, max(len(u.verdicts)-judge.FeedSize, 0)) // The disk may be full for days.
}

// forget drops the verdicts up to one that collect returned.
func (u *unsaved) forget(last *judge.Verdict) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.verdicts = append([]*judge.Verdict(nil), u.verdicts[slices.Index(u.verdicts, last)+1:]...)
}

// replay writes the verdicts into tables that were restored without them.
func (u *unsaved) replay(table *nftstate.Table) error {
	sets, err := table.Sets()
	if err != nil {
		return err
	}
	var batch nftstate.Batch
	for key, e := range u.outcome() {
		switch {
		case key.Set.Role.HoldsNetworks() || !slices.Contains(sets, key.Set):
		case e.Exists():
			batch.Put(e)
		default:
			batch.Discard(key)
		}
	}
	return table.Commit(&batch)
}

// outcome returns what the verdicts come to by now: for each key an element, or the zero one for none.
func (u *unsaved) outcome() map[nftstate.Key]nftstate.Element {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.collectLocked()
	elements := map[nftstate.Key]nftstate.Element{}
	put := func(e nftstate.Element, written time.Time) {
		if e.Timeout == 0 {
			elements[e.Key] = e
		} else if e.Left -= time.Since(written); e.Left > 0 {
			elements[e.Key] = e
		}
	}
	for _, v := range u.verdicts {
		key := v.Element.Key
		elements[key] = (nftstate.Element{})
		if v.Outcome != judge.Deleted {
			put(v.Element, v.Time)
		}
		key.Set.Role = nftstate.Watch
		if v.Outcome == judge.Jailed {
			elements[key] = nftstate.Element{}
		}
		key.Set.Role = nftstate.Parole
		if v.Parole != 0 {
			put(nftstate.Element{Key: key, Timeout: v.Parole, Left: v.Parole}, v.Time)
		}
	}
	return elements
}
