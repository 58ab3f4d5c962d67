package fleet

import (
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"autoban/internal/base/safefile"
	"autoban/internal/base/stored"
)

const (
	// maxObeyed is enough for a node to find its place in the orders after a failover has lost the last few.
	maxObeyed = 32
	// maxLines is how many of its own lines the memory lets the file have.
	maxLines = 4096
)

// A memory holds which orders are done, and how the node was set up. It shares its file with the pardons, and has these lines:
//
//	obeyed ORDER-ID
//	setup NODE IPV6PREFIX POLICY,POLICY
//	renamed FORMER-NAME UNIX-MILLISECONDS
//	retired FORMER-NAME
type memory struct {
	file safefile.Log

	mu          sync.Mutex // guards the fields below
	lines       int        // its own in the file
	obeyed      []string
	setup       setup
	formerNames map[string]time.Time
}

func newMemory(c *Settings) *memory {
	return &memory{file: safefile.Log{Path: c.Beside(stored.Fleet)}, formerNames: map[string]time.Time{}}
}

// actsOnFleet reports whether this node acts on what other nodes know, rather than only writing to Redis.
func actsOnFleet(r *Redis) bool { return r != nil && (r.Enforce || r.FleetCount > 0) }

// obey notes that an order is done, and returns the line to append.
func (m *memory) obey(id string) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.obeyLocked(id)
	return obeyedLine(id)
}

func obeyedLine(id string) string { return "obeyed " + id + "\n" }

func (m *memory) obeyLocked(id string) {
	m.obeyed = append(slices.DeleteFunc(m.obeyed, func(old string) bool { return old == id }), id)
	m.obeyed = m.obeyed[max(len(m.obeyed)-maxObeyed, 0):]
}

func (m *memory) hasObeyed(id string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Contains(m.obeyed, id)
}

// append adds lines to the file, and shortens it when it has grown long.
func (m *memory) append(lines ...string) error {
	if len(lines) == 0 {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, err := m.file.Append([]byte(strings.Join(lines, "")), true); err != nil {
		return err
	}
	m.lines += len(lines)
	if m.lines <= maxLines {
		return nil
	}
	return m.file.Rewrite(func() (text []byte, err error) {
		scratch := memory{formerNames: map[string]time.Time{}}
		err = m.file.Read(func(line string) {
			if !scratch.readLocked(line) {
				text = append(text, line...)
			}
		})
		own := m.linesLocked()
		m.lines = len(own)
		return append(text, strings.Join(own, "")...), err
	})
}

func (m *memory) linesLocked() (lines []string) {
	for _, id := range m.obeyed {
		lines = append(lines, obeyedLine(id))
	}
	for name, at := range m.formerNames {
		lines = append(lines, renamedLine(name, at))
	}
	if m.setup.node != "" {
		lines = append(lines, m.setup.line())
	}
	return lines
}

func (m *memory) load() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.file.Read(func(line string) {
		if m.readLocked(line) {
			m.lines++
		}
	})
}

// readLocked reports whether a line is the memory's. The others are pardons, or a later release's.
func (m *memory) readLocked(line string) bool {
	switch words := strings.Fields(line); {
	case len(words) >= 2 && words[0] == "obeyed":
		m.obeyLocked(words[1])
	case len(words) >= 4 && words[0] == "setup":
		if bits, err := strconv.Atoi(words[2]); err == nil {
			m.setup = setup{words[1], bits, strings.Split(words[3], ",")}
		}
	case len(words) >= 3 && words[0] == "renamed":
		if millis, err := strconv.ParseInt(words[2], 10, 44); err == nil {
			m.formerNames[words[1]] = time.UnixMilli(millis)
		}
	case len(words) >= 2 && words[0] == "retired":
		delete(m.formerNames, words[1])
	default:
		return false
	}
	return true
}
