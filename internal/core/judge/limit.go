package judge

import (
	"autoban/nftstate"
	"autoban/watchers"
)

// isFull reports whether a set has reached its limit, of which 0 is none.
func (r *round) isFull(key nftstate.Key, limit int, e *entry) bool {
	size := r.size(key.Set)
	if size*10 < limit*9 { // At the very brim, each release would bring another alarm.
		delete(r.saidFull, key.Set)
	}
	full := limit > 0 && size >= limit
	if full && !r.saidFull[key.Set] {
		r.full = append(r.full, &Verdict{Outcome: Full, Element: nftstate.Element{Key: key}, Event: e.Event})
	}
	return full
}

// isWatchFull makes room for a newcomer that has failed, if it can.
func (r *round) isWatchFull(src *source, limit int, e *entry) bool {
	if src.after.Watch.Held || src.after.Jail.Held || e.Kind == watchers.Success {
		return false
	}
	if limit > 0 && r.size(src.key.Set) >= limit && r.makeRoom(src.key.Set) {
		return false
	}
	return r.isFull(src.key, limit, e)
}

// size includes those who have joined in this round.
func (r *round) size(set nftstate.Set) int {
	size, known := r.sizes[set]
	if !known {
		size = r.judge.Census.Size(set)
		r.sizes[set] = size
	}
	return size
}

func (r *round) join(src *source, role nftstate.Role, joins bool) {
	if joins {
		r.sizes[src.keyIn(role).Set]++
	}
}
