package main

import (
	"slices"

	"github.com/spf13/cobra"

	"autoban/internal/fleet"
	"autoban/internal/roster"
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

func (a *app) del(r *roster.Roster, q roster.Request) error {
	sets, nets, err := r.Targets(q)
	if err != nil {
		return err
	}
	removed, err := r.Remove(sets, nets)
	if err != nil {
		return err
	}
	if err := fleet.Pardon(r.Config, sets, nets); err != nil {
		note("warning: the fleet may undo this when the daemon next starts: %v", err)
	}
	if slices.Contains(sets, nftstate.Set{Role: nftstate.Whitelist}) && roster.Overlap(nets, r.Config.CachedWhitelist()) {
		note("what the configuration whitelists stays on the whitelist")
	}
	if err := saveEdit(r); err != nil || !a.json {
		return err
	}
	return printJSON(map[string]int{"deleted": len(removed)})
}
