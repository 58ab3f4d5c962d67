package reserved

import "net/netip"

// A Carrier is IPv6 space whose addresses stand for IPv4 clients, so that a /64 there is not one client.
type Carrier struct {
	Name string
	Nets []netip.Prefix // each ends at a whole byte, which is the fastest for the kernel to match
	Bits int            // the size of one client
}

// Carriers must not be changed.
var Carriers = []Carrier{
	// NAT64's 64:ff9b::/96 and 64:ff9b:1::/48 with the unassigned space around them, and Teredo.
	{"translated", parse("64:ff9b::/32", "2001::/32"), 128},
	{"sixtofour", parse("2002::/16"), 48},
}

// ClientBits returns the size of one IPv4 client around an address of a carrier, and 0 for any other address.
func ClientBits(addr netip.Addr) int {
	for _, c := range Carriers {
		for _, net := range c.Nets {
			if net.Contains(addr) {
				return c.Bits
			}
		}
	}
	return 0
}
