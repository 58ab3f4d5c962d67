package main

import (
	"github.com/spf13/cobra"

	"autoban/nftstate"
)

func (a *app) allowCommand() *cobra.Command {
	return a.listingCommand(nftstate.Whitelist, &cobra.Command{
		Use:     "allow ADDRESS...",
		Short:   "Never drop addresses or networks, by putting them on the whitelist",
		Example: "  autoban allow 192.0.2.0/24 --note 'head office'\n  autoban allow 198.51.100.7 --for 1d",
	})
}
