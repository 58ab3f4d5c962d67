package fleet

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"autoban/internal/base/safefile"
	"autoban/nftstate"
)

const (
	maxPardons = 32768
	// maxObeyed is enough for a node to find its place in the orders after a failover has lost the last few.
	maxObeyed = 32
)

// A pardonLog holds what the kernel cannot: what was deleted and when, so that nothing older brings it back,
// which orders are done, and how the node was set up.
// Its file is a log, to which the daemon and autoban del both append lines:
//
//	pardon UNIX-MILLISECONDS SET NETWORK
//	obeyed ORDER-ID
//	setup NODE IPV6PREFIX POLICY,POLICY
//	renamed FORMER-NAME UNIX-MILLISECONDS
//	retired FORMER-NAME
type pardonLog struct {
	path    string
	ruleset nftstate.Ruleset

	mu      sync.Mutex // guards the fields below, and this process's use of the file
	pardons map[pardon]time.Time
	obeyed  []string
	lines   int // in the file

	setup       setup
	formerNames map[string]time.Time
}

// A pardon is a deleted network. What other nodes held against it before the deletion no longer counts.
type pardon struct {
	set nftstate.Set // a watch or jail set that this node has, or has had
	net netip.Prefix
}

func newPardonLog(c *Settings) *pardonLog {
	return &pardonLog{path: c.Beside("fleet"), ruleset: c.Ruleset(), pardons: map[pardon]time.Time{}, formerNames: map[string]time.Time{}}
}

// actsOnFleet reports whether this node acts on what other nodes know, rather than only writing to Redis.
func actsOnFleet(r *Redis) bool { return r != nil && (r.Enforce || r.FleetCount > 0) }

// Pardon notes a local del, so that no catch-up undoes it even if the daemon is not running to see it.
// A node that has left the fleet, or does not enforce, may yet be told to.
func Pardon(c *Settings, sets []nftstate.Set, nets []netip.Prefix) error {
	m := newPardonLog(c)
	_, err := os.Stat(m.path)
	if err != nil && !actsOnFleet(c.Redis) {
		return nil
	}
	return m.append(m.pardon(sets, nets, time.Now()))
}

// pardon notes that networks were deleted from sets, and returns the lines to append to the file.
func (m *pardonLog) pardon(sets []nftstate.Set, nets []netip.Prefix, at time.Time) (lines []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, set := range sets {
		if set.Role != nftstate.Watch && set.Role != nftstate.Jail {
			continue
		}
		for _, net := range nets {
			if source := m.ruleset.Source(set, net.Addr()); source.Bits() < net.Bits() {
				net = source
			}
			m.addLocked(pardon{set, net}, at)
			lines = append(lines, pardon{set, net}.line(at))
		}
	}
	return lines
}

func (p pardon) line(at time.Time) string {
	return fmt.Sprintln("pardon", time.Now().Add(time.Until(at)).UnixMilli(), p.set, p.net) // by the clock as it is set now
}

func (m *pardonLog) addLocked(p pardon, at time.Time) {
	if at.After(m.pardons[p]) {
		m.pardons[p] = at
	}
	if len(m.pardons) <= maxPardons {
		return
	}
	// Drop the oldest quarter. A del of everything is dropped last, because it covers all the others.
	byWorth := slices.SortedFunc(maps.Keys(m.pardons), func(a, b pardon) int {
		return cmp.Or(min(b.net.Bits(), 1)-min(a.net.Bits(), 1), m.pardons[a].Compare(m.pardons[b]))
	})
	for _, p := range byWorth[:maxPardons/4] {
		delete(m.pardons, p)
	}
}

// voids reports whether a source was deleted from a set after a time.
func (m *pardonLog) voids(set nftstate.Set, source netip.Prefix, since time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	for bits := source.Bits(); bits >= 0 && len(m.pardons) > 0; bits-- {
		if at, ok := m.pardons[pardon{set, netip.PrefixFrom(source.Addr(), bits).Masked()}]; ok && at.After(since) {
			return true
		}
	}
	return false
}

// obey notes that an order is done, and returns the line to append.
func (m *pardonLog) obey(id string) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.obeyLocked(id)
	return obeyedLine(id)
}

func obeyedLine(id string) string { return "obeyed " + id + "\n" }

func (m *pardonLog) obeyLocked(id string) {
	m.obeyed = append(slices.DeleteFunc(m.obeyed, func(old string) bool { return old == id }), id)
	m.obeyed = m.obeyed[max(len(m.obeyed)-maxObeyed, 0):]
}

func (m *pardonLog) hasObeyed(id string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Contains(m.obeyed, id)
}

// append adds lines to the file, and shortens it when it has grown long.
func (m *pardonLog) append(lines []string) error {
	if len(lines) == 0 {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	f, err := os.OpenFile(m.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	_, err = f.WriteString(strings.Join(lines, ""))
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	m.lines += len(lines)
	if m.lines <= 2*maxPardons {
		return nil
	}
	return m.loadLocked()
}

// load takes in the file, which may have lines that autoban del has added.
func (m *pardonLog) load() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.loadLocked()
}

func (m *pardonLog) loadLocked() error {
	f, err := os.Open(m.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	if err := m.readLocked(f); err == nil && m.lines <= 2*maxPardons {
		return nil
	}
	var text strings.Builder
	for p, at := range m.pardons {
		text.WriteString(p.line(at))
	}
	for _, id := range m.obeyed {
		text.WriteString(obeyedLine(id))
	}
	for name, at := range m.formerNames {
		text.WriteString(renamedLine(name, at))
	}
	if m.setup.node != "" {
		text.WriteString(m.setup.line())
	}
	m.lines = strings.Count(text.String(), "\n")
	return safefile.Write(m.path, 0o644, []byte(text.String()))
}

// readLocked passes over lines that it cannot read: they are torn, or a later release's.
func (m *pardonLog) readLocked(r io.Reader) error {
	lines, now, unsaved := bufio.NewScanner(r), time.Now(), slices.Clone(m.obeyed)
	for m.lines = 0; lines.Scan(); m.lines++ {
		switch words := strings.Fields(lines.Text()); {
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
		case len(words) >= 4 && words[0] == "pardon":
			millis, errTime := strconv.ParseUint(words[1], 10, 43)
			set, ok := nftstate.ParseSet(words[2])
			if net, err := netip.ParsePrefix(words[3]); ok && errTime == nil && err == nil {
				m.addLocked(pardon{set, net}, now.Add(min(time.UnixMilli(int64(millis)).Sub(now), 0)))
			}
		}
	}
	for _, id := range unsaved { // The disk may have been full.
		m.obeyLocked(id)
	}
	return lines.Err()
}
