package bans

import (
	"net/netip"
	"slices"

	"go4.org/netipx"

	"autoban/nftstate"
)

func setOf(nets, but []netip.Prefix) *netipx.IPSet {
	var b netipx.IPSetBuilder
	for _, net := range nets {
		b.AddPrefix(net)
	}
	for _, net := range but {
		b.RemovePrefix(net)
	}
	set, _ := b.IPSet() // It fails only on an invalid prefix, which covers nothing.
	return set
}

func without(nets, but []netip.Prefix) []netip.Prefix { return setOf(nets, but).Prefixes() }

// Overlap reports whether two lists of networks have an address in common.
func Overlap(a, b []netip.Prefix) bool { return setOf(a, nil).Overlaps(setOf(b, nil)) }

// Networks returns the members of a set, each once. Those of a set of networks are the fewest prefixes.
func (l Listing) Networks() []netip.Prefix {
	nets := make([]netip.Prefix, 0, len(l.Elements))
	for _, e := range l.Elements {
		if len(nets) == 0 || nets[len(nets)-1] != e.Net {
			nets = append(nets, e.Net)
		}
	}
	if l.Set.Role.HoldsNetworks() {
		return without(nets, nil)
	}
	return nets
}

// Banned returns the networks of the elements that are in the blacklist or a jail.
func Banned(elements []nftstate.Element) (nets []netip.Prefix) {
	for _, e := range elements {
		if IsBan(e) {
			nets = append(nets, e.Net)
		}
	}
	return nets
}

// Whitelisted returns the networks of the elements that are in the whitelist.
func Whitelisted(elements []nftstate.Element) (nets []netip.Prefix) {
	for _, e := range elements {
		if e.Set.Role == nftstate.Whitelist {
			nets = append(nets, e.Net)
		}
	}
	return nets
}

// IsBan reports whether an element is in the blacklist or a jail.
func IsBan(e nftstate.Element) bool {
	return e.Set.Role == nftstate.Jail || e.Set.Role == nftstate.Blacklist
}

// Bans reports whether an element would drop an address.
func Bans(e nftstate.Element, addr netip.Addr) bool { return IsBan(e) && e.Net.Contains(addr) }

// Everything returns the networks that cover all addresses.
func Everything() []netip.Prefix {
	return []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
}

func intersection(a, b []netip.Prefix) *netipx.IPSet {
	var both netipx.IPSetBuilder
	both.AddSet(setOf(a, nil))
	both.Intersect(setOf(b, nil))
	set, _ := both.IPSet() // It fails only on an invalid prefix.
	return set
}

// overlaps is quick for many ranges, which must be sorted and apart.
func overlaps(ranges []netipx.IPRange, net netip.Prefix) bool {
	i, _ := slices.BinarySearchFunc(ranges, net.Addr(), func(r netipx.IPRange, addr netip.Addr) int { return r.To().Compare(addr) })
	return i < len(ranges) && ranges[i].Overlaps(netipx.RangeOfPrefix(net))
}
