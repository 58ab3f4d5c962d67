package spared

import (
	"net/netip"
	"slices"
)

// notPublic are the networks that no stranger comes from. Some lists have them for the sake of border routers.
var notPublic = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), // a DHCP client has no address yet
	netip.MustParsePrefix("10.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"), // carriers' NAT, and some VPNs
	netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("172.16.0.0/12"),
	netip.MustParsePrefix("192.168.0.0/16"),
	netip.MustParsePrefix("224.0.0.0/3"), // multicast, reserved and broadcast
	netip.MustParsePrefix("::/127"),
	netip.MustParsePrefix("fc00::/7"),
	netip.MustParsePrefix("fe80::/10"),
	netip.MustParsePrefix("ff00::/8"),
}

// FromFeeds returns what no block feed may cover: private and local networks, gateways, resolvers and peers.
func (l *List) FromFeeds() []netip.Prefix {
	host := l.current.Load()
	nets := slices.Concat(notPublic, host.local, l.Networks())
	for _, addr := range host.gateways {
		nets = append(nets, Gateway.At(addr).Net)
	}
	return nets
}

// Changed returns a channel that is closed when the list may have changed.
func (l *List) Changed() <-chan struct{} { return l.changed.Next() }
