package judge

import (
	"maps"
	"math"
	"sync"
	"time"

	"autoban/nftstate"
)

// A Census knows how many elements each set has, without a dump and keeping addresses only in a flood. It counts what is
// added and deleted, by the second in which it will expire. It is safe for concurrent use. Its sizes may be a second late.
type Census struct {
	began   time.Time
	limitOf func(nftstate.Set) int

	mu      sync.Mutex // guards the rest
	tallies map[nftstate.Set]*tally
	stale   bool // changes were missed
}

type tally struct {
	size     int
	expiring map[int64]int // by second; negative where a deletion was rounded differently from its addition
	swept    int64
	touched  bool       // since the last recount began
	once     failedOnce // of a watch set
}

func newCensus(limitOf func(nftstate.Set) int) *Census {
	return &Census{began: time.Now(), limitOf: limitOf, tallies: map[nftstate.Set]*tally{}, stale: true}
}

// Added counts an element in.
func (c *Census) Added(e nftstate.Element) { c.count(e, 1) }

// Deleted counts an element out.
func (c *Census) Deleted(e nftstate.Element) { c.count(e, -1) }

func (c *Census) count(e nftstate.Element, n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Since(c.began)
	t := tallyOf(c.tallies, e.Set, now)
	t.add(e, n, now)
	t.touched = true
	if n > 0 {
		t.once.note(e, t.size, c.limitOf)
	}
}

// IsFull reports whether a set has reached its limit, and has nobody who could make room.
func (c *Census) IsFull(set nftstate.Set) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	t, limit := tallyOf(c.tallies, set, time.Since(c.began)), c.limitOf(set)
	return limit > 0 && t.size >= limit && len(t.once) == 0
}

// pickFailedOnce takes a source that may have failed only once off a watch set's list.
func (c *Census) pickFailedOnce(set nftstate.Set) (key nftstate.Key, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	source, ok := tallyOf(c.tallies, set, time.Since(c.began)).once.pick()
	return nftstate.Key{Set: set, Net: source.net, Port: source.port}, ok
}

// Size returns the number of elements in a set.
func (c *Census) Size(set nftstate.Set) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return max(tallyOf(c.tallies, set, time.Since(c.began)).size, 0)
}

// Lost says that sets have changed in ways that the census was not told.
func (c *Census) Lost() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stale = true
}

// Recount corrects the census by a scan of all sets. There is no telling whether a scan has the changes made while
// it ran, so a set that had some keeps its own count, unless that is known to be wrong.
func (c *Census) Recount(scan func(seen func(nftstate.Element)) error) error {
	c.mu.Lock()
	stale := c.stale
	c.stale = false
	for _, t := range c.tallies {
		t.touched = false
	}
	c.mu.Unlock()

	fresh, taken := map[nftstate.Set]*tally{}, time.Since(c.began)
	count := func(e nftstate.Element) {
		t := tallyOf(fresh, e.Set, taken)
		t.add(e, 1, taken)
		t.once.note(e, math.MaxInt32, c.limitOf)
	}
	if err := scan(count); err != nil {
		c.Lost()
		return err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.tallies, func(_ nftstate.Set, t *tally) bool { return stale || !t.touched })
	for set, t := range fresh {
		if !isCrowded(t.size, c.limitOf(set)) {
			t.once = nil
		}
		if own := c.tallies[set]; own != nil && len(t.once) > len(own.once) {
			own.once = t.once
		}
	}
	maps.Copy(fresh, c.tallies)
	c.tallies = fresh
	return nil
}

// tallyOf returns a set's tally with what has expired taken off.
func tallyOf(tallies map[nftstate.Set]*tally, set nftstate.Set, now time.Duration) *tally {
	second := int64(now / time.Second)
	t := tallies[set]
	if t == nil {
		t = &tally{expiring: map[int64]int{}, swept: second}
		tallies[set] = t
	}
	for t.swept < second {
		t.swept++
		t.size -= t.expiring[t.swept]
		delete(t.expiring, t.swept)
	}
	return t
}

func (t *tally) add(e nftstate.Element, n int, now time.Duration) {
	t.size += n
	if e.Timeout != 0 {
		end := int64((now+e.Left)/time.Second) + 1
		t.expiring[end] += n
		if t.expiring[end] == 0 {
			delete(t.expiring, end)
		}
	}
}
