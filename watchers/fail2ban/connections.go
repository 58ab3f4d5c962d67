package fail2ban

import (
	"cmp"
	"slices"
	"strings"
	"time"
)

// The captures are what the groups of a line's expressions have found.
type captures struct {
	addr, name, id string // the client; an id outranks an address, and that a name
	user           string
	connection     string
	connected      bool // the line belongs to a connection, whose key may be empty

	harmless bool // F-NOFAIL
	last     bool // F-MLFFORGET
	login    bool // F-MLFGAINED
}

// add takes in the groups of one match, and returns its F-CONTENT.
func (c *captures) add(e *expression, m match, text []byte) (content []byte) {
	var otherUser string
	for group, name := range e.names {
		if name == "" || !m.has(group) {
			continue
		}
		switch value := m.of(text, group); name {
		case "ip4", "ip6":
			c.addr = string(value)
		case "dns", "hostname", "host":
			c.name = string(value)
		case "fid":
			c.id = string(value)
		case "user":
			c.user = string(value)
		case "mlfid":
			c.connection, c.connected = string(value), true
		case "nofail":
			c.harmless = len(value) > 0
		case "mlfforget":
			c.last = len(value) > 0
		case "mlfgained":
			c.login = len(value) > 0
		case "content":
			content = value
		default:
			if strings.HasPrefix(name, "alt_user") {
				otherUser = cmp.Or(otherUser, string(value))
			}
		}
	}
	c.user = cmp.Or(c.user, otherUser)
	return content
}

func (c *captures) client() string { return cmp.Or(c.id, c.addr, c.name) }

// These are fail2ban's bounds. Remembering more would count failures that it does not.
const (
	maxConnections = 100
	connectionTime = 5 * time.Minute
)

// A connection pools what its lines have said.
type connection struct {
	captures
	since     time.Time
	manyUsers bool
	pending   bool // a failure waits for a line that names the client
}

// The connections are those under way, the oldest first.
type connections []*connection

// merge completes a line's captures from its connection, and reports whether the line counts as a failure.
func (all *connections) merge(line *captures, now time.Time) bool {
	c := all.find(line, now)
	c.manyUsers = c.manyUsers || c.user != "" && line.user != "" && c.user != line.user
	c.addr, c.name, c.id = cmp.Or(line.addr, c.addr), cmp.Or(line.name, c.name), cmp.Or(line.id, c.id)
	c.user = cmp.Or(line.user, c.user)
	failed := !line.harmless && !line.login || c.pending && !line.login || c.manyUsers
	c.pending = failed && c.client() == ""
	*line = c.captures
	return failed
}

func (all *connections) find(line *captures, now time.Time) *connection {
	for len(*all) > 0 && now.Sub((*all)[0].since) > connectionTime {
		*all = (*all)[1:]
	}
	for i, c := range slices.Backward(*all) {
		if c.connection == line.connection {
			if line.last {
				*all = slices.Delete(*all, i, i+1)
			}
			return c
		}
	}
	c := &connection{captures: *line, since: now}
	if !line.last {
		*all = append((*all)[max(len(*all)+1-maxConnections, 0):], c)
	}
	return c
}
