package state

import (
	"autoban/internal/core/policies"
	"autoban/nftstate"
	"time"
)

// Last returns what was recorded as of the last save, with the elements that have run out since.
func (s *Store) Last(c *policies.Settings) nftstate.Snapshot {
	start, batches, _, _ := s.readFiles(c)
	if start.at.Wall.IsZero() {
		return nftstate.Snapshot{}
	}
	age := start.at.Since()
	var edits []nftstate.Edit
	for _, b := range batches {
		for _, e := range b.edits {
			if e.Timeout != 0 {
				e.Left = orWhole(e.Left, e.Timeout) + age - b.at.Since()
			}
			edits = append(edits, e)
		}
	}
	return nftstate.Snapshot{Taken: time.Now().Add(-age), Elements: nftstate.Replay(converted(c, start.Snapshot, 0), edits)}
}
