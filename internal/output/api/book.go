package api

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"autoban/nftstate"
)

// An instant is the time since the process began. Like the kernel's timeouts, it ignores the wall clock.
type instant time.Duration

const (
	always instant = math.MinInt64 // before everything
	never  instant = math.MaxInt64
)

var began = time.Now()

func now() instant { return instant(time.Since(began)) }

func endOf(e nftstate.Element, read instant) instant {
	if e.Timeout == 0 {
		return never
	}
	return read + instant(e.Left)
}

// A ban is a network that is refused, or that was.
type ban struct {
	net   netip.Prefix
	set   string
	end   instant // when it will end, or has
	ended bool
}

const (
	// An ended ban is remembered for this long, unless there are more than maxEnded.
	endedTime = 7 * 24 * time.Hour
	maxEnded  = 500_000
	// endTolerance covers how much two readings of the same element can differ.
	endTolerance = instant(2 * time.Second)
)

// A book has the last change to each network, in order of time. So it finds what is new without looking at the rest.
// Only the mirror writes to it.
type book struct {
	mu        sync.RWMutex
	changes   []change
	latest    map[netip.Prefix]int // the index of each network's change; the others are outdated
	compacted instant
	filled    bool    // it has been compared with the kernel
	recorded  instant // the ledger has all changes up to here
	inherited bool    // the ledger says that bouncers have been given bans before this process
}

type change struct {
	ban
	at       instant
	outdated bool
}

func newBook() *book { return &book{latest: map[netip.Prefix]int{}} }

// write takes in the present state of some networks. After the first call the book is complete.
func (b *book) write(states []ban) {
	b.mu.Lock()
	defer b.mu.Unlock()
	at := max(now(), b.recorded+1)
	for _, state := range states {
		i, known := b.latest[state.net]
		if known && b.changes[i].sameAs(state) || !known && state.ended {
			continue
		}
		b.appendLocked(state, at)
	}
	b.filled = true
	if len(b.changes) > 2*len(b.latest)+1000 || time.Duration(at-b.compacted) > time.Hour {
		b.compactLocked()
	}
}

// inherit adds the ended bans of the ledger.
func (b *book) inherit(ended []ban, inherited bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	at := max(now(), b.recorded+1)
	for _, e := range ended {
		if _, known := b.latest[e.net]; !known {
			b.appendLocked(e, at)
		}
	}
	b.inherited = inherited
	b.compactLocked()
}

func (a ban) sameAs(b ban) bool {
	if a.ended || b.ended {
		return a.ended == b.ended
	}
	return max(a.end, b.end)-min(a.end, b.end) < endTolerance
}

func (b *book) appendLocked(state ban, at instant) {
	if i, known := b.latest[state.net]; known {
		b.changes[i].outdated = true
	}
	b.latest[state.net] = len(b.changes)
	b.changes = append(b.changes, change{ban: state, at: at})
}

func (b *book) compactLocked() {
	b.compacted = now()
	var kept []change
	ended := 0
	for _, c := range slices.Backward(b.changes) {
		if c.outdated || c.ended && (ended == maxEnded || time.Duration(b.compacted-c.end) > endedTime) {
			continue
		}
		if c.ended {
			ended++
		}
		kept = append(kept, c)
	}
	slices.Reverse(kept)
	b.changes = kept
	b.latest = make(map[netip.Prefix]int, len(kept))
	for i, c := range kept {
		b.latest[c.net] = i
	}
}

// afterLocked returns the index of the first change after an instant.
func (b *book) afterLocked(at instant) int {
	i, _ := slices.BinarySearchFunc(b.changes, at, func(c change, at instant) int { return cmp.Or(cmp.Compare(c.at, at), -1) })
	return i
}

// count returns the most bans that between can return.
func (b *book) count(from, to instant) int {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.afterLocked(to) - b.afterLocked(from)
}

// between returns the networks whose last change was after one instant, and no later than another.
func (b *book) between(from, to instant) []ban {
	b.mu.RLock()
	defer b.mu.RUnlock()
	changes := b.changes[b.afterLocked(from):b.afterLocked(to)]
	found := make([]ban, 0, len(changes))
	for _, c := range changes {
		if !c.outdated {
			found = append(found, c.ban)
		}
	}
	return found
}

// holding returns the bans in force that cover a network.
func (b *book) holding(net netip.Prefix) (found []ban) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for bits := net.Bits(); bits >= 0; bits-- {
		wider, _ := net.Addr().Prefix(bits) // It is in range.
		if i, known := b.latest[wider]; known && !b.changes[i].ended {
			found = append(found, b.changes[i].ban)
		}
	}
	return found
}

// A summary describes the book as a whole.
type summary struct {
	filled, inherited bool
	recorded          instant
	networks          int
}

func (b *book) summary() summary {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return summary{b.filled, b.inherited, b.recorded, len(b.latest)}
}

// markRecorded lets bouncers have all changes so far.
func (b *book) markRecorded() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.recorded = max(now(), b.recorded)
}
