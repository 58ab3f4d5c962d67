package main

import (
	"os"

	"github.com/spf13/cobra"

	"autoban/internal/cli/edit"
	"autoban/internal/cli/view"
	"autoban/internal/core/bans"
)

var setNames = []string{"watch", "jail", "parole", "blacklist", "whitelist", bans.All}

func (a *app) listCommand() *cobra.Command {
	var policy string
	cmd := &cobra.Command{
		Use:       "list [SET...]",
		Aliases:   []string{"ls", "l"},
		Short:     "List the addresses in sets",
		ValidArgs: setNames,
		RunE: func(cmd *cobra.Command, names []string) error {
			if len(names) == 0 {
				names = []string{bans.All}
			}
			return a.withSession(func(s *edit.Session) error {
				listings, err := edit.Get(cmd.Context(), s, func(r bans.Reader) ([]bans.Listing, error) { return r.List(names, policy) })
				if err != nil {
					return err
				} else if !a.json {
					return view.List(os.Stdout, listings)
				}
				members := map[string][]string{}
				for _, l := range listings {
					members[l.Set.String()] = view.Members(l)
				}
				return printJSON(members)
			})
		},
	}
	cmd.Flags().StringVarP(&policy, "policy", "p", "", "take watch, jail and parole to be those of policy `NAME`")
	a.jsonFlag(cmd)
	return cmd
}
