package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"autoban/internal/base/control"
	"autoban/internal/modules"
)

func (a *app) healthCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "health",
		Short: "Succeed if the daemon is running and deciding, with its tables in place",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			c, err := modules.Load(a.configPath)
			if c == nil { // Neither a bad edit to the file nor its loss makes the running daemon ill.
				c = modules.InForce(cmd.Context(), a.configPath)
				if !c.Served {
					return err
				}
			}
			if err := control.Health(c.DaemonTable(cmd.Context())); err != nil {
				return err
			}
			fmt.Println("ok")
			return nil
		},
	}
}
