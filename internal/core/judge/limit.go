package judge

import "autoban/nftstate"

// isFull reports whether a set has reached its limit, of which 0 is none.
func (s *session) isFull(key nftstate.Key, limit int, e *entry) bool {
	size := s.size(key.Set)
	if size*10 < limit*9 { // At the very brim, each release would bring another alarm.
		delete(s.saidFull, key.Set)
	}
	full := limit > 0 && size >= limit
	if full && !s.saidFull[key.Set] {
		s.full = append(s.full, &Verdict{Outcome: Full, Element: nftstate.Element{Key: key}, Event: e.Event})
	}
	return full
}

// size includes those who have joined in this round.
func (s *session) size(set nftstate.Set) int {
	size, known := s.sizes[set]
	if !known {
		size = s.judge.Census.Size(set)
		s.sizes[set] = size
	}
	return size
}

func (s *session) join(r *record, role nftstate.Role, joins bool) {
	if joins {
		s.sizes[r.keyIn(role).Set]++
	}
}
