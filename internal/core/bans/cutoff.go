package bans

import (
	"errors"
	"net/netip"
	"slices"

	"go4.org/netipx"

	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// CutOff returns this host's gateways, resolvers and whole local networks that the blacklist drops now.
func CutOff(table *nftstate.Table) (lost []spared.Essential, err error) {
	essentials, err := spared.Essentials()
	if err != nil {
		return nil, err
	}
	for _, e := range essentials {
		banned, errBanned := covers(table, nftstate.Blacklist, e.Net)
		allowed, errAllowed := covers(table, nftstate.Whitelist, e.Net)
		if err := errors.Join(errBanned, errAllowed); err != nil {
			return nil, err
		}
		if banned && !allowed && !slices.Contains(lost, e) {
			lost = append(lost, e)
		}
	}
	return lost, nil
}

// covers reports whether a list holds all of a network. It looks entries up, since the list may be long.
func covers(table *nftstate.Table, list nftstate.Role, net netip.Prefix) (bool, error) {
	for addr := net.Addr(); net.Contains(addr); {
		e, err := table.Covering(nftstate.Set{Role: list}, addr)
		if !e.Exists() {
			return false, err
		}
		addr = netipx.PrefixLastIP(e.Net).Next()
	}
	return true, nil
}
