package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"autoban/internal/cli/edit"
	"autoban/internal/core/bans"
)

func (a *app) addCommand() *cobra.Command {
	e := &editFlags{adds: true}
	cmd := a.editCommand(e, &cobra.Command{
		Use:     "add [SET... =] ADDRESS|SET...",
		Aliases: []string{"a"},
		Short:   "Add addresses to sets",
		Long: "Add addresses, networks, ranges or the members of other sets to the sets before the =, or else to the blacklist.\n" +
			"An entry lasts watchtime in watch, jailtime in jail, their sum in parole, and for ever in the two lists.",
		Example: `  autoban add 203.0.113.5
  autoban add whitelist = 192.0.2.0/24 2001:db8:600d::/48
  autoban add blacklist = jail --for 7d
  autoban add blacklist --file bad.txt
  autoban add asban = AS64496`,
	})
	e.addFlags(cmd)
	cmd.PreRunE = func(cmd *cobra.Command, args []string) error {
		left, right, _ := edit.SplitArgs(args)
		if len(left) == 1 && strings.EqualFold(left[0], "asban") {
			return a.guardGroups(cmd.Context(), e, right)
		}
		return nil
	}
	return cmd
}

// addFlags are those of every command that adds.
func (e *editFlags) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&e.time, "for", "", "let the entries last `TIME`, such as 2h or forever")
	cmd.Flags().StringVar(&e.note, "note", "", "keep `TEXT` with the entries, for why and show --json")
	cmd.Flags().BoolVar(&e.force, "force", false, forceUsage)
}

const forceUsage = "ban even your SSH login, or this host's gateway, resolver or local network"

func (a *app) add(ctx context.Context, s *edit.Session, q bans.Request, force bool) (added int, err error) {
	added, _, err = s.Add(ctx, q, force)
	if err != nil || !a.json {
		return added, err
	}
	return added, printJSON(map[string]int{"added": added})
}
