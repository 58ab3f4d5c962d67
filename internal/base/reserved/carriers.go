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

// embeddings are the prefixes that an IPv4 address follows directly: NAT64's well-known one, and 6to4's.
var embeddings = parse("64:ff9b::/96", "2002::/16")

// IPv4Of returns the IPv4 network that an IPv6 one stands for, if there is one.
func IPv4Of(net netip.Prefix) (netip.Prefix, bool) {
	for _, e := range embeddings {
		if net.Bits() >= e.Bits() && e.Contains(net.Addr()) {
			bytes := net.Addr().As16()
			return netip.PrefixFrom(netip.AddrFrom4([4]byte(bytes[e.Bits()/8:])), min(net.Bits()-e.Bits(), 32)), true
		}
	}
	return netip.Prefix{}, false
}

// WithEmbedded appends to some networks the IPv6 ones that stand for them.
func WithEmbedded(nets []netip.Prefix) []netip.Prefix {
	for _, net := range nets {
		if !net.Addr().Is4() {
			continue
		}
		for _, e := range embeddings {
			bytes := e.Addr().As16()
			copy(bytes[e.Bits()/8:], net.Addr().AsSlice())
			nets = append(nets, netip.PrefixFrom(netip.AddrFrom16(bytes), e.Bits()+net.Bits()))
		}
	}
	return nets
}
