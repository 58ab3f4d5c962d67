package spared

import (
	"net/netip"
	"slices"

	"go4.org/netipx"

	"autoban/internal/base/addrlist"
)

// A Kind says what an Essential is to this host.
type Kind string

// The kinds.
const (
	Gateway      Kind = "this host's gateway"
	Resolver     Kind = "this host's DNS resolver"
	LocalNetwork Kind = "the local network"
	Login        Kind = "your SSH login's address"
)

// An Essential is an address or a network that this host cannot do without.
type Essential struct {
	Kind Kind
	Net  netip.Prefix
}

func (e Essential) String() string { return string(e.Kind) + " " + addrlist.Format(e.Net) }

// At returns the Essential of this kind that is one address.
func (k Kind) At(addr netip.Addr) Essential {
	return Essential{k, netip.PrefixFrom(addr, addr.BitLen())}
}

// Essentials returns the default gateways, the resolvers and the networks of this host's interfaces.
// It leaves out what is reached by loopback, which no rule drops.
func Essentials() (all []Essential, err error) {
	var l List
	if err := l.readHost(); err != nil {
		return nil, err
	}
	for _, addr := range l.current.Load().gateways {
		all = append(all, Gateway.At(addr))
	}
	for _, addr := range readSurvey("").resolvers {
		if !l.IsOwn(addr) {
			all = append(all, Resolver.At(addr))
		}
	}
	for _, network := range l.current.Load().local {
		if !network.IsSingleIP() && !network.Addr().IsLoopback() {
			all = append(all, Essential{LocalNetwork, network})
		}
	}
	return all, nil
}

// IsOwn reports whether an address is one of this host's.
func (l *List) IsOwn(addr netip.Addr) bool {
	now := l.current.Load()
	return addr.IsLoopback() || now != nil && slices.Contains(now.own, addr)
}

// CutOff returns, each once, the essentials that lie wholly in banned networks and not wholly in whitelisted ones.
// To ban one neighbour on a local network is no harm.
func CutOff(essentials []Essential, banned, whitelisted []netip.Prefix) (lost []Essential) {
	for _, e := range essentials {
		if covers(banned, e.Net) && !covers(whitelisted, e.Net) && !slices.Contains(lost, e) {
			lost = append(lost, e)
		}
	}
	return lost
}

func covers(nets []netip.Prefix, part netip.Prefix) bool {
	var union netipx.IPSetBuilder
	for _, net := range nets {
		if net.Overlaps(part) {
			union.AddPrefix(net)
		}
	}
	set, _ := union.IPSet() // It fails only on an invalid prefix, which overlaps nothing.
	return set.ContainsPrefix(part)
}
