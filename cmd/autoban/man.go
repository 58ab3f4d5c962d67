package main

import (
	"github.com/spf13/cobra"

	"autoban/internal/cli/manpage"
)

func manCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man DIRECTORY",
		Short:  "Write the manual pages, for make install",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE:   func(cmd *cobra.Command, args []string) error { return manpage.WriteTree(args[0], cmd.Root()) },
	}
}
