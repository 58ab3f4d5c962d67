package spared

import (
	"net/netip"
	"slices"

	"go4.org/netipx"

	"autoban/internal/base/addrlist"
)

// An Essential is an address or a network that this host cannot do without.
type Essential struct {
	Kind Kind // one of FromMistakes
	Net  netip.Prefix
}

func (e Essential) String() string {
	what := map[Kind]string{
		Gateway: "this host's gateway", Resolver: "this host's DNS resolver", LocalNetwork: "the local network", Login: "your SSH login's address",
	}
	return what[e.Kind] + " " + addrlist.Format(e.Net)
}

// Essentials returns each once. It leaves out what is reached by loopback, which no rule drops.
func (s *Snapshot) Essentials() (all []Essential) {
	for _, kind := range []Kind{Gateway, Resolver, LocalNetwork} {
		for _, net := range s.Networks(kind) {
			byLoopback := net.Addr().IsLoopback() || net.IsSingleIP() && s.IsOwn(net.Addr())
			if e := (Essential{kind, net}); !byLoopback && !slices.Contains(all, e) {
				all = append(all, e)
			}
		}
	}
	return all
}

// CutOff returns the essentials that lie wholly in banned networks and not wholly in whitelisted ones.
// To ban one neighbour on a local network is no harm.
func CutOff(essentials []Essential, banned, whitelisted []netip.Prefix) []Essential {
	return slices.DeleteFunc(slices.Clone(essentials), func(e Essential) bool { return !covers(banned, e.Net) || covers(whitelisted, e.Net) })
}

func covers(nets []netip.Prefix, part netip.Prefix) bool {
	var union netipx.IPSetBuilder
	for _, net := range nets {
		if net.Overlaps(part) {
			union.AddPrefix(net)
		}
	}
	return rangesOf(&union).cover(part)
}
