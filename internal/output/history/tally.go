package history

import (
	"hash/maphash"
	"math/bits"
	"slices"
)

// topSize is how many a ranking names.
const topSize = 10

// A Rank is a name with the number of its bans.
type Rank struct {
	Name string `json:"name"`
	Bans int    `json:"bans"`
}

var seed = maphash.MakeSeed()

// A tally counts keys, and keeps the names of only the commonest. It is a table of hashes, since Go's map would take
// several times the memory for a million sources.
type tally[K comparable] struct {
	hashes   []uint64
	counts   []uint32
	distinct int
	top      []leader // the most bans first, and of equals the first to get there
}

type leader struct {
	Rank
	hash uint64
}

func (t *tally[K]) add(key K, name func(K) string) {
	if t.distinct*5 >= len(t.hashes)*4 {
		t.resize(max(64, len(t.hashes)*3/2))
	}
	hash := maphash.Comparable(seed, key)
	slot := t.slot(hash)
	if t.counts[slot] == 0 {
		t.hashes[slot] = hash
		t.distinct++
	}
	t.counts[slot]++
	bans := int(t.counts[slot])
	if len(t.top) == topSize && bans <= t.top[topSize-1].Bans {
		return
	}
	i := slices.IndexFunc(t.top, func(l leader) bool { return l.hash == hash })
	if i < 0 {
		i = min(len(t.top), topSize-1)
		t.top = append(t.top[:i], leader{Rank{Name: name(key)}, hash})
	}
	t.top[i].Bans = bans
	for ; i > 0 && t.top[i-1].Bans < bans; i-- {
		t.top[i-1], t.top[i] = t.top[i], t.top[i-1]
	}
}

// slot returns the one that has the hash, or else the free one where it belongs.
func (t *tally[K]) slot(hash uint64) int {
	start, _ := bits.Mul64(hash, uint64(len(t.hashes)))
	i := int(start)
	for t.counts[i] != 0 && t.hashes[i] != hash {
		i++
		if i == len(t.hashes) {
			i = 0
		}
	}
	return i
}

func (t *tally[K]) resize(size int) {
	hashes, counts := t.hashes, t.counts
	t.hashes, t.counts = make([]uint64, size), make([]uint32, size)
	for i, count := range counts {
		if count != 0 {
			slot := t.slot(hashes[i])
			t.hashes[slot], t.counts[slot] = hashes[i], count
		}
	}
}

func (t *tally[K]) ranks() []Rank {
	ranks := []Rank{}
	for _, l := range t.top {
		ranks = append(ranks, l.Rank)
	}
	return ranks
}
