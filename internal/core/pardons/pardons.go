// Package pardons remembers what the kernel cannot: who was freed, and when. Nothing from before that may count
// again, be it a line that is read late or another node's sentence.
package pardons

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"autoban/internal/base/safefile"
	"autoban/nftstate"
)

// Max is how many pardons are remembered.
const Max = 32768

// A Pardon is a network that was deleted from a watch set, a jail or the blacklist.
type Pardon struct {
	Set nftstate.Set
	Net netip.Prefix
}

// A Log is safe for concurrent use, also by several processes. Its file has lines of this form, and the fleet's own:
//
//	pardon UNIX-MILLISECONDS SET NETWORK
type Log struct {
	file    safefile.Log
	ruleset nftstate.Ruleset
	latest  atomic.Pointer[time.Time] // spares a live event the lock

	fileMu sync.Mutex // guards the next three, and is held while the file is used
	lines  int        // pardons in the file
	size   int64      // of the file, as far as this process has read and written it
	loaded time.Time

	mu      sync.Mutex // guards the rest
	times   map[Pardon]time.Time
	unsaved []byte
}

// New returns the log at a path, as yet unread. With an empty path, it is kept in memory only.
func New(path string, ruleset nftstate.Ruleset) *Log {
	l := &Log{file: safefile.Log{Path: path}, ruleset: ruleset, times: map[Pardon]time.Time{}}
	l.latest.Store(new(time.Time))
	return l
}

// Add notes that networks were deleted from sets. It takes effect at once, and reaches the file with the next Save.
// It reports whether all of that can be remembered.
func (l *Log) Add(sets []nftstate.Set, nets []netip.Prefix, at time.Time) (whole bool) {
	sets = slices.DeleteFunc(slices.Clone(sets), func(set nftstate.Set) bool {
		return set.Role != nftstate.Watch && set.Role != nftstate.Jail && set.Role != nftstate.Blacklist
	})
	room := Max / 2 / max(len(sets), 1) // One deletion must not push out all others.
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, set := range sets {
		for _, net := range nets[:min(len(nets), room)] {
			if source := l.ruleset.Source(set, net.Addr()); source.Bits() < net.Bits() {
				net = source
			}
			p := Pardon{set, net}
			if l.addLocked(p, at) && l.file.Path != "" && len(l.unsaved) < maxUnsaved {
				l.unsaved = p.appendLine(l.unsaved, at)
			}
		}
	}
	return len(sets) == 0 || len(nets) <= room
}

// maxUnsaved bounds the memory that a full disk costs.
const maxUnsaved = 8 << 20

func (p Pardon) appendLine(text []byte, at time.Time) []byte {
	return fmt.Appendln(text, "pardon", time.Now().Add(time.Until(at)).UnixMilli(), p.Set, p.Net) // by the clock as it is set now
}

// addLocked reports whether the pardon is news.
func (l *Log) addLocked(p Pardon, at time.Time) bool {
	if !at.After(l.times[p]) {
		return false
	}
	l.times[p] = at
	if at.After(*l.latest.Load()) {
		l.latest.Store(&at)
	}
	if len(l.times) <= Max {
		return true
	}
	// Drop the oldest quarter. A pardon of everything is dropped last, because it covers all the others.
	byWorth := slices.SortedFunc(maps.Keys(l.times), func(a, b Pardon) int {
		return cmp.Or(min(b.Net.Bits(), 1)-min(a.Net.Bits(), 1), l.times[a].Compare(l.times[b]))
	})
	for _, p := range byWorth[:Max/4] {
		delete(l.times, p)
	}
	return true
}

// Voids reports whether a source was deleted from a set after a time.
func (l *Log) Voids(set nftstate.Set, source netip.Prefix, since time.Time) bool {
	if !l.latest.Load().After(since) {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for bits := source.Bits(); bits >= 0; bits-- {
		if l.times[Pardon{set, netip.PrefixFrom(source.Addr(), bits).Masked()}].After(since) {
			return true
		}
	}
	return false
}

// After returns the networks that were deleted from a set after a time.
func (l *Log) After(set nftstate.Set, since time.Time) (nets []netip.Prefix) {
	if !l.latest.Load().After(since) {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for p, at := range l.times {
		if p.Set == set && at.After(since) {
			nets = append(nets, p.Net)
		}
	}
	return nets
}

// All returns each pardon with its time.
func (l *Log) All() map[Pardon]time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.times)
}

// Save appends what was added, and shortens the file when it has grown long.
func (l *Log) Save() error {
	l.fileMu.Lock()
	defer l.fileMu.Unlock()
	l.mu.Lock()
	lines := l.unsaved
	l.mu.Unlock()
	if len(lines) == 0 {
		return nil
	}
	if _, err := l.file.Append(lines, true); err != nil {
		return err
	}
	l.mu.Lock()
	l.unsaved = slices.Clone(l.unsaved[len(lines):])
	l.mu.Unlock()
	l.size += int64(len(lines))
	l.lines += strings.Count(string(lines), "\n")
	return l.shortenLocked()
}

// Load takes in the file, if it has changed. With some grace, what another process has added to it also covers the time
// from now until that is over.
func (l *Log) Load(grace time.Duration) error {
	l.fileMu.Lock()
	defer l.fileMu.Unlock()
	if info, err := os.Stat(l.file.Path); err == nil && info.Size() == l.size {
		return nil
	}
	if _, err := l.readLocked(grace); err != nil {
		return err
	}
	return l.shortenLocked()
}

func (l *Log) readLocked(grace time.Duration) (otherLines []byte, err error) {
	l.lines, l.size = 0, 0
	now := time.Now()
	err = l.file.Read(func(line string) {
		l.size += int64(len(line))
		p, at, ok := parseLine(line, now)
		if !ok {
			otherLines = append(otherLines, line...)
			return
		}
		l.lines++
		l.mu.Lock()
		defer l.mu.Unlock()
		const rounding = 5 * time.Millisecond // so that this process's own lines are no news
		if !at.After(l.times[p].Add(rounding)) {
			return
		}
		if grace > 0 && at.After(l.loaded.Add(-time.Minute)) { // An older one was known, and has made way for others.
			at = now.Add(grace)
		}
		l.addLocked(p, at)
	})
	l.loaded = now
	return otherLines, err
}

// parseLine takes a time in the future, which a clock that was ahead has left, for now.
func parseLine(line string, now time.Time) (p Pardon, at time.Time, ok bool) {
	words := strings.Fields(line)
	if len(words) < 4 || words[0] != "pardon" {
		return p, at, false
	}
	millis, errTime := strconv.ParseUint(words[1], 10, 43)
	set, ok := nftstate.ParseSet(words[2])
	net, errNet := netip.ParsePrefix(words[3])
	at = now.Add(min(time.UnixMilli(int64(millis)).Sub(now), 0))
	return Pardon{set, net}, at, ok && errTime == nil && errNet == nil
}

func (l *Log) shortenLocked() error {
	if l.lines <= 2*Max {
		return nil
	}
	return l.file.Rewrite(func() ([]byte, error) {
		text, err := l.readLocked(0)
		all := l.All()
		for p, at := range all {
			text = p.appendLine(text, at)
		}
		l.lines, l.size = len(all), int64(len(text))
		return text, err
	})
}
