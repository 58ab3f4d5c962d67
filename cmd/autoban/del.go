package main

import (
	"context"

	"github.com/spf13/cobra"

	"autoban/internal/cli/edit"
	"autoban/internal/core/bans"
)

func (a *app) delCommand() *cobra.Command {
	return a.editCommand(new(editFlags), &cobra.Command{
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

func (a *app) del(ctx context.Context, s *edit.Session, q bans.Request) (deleted int, err error) {
	result, err := s.Del(ctx, q)
	if err != nil || !a.json {
		return result.Removed, err
	}
	return result.Removed, printJSON(map[string]int{"deleted": result.Removed})
}
