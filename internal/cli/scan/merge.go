package scan

import "slices"

// A cursor is the ladder's place in a stream.
type cursor struct {
	stream *stream
	batch  []Match
	next   int
}

func (c *cursor) match() *Match { return &c.batch[c.next] }

// advance reports false at the end of the stream.
func (c *cursor) advance() (more bool) {
	c.next++
	if c.next < len(c.batch) {
		return true
	}
	select {
	case c.stream.spare <- c.batch[:0]:
	default:
	}
	c.batch, more = <-c.stream.full
	c.next = 0
	return more
}

// merge calls use for the earliest of the streams' next matches, until they have ended or one has failed.
func merge(streams []*stream, use func(*Match)) error {
	var waiting []*cursor // the earliest last
	enqueue := func(c *cursor) error {
		if !c.advance() {
			return c.stream.err
		}
		// Rotated logs do not overlap, so the place is mostly the last.
		i := len(waiting)
		for i > 0 && waiting[i-1].match().Time.Before(c.match().Time) {
			i--
		}
		waiting = slices.Insert(waiting, i, c)
		return nil
	}
	for _, s := range slices.Backward(streams) { // At equal times, the first input comes first.
		if err := enqueue(&cursor{stream: s}); err != nil {
			return err
		}
	}
	for len(waiting) > 0 {
		c := waiting[len(waiting)-1]
		waiting = waiting[:len(waiting)-1]
		use(c.match())
		if err := enqueue(c); err != nil {
			return err
		}
	}
	return nil
}
