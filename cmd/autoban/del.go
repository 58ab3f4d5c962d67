package main

import (
	"net/netip"
	"slices"

	"github.com/spf13/cobra"

	"autoban/internal/core/bans"
	"autoban/internal/output/fleet"
	"autoban/nftstate"
)

func (a *app) delCommand() *cobra.Command {
	return a.editCommand(new(edit), &cobra.Command{
		Use:     "del [SET... =] ADDRESS|SET...",
		Aliases: []string{"delete", "d"},
		Short:   "Delete addresses from sets",
		Long: "Delete addresses, networks, ranges or the members of other sets from the sets before the =, or else from all.\n" +
			"Deleting part of a network splits it.",
		Example: `  autoban del 203.0.113.5
  autoban del all = 198.51.100.0/24
  autoban del jail parole = all`,
	})
}

func (a *app) del(ed *configuredEditor, q bans.Request) (deleted int, err error) {
	removed, err := remove(ed, q)
	if err != nil || !a.json {
		return len(removed), err
	}
	return len(removed), printJSON(map[string]int{"deleted": len(removed)})
}

func remove(ed *configuredEditor, q bans.Request) (removed []nftstate.Element, err error) {
	var sets []nftstate.Set
	var nets []netip.Prefix
	if err := ed.WhileLive(func() (err error) { sets, nets, err = ed.Targets(q); return err }); err != nil {
		return nil, err
	}
	err = ed.change(func() error {
		gone, err := ed.Remove(sets, nets)
		if len(gone) > len(removed) { // A second attempt finds only what the recovery has brought back.
			removed = gone
		}
		if err != nil {
			return err
		} else if err := fleet.Pardon(ed.whole.Fleet(), sets, nets); err != nil {
			note("warning: the fleet may undo this when the daemon next starts: %v", err)
		}
		return nil
	})
	if slices.Contains(sets, nftstate.Set{Role: nftstate.Whitelist}) && bans.Overlap(nets, ed.Config.CachedWhitelist()) {
		note("what the configuration whitelists stays on the whitelist")
	}
	if slices.ContainsFunc(removed, func(e nftstate.Element) bool { return e.Set.Role == nftstate.Whitelist }) {
		lost, _ := bans.CutOff(ed.Table) // The deletion has been made, whatever this finds.
		for _, e := range lost {
			note("warning: the blacklist now drops %s", e)
		}
	}
	return removed, err
}
