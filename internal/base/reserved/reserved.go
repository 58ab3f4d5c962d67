// Package reserved lists the address space that no stranger on the internet comes from.
package reserved

import (
	"net/netip"
	"slices"
)

// The kinds of reserved space. Callers must not change them.
var (
	// Loopback includes the unspecified addresses, which a DHCP client has at first.
	Loopback = parse("127.0.0.0/8", "0.0.0.0/32", "::/127")
	// Link is link-local and multicast space.
	Link = parse("169.254.0.0/16", "224.0.0.0/4", "fe80::/10", "ff00::/8")
	// Private includes carriers' NAT, which some VPNs use too, and what is not assigned.
	Private = parse("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "172.16.0.0/12", "192.168.0.0/16", "240.0.0.0/4",
		"::/8", "fc00::/7", "fec0::/10")

	All = slices.Concat(Loopback, Link, Private)
)

func parse(texts ...string) (nets []netip.Prefix) {
	for _, text := range texts {
		nets = append(nets, netip.MustParsePrefix(text))
	}
	return nets
}
