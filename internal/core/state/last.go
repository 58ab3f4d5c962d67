package state

import (
	"bytes"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// Last returns the record as of the last save, with the elements that have run out since. It may leave out those that
// have more than an hour to go, since they can be very many.
func (s *Store) Last(c *policies.Settings) nftstate.Snapshot {
	start, batches, _, _ := s.readFiles(c, endingBefore(time.Now().Add(time.Hour)))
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

// endingBefore leaves out the elements that last longer, in a file that autoban has written. It goes by the text, since
// parsing every element of large sets would multiply the time and the memory that the daemon needs to start.
func endingBefore(end time.Time) lineFilter {
	var taken time.Time
	return func(line []byte) bool {
		if bytes.HasPrefix(line, []byte("#")) && taken.IsZero() {
			_, taken = nftstate.ReadHeader(string(line))
		}
		if taken.IsZero() || !bytes.HasPrefix(line, []byte("\t\t\t")) || !bytes.HasSuffix(line, []byte(",\n")) {
			return true
		}
		_, rest, ends := bytes.Cut(line, []byte(" expires "))
		if !ends {
			return bytes.Contains(line, []byte(" /")) // The stamp gives the size of IPv6 sources.
		}
		left, err := duration.Parse(string(rest[:bytes.IndexAny(rest, " ,")]))
		return err != nil || taken.Add(left).Before(end)
	}
}
