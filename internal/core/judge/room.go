package judge

import (
	"math/rand/v2"
	"net/netip"

	"autoban/nftstate"
)

// failedOnce lists sources that have come on watch with one failure. Some have failed again or left since.
// It is kept only while the set is crowded, so that a quiet host pays nothing for it.
type failedOnce []listedSource

type listedSource struct {
	net  netip.Prefix
	port nftstate.Port
}

func isCrowded(size, limit int) bool { return limit > 0 && 2*size >= limit }

func hasFailedOnce(e nftstate.Element) bool {
	note := e.Note()
	return e.Exists() && note.Failures <= 1 && note.Source != nftstate.ByHand
}

// note takes in an element that has been added to a set of some size.
func (l *failedOnce) note(e nftstate.Element, size int, limitOf func(nftstate.Set) int) {
	if e.Set.Role != nftstate.Watch {
		return
	}
	switch limit, source := limitOf(e.Set), (listedSource{e.Net, e.Port}); {
	case !isCrowded(size, limit):
		*l = nil
	case !hasFailedOnce(e):
	case len(*l) < limit:
		*l = append(*l, source)
	default:
		(*l)[rand.N(len(*l))] = source
	}
}

// pick chooses at random. If the oldest went first, a fast enough flood would push out a guesser before each second failure.
func (l *failedOnce) pick() (source listedSource, ok bool) {
	if len(*l) == 0 {
		return source, false
	}
	i, last := rand.N(len(*l)), len(*l)-1
	source = (*l)[i]
	(*l)[i] = (*l)[last]
	*l = (*l)[:last]
	return source, true
}

// makeRoom takes a source that has failed once off a watch set that is full, so that a flood of those cannot keep a guesser
// from being counted. It reports whether there was one.
func (r *round) makeRoom(set nftstate.Set) bool {
	for {
		key, ok := r.judge.Census.pickFailedOnce(set)
		if !ok {
			return r.dropNewcomer(set)
		}
		if _, inRound := r.indexes[key]; inRound {
			continue
		}
		found, err := r.table.Lookup(nil, key)
		if err != nil {
			return false // The commit will meet the same fault.
		}
		if e := found[0]; hasFailedOnce(e) {
			r.indexes[e.Key] = -1 // It may be on the list twice.
			r.changes = append(r.changes, change{key: e.Key, before: termOf(e)})
			r.sizes[set]--
			return true
		}
	}
}

// dropNewcomer is makeRoom among the sources of this round, which are on no list yet.
func (r *round) dropNewcomer(set nftstate.Set) bool {
	first := rand.N(len(r.sources))
	for i := range r.sources {
		src := &r.sources[(first+i)%len(r.sources)]
		if s := &src.after; src.key.Set == set && !src.before.Watch.Held && s.Watch.Running() && s.Failures == 1 {
			s.EndWatch()
			r.sizes[set]--
			return true
		}
	}
	return false
}
