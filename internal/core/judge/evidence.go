package judge

import (
	"encoding/binary"
	"hash/maphash"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"autoban/internal/core/ladder"
	"autoban/nftstate"
	"autoban/watchers"
)

const (
	// MaxEvidence is how many lines a jailing keeps.
	MaxEvidence = 10

	// The ring, the index of its watched sources and twice pendingBytes stay under 4 MB together.
	ringSize     = 3 << 20
	maxIndexed   = 24 << 10
	pendingBytes = 128 << 10

	// maxFolded keeps one flood from pushing out the lines of everybody else.
	maxFolded = 1024
	maxName   = 128

	// floodTime is how soon a flood fills the ring, and how long no lines are kept after that.
	floodTime = time.Second
)

// A Line is a log line or an AMI event that counted. The client may have chosen its Account and its Text.
type Line struct {
	Time                  time.Time
	Reason, Account, Text string
}

// Evidence stands for the lines behind a jailing. It holds none of them, so a feed that lags costs no memory.
type Evidence struct {
	ring *ring
	last position
}

// Lines returns those that newer ones have not pushed out, oldest first.
func (e Evidence) Lines() (lines []Line) {
	if e.ring == nil {
		return nil
	}
	e.ring.mu.Lock()
	defer e.ring.mu.Unlock()
	for s := e.ring.slotLocked(e.last); s != nil && len(lines) < MaxEvidence; s = e.ring.slotLocked(s.previous()) {
		lines = append(lines, s.line())
	}
	slices.Reverse(lines)
	return lines
}

// copyForPending returns a copy of the line of a failure that must wait before it is queued, or nil if too many do.
func (j *Judge) copyForPending(line []byte) []byte {
	line = line[:min(len(line), watchers.MaxEvidence)]
	if len(line) == 0 || !j.pendingLines.AllowN(time.Now(), len(line)) {
		return nil
	}
	return slices.Clone(line)
}

// A position counts the bytes that a ring has ever taken. 0 is none.
type position uint64

// A chain is the lines of one entry of the queue. Each leads to the one before.
type chain struct{ first, last position }

// A ring holds the latest lines. It allocates nothing for one, since it lies on the ban path. No decision reads it.
type ring struct {
	flooded atomic.Bool // new lines are not wanted

	mu      sync.Mutex // guards the rest
	bytes   []byte
	end     position
	lapped  time.Time // when it last began at the start of bytes
	seed    maphash.Seed
	watched map[uint64]position // the last line that counted, by the hash of the source's key
}

// A slot is a line in the ring: the previous position, the time, the number of events that its entry held before it,
// the sizes of the reason, the account and the text, and then those three.
type slot []byte

const slotHeader = 24

func (s slot) previous() position { return position(binary.NativeEndian.Uint64(s)) }
func (s slot) follow(p position)  { binary.NativeEndian.PutUint64(s, uint64(p)) }
func (s slot) before() int        { return int(binary.NativeEndian.Uint32(s[16:])) }

func (s slot) line() Line {
	account := int(s[20])
	text := account + int(s[21])
	all := string(s[slotHeader:][:text+int(binary.NativeEndian.Uint16(s[22:]))])
	return Line{time.UnixMilli(int64(binary.NativeEndian.Uint64(s[8:]))), all[:account], all[account:text], all[text:]}
}

// slotLocked returns nil if the line has been overwritten.
func (r *ring) slotLocked(p position) slot {
	if p == 0 || r.end-p > ringSize {
		return nil
	}
	return r.bytes[p%ringSize:]
}

// add appends an event's line to the chain of an entry that has some events already.
func (r *ring) add(c *chain, before int, e *watchers.Event, heard time.Time) {
	if before >= maxFolded {
		return
	}
	reason, account := e.Reason[:min(len(e.Reason), maxName)], e.Account[:min(len(e.Account), maxName)]
	text := e.Evidence[:min(len(e.Evidence), watchers.MaxEvidence)]
	size := position(slotHeader + len(reason) + len(account) + len(text))
	if !e.Time.IsZero() {
		heard = e.Time
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if r.bytes == nil {
		r.bytes, r.end, r.seed, r.watched = make([]byte, ringSize), ringSize, maphash.MakeSeed(), map[uint64]position{}
		r.lapped = time.Now()
	}
	if room := ringSize - r.end%ringSize; room <= size {
		r.end += room
		r.lapLocked(e.Time.IsZero())
	}
	s := r.bytes[r.end%ringSize:][:0]
	s = binary.NativeEndian.AppendUint64(s, uint64(c.last))
	s = binary.NativeEndian.AppendUint64(s, uint64(heard.UnixMilli()))
	s = binary.NativeEndian.AppendUint32(s, uint32(before))
	s = append(s, byte(len(reason)), byte(len(account)))
	s = binary.NativeEndian.AppendUint16(s, uint16(len(text)))
	s = append(append(s, reason...), account...)
	copy(s[len(s):cap(s)], text)
	if c.first == 0 {
		c.first = r.end
	}
	c.last = r.end
	r.end += size
}

// lapLocked pauses the keeping of lines in a flood, where they would slow the bans and be overwritten at once.
// A backlog is read as fast as a flood, but its last lines are the ones that matter.
func (r *ring) lapLocked(live bool) {
	if live && time.Since(r.lapped) < floodTime {
		r.flooded.Store(true)
		time.AfterFunc(floodTime, func() { r.flooded.Store(false) })
	}
	r.lapped = time.Now()
}

// A count is an entry that has counted against a source.
type count struct {
	chain
	source  nftstate.Key
	fresh   bool     // the source was not being watched
	events  int      // how many of the entry's came before the sentence
	jailing *Verdict // nil if there is none, or nobody wants it
	jailed  bool
}

const allEvents = math.MaxInt32

// countOf describes an entry that has moved a source on from where it was.
func countOf(e *entry, src *source, was *ladder.Standing, age time.Duration, jailed bool, v *Verdict) count {
	c := count{chain: e.lines, source: src.key, events: allEvents, jailed: jailed}
	c.fresh = !was.Watch.Held || was.Watch.Length != ladder.Forever && was.Watch.Left+age < 0
	if !jailed {
		return c
	}
	c.jailing, c.events = v, src.after.JailedAfter
	if !c.fresh {
		c.events -= was.Failures
	}
	if e.Part == watchers.Retry {
		c.events *= watchers.RetriesPerFailure
	}
	return c
}

// link joins the lines of each count to the earlier ones of its source, and gives each jailing its evidence.
func (r *ring) link(counts []count) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.bytes == nil {
		return
	}
	for _, c := range counts {
		source := maphash.Comparable(r.seed, c.source)
		var last position
		if !c.fresh {
			last = r.watched[source]
		}
		if first := r.slotLocked(c.first); first != nil {
			first.follow(last)
		}
		if c.last != 0 {
			last = c.last
		}
		for s := r.slotLocked(last); s != nil && last > c.first && c.first != 0 && s.before() >= c.events; s = r.slotLocked(last) {
			last = s.previous()
		}
		if c.jailing != nil {
			c.jailing.Evidence = Evidence{r, last}
		}
		if c.jailed {
			delete(r.watched, source)
		} else {
			r.watchLocked(source, last)
		}
	}
}

func (r *ring) watchLocked(source uint64, last position) {
	if len(r.watched) >= maxIndexed {
		kept := map[uint64]position{}
		for age := position(ringSize / 2); len(r.watched) > maxIndexed/2; age /= 2 {
			maps.DeleteFunc(r.watched, func(_ uint64, p position) bool { return r.end-p >= age })
		}
		maps.Copy(kept, r.watched) // A map never shrinks.
		r.watched = kept
	}
	r.watched[source] = last
}
