package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"autoban/internal/base/plural"
	"autoban/internal/cli/status"
	"autoban/internal/cli/view"
)

func (a *app) statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Say whether autoban is working, and what to do if not",
		Long:  "Show the daemon, its sources, the counts of each policy and the other parts. It exits with 1 if anything is wrong.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			c, err := a.configEvenIfBroken()
			if err != nil {
				return err
			}
			s, err := status.Of(cmd.Context(), c)
			if err != nil {
				return err
			}
			if a.json {
				err = printJSON(s)
			} else {
				var text strings.Builder
				err = view.Status(&text, s, time.Now())
				fmt.Print(printable(text.String()))
			}
			if err == nil && !s.OK {
				err = fmt.Errorf("found %s", plural.Count(len(s.Problems), "problem"))
			}
			return err
		},
	}
	a.jsonFlag(cmd)
	return cmd
}
