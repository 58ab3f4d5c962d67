package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"autoban/internal/base/control"
	"autoban/internal/cli/edit"
	"autoban/internal/core/bans"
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
			return a.withSession(func(s *edit.Session) error {
				if len(args) > 0 {
					if err := restoreFile(cmd.Context(), s, args[0], force); err != nil {
						return err
					}
				}
				if control.Running(s.Config.Table) {
					return s.AwaitWhole(cmd.Context()) // The rules are the daemon's to keep.
				}
				defer s.Enforce(cmd.Context(), false)
				if err := s.Reinstate(cmd.Context()); err != nil {
					return err
				}
				return s.Config.RestoreFeeds(cmd.Context(), logger())
			})
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, forceUsage)
	return cmd
}

func restoreFile(ctx context.Context, s *edit.Session, name string, force bool) error {
	f, err := openInput(name)
	if err != nil {
		return err
	}
	defer f.Close()
	elements, err := state.Import(f, s.Settings())
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if err := s.GuardRestore(ctx, elements, force); err != nil {
		return err
	}
	_, err = s.Change(ctx, bans.Change{Op: bans.Restore, Elements: elements})
	return err
}
