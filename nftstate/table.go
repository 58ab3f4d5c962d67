package nftstate

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// A Table is a connection to autoban's pair of tables in the network namespace where it was opened.
// It is not safe for concurrent use: open one for each goroutine.
type Table struct {
	ruleset  Ruleset
	socket   *socket
	places   map[placeName]*place
	memo     memo
	forkPort uint32 // 0 if there is no fork

	liveGeneration shortGeneration // at which the tables are known to be live
	sawOthers      bool

	observer func([]Edit)
	edits    []Edit // kept for its memory
}

type placeName struct {
	set    Set
	family family
}

// Open connects to the kernel. It changes nothing there: see Install.
func Open(ruleset Ruleset) (*Table, error) {
	s, err := dial()
	if err != nil {
		return nil, err
	}
	t := &Table{ruleset: ruleset.withDefaults(), socket: s, places: map[placeName]*place{}}
	if _, err := t.generation(); err != nil {
		_ = t.Close()
		return nil, err
	}
	return t, nil
}

// With returns a view of the same connection under another ruleset. It has no observer, and must not be closed.
func (t *Table) With(ruleset Ruleset) *Table {
	return &Table{ruleset: ruleset.withDefaults(), socket: t.socket, places: map[placeName]*place{}}
}

// Fork opens a second connection, of which t's later monitors hear as little as of t.
func (t *Table) Fork() (*Table, error) {
	fork, err := Open(t.ruleset)
	if err == nil {
		t.forkPort = fork.socket.port
	}
	return fork, err
}

// Close ends the connection, and leaves sets and rules as they are.
func (t *Table) Close() error { return t.socket.close() }

// Source returns the network that stands for addr in a set: for most, an IPv4 address or an IPv6 /64.
func (t *Table) Source(set Set, addr netip.Addr) netip.Prefix { return t.ruleset.Source(set, addr) }

func (t *Table) place(set Set, f family) *place {
	p := t.places[placeName{set, f}]
	if p == nil {
		p = t.ruleset.place(set, f)
		t.places[placeName{set, f}] = p
	}
	return p
}

func (t *Table) placeOf(k Key) *place { return t.place(k.Set, familyOf(k.Net)) }

// generation counts the commits made in this network namespace by anyone.
func (t *Table) generation() (n uint64, err error) {
	out := &t.socket.out
	out.closeMessage(out.openMessage(nftMessage(unix.NFT_MSG_GETGEN), 0, 0, unix.NFPROTO_UNSPEC))
	err = t.socket.query(func(m message) { n = number(attribute(m.attributes(), unix.NFTA_GEN_ID)) })
	return n, err
}

// An Identity changes when either table is deleted, even if another takes its place.
type Identity [len(families)]uint64

// Identity returns that of the tables now in the kernel.
func (t *Table) Identity() (id Identity, err error) {
	for i, f := range families {
		id[i], _, err = t.tableInfo(f)
		if err != nil && !errors.Is(err, ErrMissing) {
			return id, err
		}
	}
	return id, nil
}

const (
	tableHandleAttribute = 4 // NFTA_TABLE_HANDLE
	tableOwnerFlag       = 2 // NFT_TABLE_F_OWNER
)

func (t *Table) tableInfo(f family) (handle, flags uint64, err error) {
	out := &t.socket.out
	msg := out.openMessage(nftMessage(unix.NFT_MSG_GETTABLE), 0, 0, f)
	out.text(unix.NFTA_TABLE_NAME, t.ruleset.Table)
	out.closeMessage(msg)
	err = t.socket.query(func(m message) {
		handle = number(attribute(m.attributes(), tableHandleAttribute))
		flags = number(attribute(m.attributes(), unix.NFTA_TABLE_FLAGS))
	})
	return handle, flags, missing(err)
}

// A shape is how the kernel describes a set.
type shape struct{ flags, keyType, keyLen uint64 }

func (s shape) has(flag uint64) bool { return s.flags&flag != 0 }

// shapes describes every set in a table, by name.
func (t *Table) shapes(f family, table string) (map[string]shape, error) {
	out := &t.socket.out
	msg := out.openMessage(nftMessage(unix.NFT_MSG_GETSET), unix.NLM_F_DUMP, 0, f)
	out.text(unix.NFTA_SET_TABLE, table)
	out.closeMessage(msg)
	shapes := map[string]shape{}
	err := t.socket.query(func(m message) {
		get := func(kind uint16) []byte { return attribute(m.attributes(), kind) }
		shapes[text(get(unix.NFTA_SET_NAME))] = shape{
			number(get(unix.NFTA_SET_FLAGS)), number(get(unix.NFTA_SET_KEY_TYPE)), number(get(unix.NFTA_SET_KEY_LEN)),
		}
	})
	return shapes, missing(err)
}

// Sets lists the sets in the kernel, in order. They include those of policies that the Ruleset lacks.
func (t *Table) Sets() ([]Set, error) {
	var sets []Set
	for _, f := range families {
		shapes, err := t.shapes(f, t.ruleset.Table)
		if err != nil {
			return nil, fmt.Errorf("list the sets of %s %s: %w", f, t.ruleset.Table, err)
		}
		for name, shape := range shapes {
			if set, ok := ParseSet(name); ok && t.place(set, f).fits(shape) {
				sets = append(sets, set)
			}
		}
	}
	slices.SortFunc(sets, Set.Compare)
	return slices.Compact(sets), nil
}

func (p *place) fits(s shape) bool {
	return s.keyLen == uint64(p.keyLen()) &&
		s.has(unix.NFT_SET_INTERVAL) == p.intervals && s.has(unix.NFT_SET_TIMEOUT) == p.timeouts
}

func missing(err error) error {
	if errors.Is(err, unix.ENOENT) {
		return ErrMissing
	}
	return err
}
