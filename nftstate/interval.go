package nftstate

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// Covering returns the element that holds an address, or the zero value if none does. Its cost does not grow with
// the set. The set's keys must have no port or account.
func (t *Table) Covering(set Set, addr netip.Addr) (Element, error) {
	key := Key{Set: set, Net: t.Source(set, addr)}
	p := t.placeOf(key)
	if !p.intervals {
		found, err := t.Lookup(nil, key)
		if err != nil {
			return Element{}, err
		}
		return found[0], nil
	}
	spans, err := t.spansNear(p, []span{{first: addr, last: addr}})
	for _, e := range p.prefixes(spans) {
		if e.Net.Contains(addr) {
			return e, nil
		}
	}
	return Element{}, err
}

// maxNear is the most ranges for which single lookups are tried.
const maxNear = 64

// spansNear returns at least those spans of a set that overlap some ranges. The kernel can look up the interval that
// holds one address, but not those that lie within a range. So unless each range is an address, or is inside one
// interval, the whole set is read.
func (t *Table) spansNear(p *place, ranges []span) ([]span, error) {
	if len(ranges) == 0 || len(ranges) > maxNear {
		return t.spans(p)
	}
	var near []span
	for _, r := range ranges {
		s, err := t.spanAt(p, r.first)
		switch {
		case err != nil:
			return nil, err
		case r.first != r.last && (!s.first.IsValid() || s.last.Less(r.last)):
			return t.spans(p)
		case s.first.IsValid():
			near = append(near, s)
		}
	}
	slices.SortFunc(near, func(a, b span) int { return a.first.Compare(b.first) })
	return slices.CompactFunc(near, span.sameRange), nil
}

// spanAt returns the zero span if none holds the address.
func (t *Table) spanAt(p *place, addr netip.Addr) (span, error) {
	start, err := t.startOf(p, addr)
	if err != nil || !start.addr.IsValid() {
		return span{}, err
	}
	// The kernel's own search for an end goes astray where intervals touch. So the last address is found bit by bit.
	last := make([]byte, p.addrLen())
	for i := range addr.BitLen() {
		last[i/8] |= 0x80 >> (i % 8)
		probe, _ := netip.AddrFromSlice(last)
		if !addr.Less(probe) {
			continue
		}
		other, err := t.startOf(p, probe)
		if err != nil {
			return span{}, err
		} else if other.addr != start.addr {
			last[i/8] &^= 0x80 >> (i % 8)
		}
	}
	end, _ := netip.AddrFromSlice(last)
	return span{start.addr, end, start.life}, nil
}

// startOf returns the first row of the interval that holds an address, or the zero row.
func (t *Table) startOf(p *place, addr netip.Addr) (start row, err error) {
	out := &t.socket.out
	msg, list := p.openElements(out, unix.NFT_MSG_GETSETELEM, 0, 0)
	p.encodeRow(out, row{addr: addr})
	out.closeElements(msg, list)
	if err := t.socket.send(); err != nil {
		return row{}, err
	}
	var refusal error
	err = t.socket.drain(func(m message) {
		if m.kind == unix.NLMSG_ERROR {
			refusal = m.err()
			return
		}
		for r := range p.rows(m) {
			start = r
		}
	})
	if errors.Is(refusal, unix.ENOENT) || start.end {
		return row{}, err
	}
	return start, cmp.Or(err, refusal)
}
