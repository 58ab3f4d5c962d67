package editor

import (
	"net/netip"

	"autoban/nftstate"
)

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
