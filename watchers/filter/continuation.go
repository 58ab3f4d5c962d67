package filter

// A continuation is the rest of an entry that a line break in the client's text has cut short. Asterisk and nginx
// write such text to their files as it is, so the lines that follow are the client's, whatever they look like.
type continuation struct {
	room int // how many more bytes the entry can have
}

// covers reports whether the message belongs to the continuation. The line that has the entry's true end closes it.
func (c *continuation) covers(m *message, closes bool) bool {
	if c.room <= 0 {
		return false
	}
	c.room -= len(m.line) + len("\n")
	if closes {
		c.room = 0
	}
	return true
}
