package attempts

import (
	"hash/maphash"
	"net/netip"
	"time"
)

// A phone that was refused waits between these two times before its next round. A guesser that waits as long
// still fills its watch, since the longer one is well below the usual watchtime.
const (
	minRoundPause = 8 * time.Second
	maxRoundPause = 10 * time.Minute
)

// Rounds tells a phone that tries one wrong password again and again by its pace, since no event shows the password.
// Its zero value is ready, and it is not safe for concurrent use.
type Rounds struct{ last [1024]trace }

// Next notes a failed attempt, and reports whether it may be the next round of the one before.
func (r *Rounds) Next(addr netip.Addr, account string, now time.Time) bool {
	return r.next(keyOf(addr, nil)^maphash.String(seed, account), now)
}

func (r *Rounds) next(key uint64, now time.Time) bool {
	slot := &r.last[key%uint64(len(r.last))]
	before := *slot
	*slot = trace{key, now}
	if before.key != key {
		return false
	}
	pause := now.Sub(before.seen)
	return pause >= minRoundPause && pause <= maxRoundPause
}
