package asban

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	"go4.org/netipx"

	"autoban/internal/base/reserved"
	"autoban/nftstate"
)

// The widest prefixes that are believed.
const (
	widest4 = 8
	widest6 = 16
)

func blockable(net netip.Prefix) bool {
	return !widerThan(net, widest4, widest6) && !slices.ContainsFunc(reserved.All, net.Overlaps)
}

func widerThan(net netip.Prefix, bits4, bits6 int) bool {
	if net.Addr().Is6() {
		return net.Bits() < bits6
	}
	return net.Bits() < bits4
}

// A space is a set of addresses. The zero value is empty.
type space struct{ set netipx.IPSet }

func build(fill func(*netipx.IPSetBuilder)) space {
	var b netipx.IPSetBuilder
	fill(&b)
	set, _ := b.IPSet() // It fails only on an invalid prefix, which covers nothing.
	return space{*set}
}

func spaceOf(nets ...netip.Prefix) space {
	return build(func(b *netipx.IPSetBuilder) {
		for _, net := range nets {
			b.AddPrefix(net)
		}
	})
}

func spaceOfRanges(ranges []netipx.IPRange) space {
	return build(func(b *netipx.IPSetBuilder) {
		for _, r := range ranges {
			b.AddRange(r)
		}
	})
}

func spaceOfElements(elements []nftstate.Element) space {
	return build(func(b *netipx.IPSetBuilder) {
		for _, e := range elements {
			b.AddPrefix(e.Net)
		}
	})
}

func union(spaces ...space) space {
	return build(func(b *netipx.IPSetBuilder) {
		for _, s := range spaces {
			b.AddSet(&s.set)
		}
	})
}

func (s space) without(other space) space {
	if other.empty() {
		return s
	}
	return build(func(b *netipx.IPSetBuilder) {
		b.AddSet(&s.set)
		b.RemoveSet(&other.set)
	})
}

func (s space) within(other space) space { return s.without(s.without(other)) }

func (s space) empty() bool { return s.set.Equal(&netipx.IPSet{}) }

// A Size measures address space.
type Size struct {
	Prefixes int    `json:"prefixes"` // after merging
	IPv4     uint64 `json:"ipv4_addresses"`
	IPv6     uint64 `json:"ipv6_networks"` // of size /64
}

func (s space) size() Size {
	size := Size{Prefixes: len(s.set.Prefixes())}
	for _, r := range s.set.Ranges() {
		from, to := r.From().As16(), r.To().As16()
		if order := binary.BigEndian; r.From().Is4() {
			size.IPv4 += order.Uint64(to[8:]) - order.Uint64(from[8:]) + 1
		} else {
			size.IPv6 += min(order.Uint64(to[:8])-order.Uint64(from[:8]), math.MaxUint64-1) + 1
		}
	}
	return size
}
