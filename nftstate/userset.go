package nftstate

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"autoban/internal/base/duration"
)

// A UserSetName names a set in the user's own firewall.
type UserSetName struct {
	family     family
	table, set string
}

// ParseUserSetName reads "family table set", such as "inet filter localban".
func ParseUserSetName(text string) (UserSetName, error) {
	if words := strings.Fields(text); len(words) == 3 {
		for f, name := range familyNames {
			if name == words[0] {
				return UserSetName{f, words[1], words[2]}, nil
			}
		}
	}
	return UserSetName{}, fmt.Errorf("%q names no set: write family, table and set, such as inet filter localban", text)
}

func (n UserSetName) String() string { return n.family.String() + " " + n.table + " " + n.set }

// A UserSet is a set of addresses in the user's own firewall, as it was defined when it was opened.
// Its methods ignore the Set in keys, and use the connection of the Table that opened it.
type UserSet struct {
	IPv6, Intervals, Timeouts bool

	table    *Table
	place    *place
	expiring bool // an element that names no timeout gets the set's
}

// UserSet opens a set that the user has made. It fails with ErrMissing if there is none.
func (t *Table) UserSet(name UserSetName) (*UserSet, error) {
	shapes, err := t.shapes(name.family, name.table)
	shape, ok := shapes[name.set]
	if err == nil && !ok {
		err = ErrMissing
	}
	if err != nil {
		return nil, fmt.Errorf("set %s: %w", name, err)
	}
	v6 := shape.keyType == uint64(nftables.TypeIP6Addr.GetNFTMagic())
	if !v6 && shape.keyType != uint64(nftables.TypeIPAddr.GetNFTMagic()) || shape.has(unix.NFT_SET_MAP|unix.NFT_SET_CONSTANT) {
		return nil, fmt.Errorf("set %s must have type ipv4_addr or ipv6_addr, and be neither a map nor constant", name)
	}
	p := userPlace(name, v6).reshaped(shape)
	expiring, err := t.hasDefaultTimeout(p)
	if err != nil {
		return nil, fmt.Errorf("set %s: %w", name, missing(err))
	}
	return &UserSet{v6, p.intervals, p.timeouts, t, p, expiring}, nil
}

func (t *Table) hasDefaultTimeout(p *place) (has bool, err error) {
	out := &t.socket.out
	msg := out.openMessage(nftMessage(unix.NFT_MSG_GETSET), 0, 0, p.family)
	out.text(unix.NFTA_SET_TABLE, p.table)
	out.text(unix.NFTA_SET_NAME, p.name)
	out.closeMessage(msg)
	err = t.socket.query(func(m message) { has = number(attribute(m.attributes(), unix.NFTA_SET_TIMEOUT)) != 0 })
	return has, err
}

// MonitorUserSet is Monitor for one of the user's sets, without autoban's own tables.
func (t *Table) MonitorUserSet(name UserSetName) (*Monitor, error) {
	m, err := t.Monitor(name)
	if err == nil {
		m.ruleset.Table = ""
	}
	return m, err
}

func userPlace(name UserSetName, v6 bool) *place {
	p := &place{family: name.family, table: name.table, name: name.set, v6: v6}
	p.bits = 8 * p.addrLen()
	return p
}

// Elements reads the whole set.
func (u *UserSet) Elements() ([]Element, error) { return u.table.elements(u.place) }

// Lookup is Table.Lookup for this set.
func (u *UserSet) Lookup(found []Element, keys ...Key) ([]Element, error) {
	return u.table.socket.lookup(found, keys, u.placeOf)
}

// Commit is Table.Commit for this set. A set without timeouts gets none, and one without intervals gets each
// key's first address. An interval that overlaps another is refused with ErrChanged.
// In a set with a timeout of its own, for ever is written as a hundred years.
func (u *UserSet) Commit(b *Batch) error {
	for i := range b.changes {
		if c := &b.changes[i]; u.expiring && c.Timeout == 0 {
			c.Timeout = duration.Max
		}
	}
	return u.table.socket.commit(b, u.placeOf)
}

func (u *UserSet) placeOf(Key) *place { return u.place }

// Claim is Table.Claim for this set, except that it never touches an element with another comment.
func (u *UserSet) Claim(comment string, nets []netip.Prefix) error {
	if !u.Intervals {
		return fmt.Errorf("set %s cannot hold networks: give it flags interval", u.place)
	}
	return u.table.rewrite(u.place, func(old []span) []span {
		others := slices.DeleteFunc(slices.Clone(old), func(s span) bool { return s.comment == comment })
		wanted := overlay(append(others, u.place.merged(nets, life{comment: comment})...))
		if u.expiring {
			outlastDefault(wanted, old, comment)
		}
		return wanted
	})
}

// outlastDefault gives the spans with a comment a hundred years. Those that have them already are left as they are.
func outlastDefault(wanted, old []span, comment string) {
	for i, s := range wanted {
		if s.comment != comment {
			continue
		}
		wanted[i].life = life{duration.Max, duration.Max, comment}
		at, found := slices.BinarySearchFunc(old, s.first, func(s span, addr netip.Addr) int { return s.first.Compare(addr) })
		if found && old[at].sameRange(s) && old[at].comment == comment && old[at].left > duration.Max/2 {
			wanted[i] = old[at]
		}
	}
}
