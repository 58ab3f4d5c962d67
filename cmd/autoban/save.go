package main

import (
	"os"

	"github.com/spf13/cobra"

	"autoban/internal/core/state"
)

func (a *app) saveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "save [FILE]",
		Short: "Write the sets to the state file, or to FILE (- is standard output)",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			return a.withEditor(func(ed *configuredEditor) error {
				if len(args) == 0 || state.SameFile(args[0], ed.Config.StateFile) {
					return ed.WhileLive(ed.Save)
				}
				snapshot, err := read(ed, ed.Table.Snapshot)
				if err != nil {
					return err
				} else if args[0] == "-" || args[0] == "/dev/stdout" {
					return ed.Config.Ruleset().WriteSnapshot(os.Stdout, snapshot)
				}
				return state.Export(args[0], ed.Config, snapshot)
			})
		},
	}
}
