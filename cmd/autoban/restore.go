package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"autoban/internal/base/control"
	"autoban/internal/core/spared"
	"autoban/internal/core/state"
)

func (a *app) restoreCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:   "restore [FILE]",
		Short: "Bring the tables back from the state file, or add what FILE holds",
		Long: "With no FILE, bring the tables back from the state file if the kernel has none: live state wins.\n" +
			"With FILE (- is standard input), add its entries to the live ones, less the time since it was saved.",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withEditor(func(ed *configuredEditor) error {
				if len(args) > 0 {
					if err := restoreFile(ed, args[0], force); err != nil {
						return err
					}
				}
				if control.Running(ed.Config.Table) {
					return nil // The rules are the daemon's to keep.
				}
				defer enforce(ed)
				if err := ed.WhileLive(ed.Reinstate); err != nil {
					return err
				}
				return ed.whole.RestoreFeeds(cmd.Context(), logger())
			})
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, forceUsage)
	return cmd
}

func restoreFile(ed *configuredEditor, name string, force bool) error {
	f, err := openInput(name)
	if err != nil {
		return err
	}
	defer f.Close()
	elements, err := state.Import(f, ed.Config)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	var login []spared.Essential
	if addr, ok := loginAddr(); ok {
		login = append(login, spared.Login.At(addr))
	}
	return ed.change(func() error {
		if err := guardHost(ed, elements, force, login...); err != nil {
			return err
		}
		return ed.Table.Refill(elements)
	})
}
