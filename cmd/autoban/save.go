package main

import (
	"os"

	"github.com/spf13/cobra"

	"autoban/internal/cli/edit"
	"autoban/internal/core/bans"
	"autoban/internal/core/state"
	"autoban/nftstate"
)

func (a *app) saveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "save [FILE]",
		Short: "Write the sets to the state file, or to FILE (- is standard output)",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withSession(func(s *edit.Session) error {
				if len(args) == 0 || state.SameFile(args[0], s.Config.StateFile) {
					return s.WhileLive(cmd.Context(), s.Save)
				}
				snapshot, err := edit.Get(cmd.Context(), s, func(r bans.Reader) (nftstate.Snapshot, error) { return r.Table.Snapshot() })
				if err != nil {
					return err
				} else if args[0] == "-" || args[0] == "/dev/stdout" {
					return s.Config.Ruleset().WriteSnapshot(os.Stdout, snapshot)
				}
				return state.Export(args[0], s.Settings(), snapshot)
			})
		},
	}
}
