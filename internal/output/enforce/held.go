package enforce

import (
	"net/netip"
	"slices"
)

// A HeldBan is one that a ban_command has made, and that no unban_command has released.
type HeldBan struct {
	Enforcer string
	Net      netip.Prefix
	Stuck    bool // its release has failed
}

// Held reads from the ledgers the commands' bans on some networks. It needs no daemon.
func Held(ledgers string, nets []netip.Prefix) (held []HeldBan) {
	for _, target := range targetsIn(ledgers) {
		if target.Ban == "" {
			continue
		}
		_, bans := peekLedger(ledgers, target)
		for _, b := range bans {
			if slices.ContainsFunc(nets, b.Net.Overlaps) {
				held = append(held, HeldBan{target.String(), b.Net, b.Stuck})
			}
		}
	}
	slices.SortStableFunc(held, func(a, b HeldBan) int { return a.Net.Compare(b.Net) })
	return held
}
