package bans

import (
	"net/netip"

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
		if Bans(e, e.Net.Addr()) {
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

// Bans reports whether an element would drop an address.
func Bans(e nftstate.Element, addr netip.Addr) bool {
	return (e.Set.Role == nftstate.Jail || e.Set.Role == nftstate.Blacklist) && e.Net.Contains(addr)
}
