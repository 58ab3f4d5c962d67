package bans

import (
	"net/netip"
	"slices"

	"autoban/internal/base/hostname"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// WhitelistNames returns the host names on the whitelist by their last addresses.
func WhitelistNames(c *policies.Settings) map[netip.Addr][]string {
	hosts := map[netip.Addr][]string{}
	cache, _ := hostname.OpenCache(c.Spared().CacheFile) // The daemon warns of a damaged one.
	for _, name := range c.WhitelistNames {
		for _, addr := range cache.Addrs(name) {
			hosts[addr] = append(hosts[addr], name.Host)
		}
	}
	return hosts
}

// nameElements gives an element that stems from a host name that name as its reason. The kernel knows only that
// it is the configuration's, and joins neighbours into one element.
func (r Reader) nameElements(elements []nftstate.Element) {
	hosts := WhitelistNames(r.Settings)
	for i, e := range elements {
		if e.Set.Role != nftstate.Whitelist || e.Comment != nftstate.ByConfig || slices.Contains(r.Settings.Whitelist, e.Net) {
			continue
		}
		if names := hosts[e.Net.Addr()]; len(names) > 0 {
			elements[i].Comment = nftstate.Note{Source: nftstate.ByConfig, Reason: names[0]}.String()
		}
	}
}
