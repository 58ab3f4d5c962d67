package filter

import (
	"encoding/binary"
	"hash/crc32"
	"net/netip"
)

// connections remembers a little about the most recent connections, in 640 KiB at most. Forgetting
// one early can at worst count one of its attempts twice.
type connections struct {
	pages [1 << (setBits - pageBits)]*[1 << pageBits]connectionSet // made as they are needed
	last  *connection                                              // the next line is most often about the same
}

// A connectionSet holds the connections of one hash, the most recent first.
type connectionSet [4]connection

const setBits, pageBits = 12, 6

type connection struct {
	key  connectionKey
	port uint16 // 0 until a line has shown it
	connectionState
}

type connectionKey struct {
	addr netip.Addr
	id   uint32
}

type connectionState struct {
	named    bool // it has asked for a user
	counted  bool // a failure has been reported for it
	ahead    bool // that failure stands for an attempt whose line is still to come
	prompted bool // that attempt was an answer to keyboard-interactive
	outage   bool // the server could not check its last answer
	loggedIn bool
	lead     int8 // how many more attempts one kind of line has reported than the other
}

// find returns the connection from addr that id stands for, a new one if it is unknown. The id is whatever
// the program's lines have to tell connections apart, such as a process id. The result is valid until the
// next call.
func (t *connections) find(addr netip.Addr, id uint32) *connection {
	if key := (connectionKey{addr, id}); t.last == nil || t.last.key != key {
		t.last = t.lookUp(key)
	}
	return t.last
}

func (t *connections) lookUp(key connectionKey) *connection {
	const scatter = 0x9e3779b97f4a7c15 // Fibonacci hashing
	raw := key.addr.As16()
	start := (binary.BigEndian.Uint64(raw[:8])*scatter ^ binary.BigEndian.Uint64(raw[8:])) * scatter >> (64 - setBits)
	// An address's next connection mostly has the next id, and so a place that is already in the cache.
	hash := (start + uint64(key.id)) % (1 << setBits)
	page := &t.pages[hash>>pageBits]
	if *page == nil {
		*page = new([1 << pageBits]connectionSet)
	}
	set := &(*page)[hash%(1<<pageBits)]
	if set[0].key != key {
		found, i := connection{key: key}, 1
		for i < len(set)-1 && set[i].key != key {
			i++
		}
		if set[i].key == key {
			found = set[i]
		}
		copy(set[1:], set[:i])
		set[0] = found
	}
	return &set[0]
}

// reset makes way for the next connection with the same id.
func (c *connection) reset() { c.connectionState = connectionState{} }

// once returns found if no failure has been reported for the connection yet.
func (c *connection) once(found outcome) outcome {
	if c.counted {
		return nothing
	}
	c.counted = true
	return found
}

// attempt returns found, less the attempt that an earlier line may have been counted for.
func (c *connection) attempt(m *message, found outcome) outcome {
	if c.ahead {
		m.times--
	}
	c.counted, c.ahead = true, false
	if m.times == 0 {
		return nothing
	}
	return found
}

// either counts an attempt once when two kinds of line may report it, in any order or one alone. It
// returns found if this line's kind, +1 or -1, has now reported more attempts than the other.
func (c *connection) either(m *message, kind int, found outcome) outcome {
	const maxLead = 100
	lead := int(c.lead)*kind + m.times
	c.lead = int8(min(lead, maxLead) * kind)
	if lead <= 0 {
		return nothing
	}
	m.times = min(m.times, lead)
	return found
}

// everyOther is for a line that the program writes twice. It returns found for the first of each two.
func (t *connections) everyOther(m *message, pid int, found outcome) outcome {
	if !m.addr.IsValid() {
		return found
	}
	c := t.find(m.addr, crc32.ChecksumIEEE(m.text)+uint32(pid))
	if c.ahead {
		m.times--
	}
	c.ahead = m.times%2 == 1
	m.times = (m.times + 1) / 2
	if m.times == 0 {
		return nothing
	}
	return found
}
