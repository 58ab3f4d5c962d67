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
		RunE: func(*cobra.Command, []string) error {
			c, err := modules.Load(a.configPath)
			if c == nil { // A bad edit to the file does not make the running daemon ill.
				return err
			} else if err := control.Health(c.Table); err != nil {
				return err
			}
			fmt.Println("ok")
			return nil
		},
	}
}
