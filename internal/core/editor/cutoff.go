package editor

import (
	"errors"

	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// CutOff returns this host's gateways and resolvers that the blacklist drops now.
func CutOff(table *nftstate.Table) (lost []spared.Essential, err error) {
	essentials, err := spared.Essentials()
	if err != nil {
		return nil, err
	}
	for _, e := range essentials {
		banned, errBanned := table.Covering(nftstate.Set{Role: nftstate.Blacklist}, e.Net.Addr())
		allowed, errAllowed := table.Covering(nftstate.Set{Role: nftstate.Whitelist}, e.Net.Addr())
		if err := errors.Join(errBanned, errAllowed); err != nil {
			return nil, err
		}
		if e.Net.IsSingleIP() && banned.Exists() && !allowed.Exists() {
			lost = append(lost, e)
		}
	}
	return lost, nil
}
