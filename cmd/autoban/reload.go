package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"autoban/internal/base/control"
	"autoban/internal/modules"
	"autoban/nftstate"
)

func (a *app) reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Have the daemon load its configuration again",
		Long:  "Have the daemon load its configuration again. If it refuses the file, this says why and exits with 1, and the old one stays in force.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			c := modules.InForce(cmd.Context(), a.configPath)
			warnings, err := c.Reload(cmd.Context())
			if errors.Is(err, control.ErrNotRunning) && control.Running(c.Table) {
				// The kernel gives the clearer error to someone who lacks the right.
				return errors.Join(c.WithTable(func(*nftstate.Table) error { return nil }), errors.New("the daemon has not taken the request"))
			} else if err != nil {
				return err
			}
			if a.json {
				return printJSON(map[string][]string{"warnings": append([]string{}, warnings...)})
			}
			for _, warning := range warnings {
				note("warning: %s", warning)
			}
			fmt.Println("Reloaded.")
			return nil
		},
	}
	a.jsonFlag(cmd)
	return cmd
}
