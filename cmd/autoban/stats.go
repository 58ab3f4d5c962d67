package main

import (
	"bytes"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	"github.com/spf13/cobra"

	"autoban/internal/cli/view"
	"autoban/internal/output/history"
)

func (a *app) statsCommand() *cobra.Command {
	var since, page string
	cmd := &cobra.Command{
		Use:     "stats",
		Short:   "Chart the bans over time, and name the top sources, networks, accounts and policies",
		Example: "  autoban stats --since 7d\n  autoban stats --html bans.html",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			start, err := parseSince(since)
			if err != nil {
				return err
			}
			store, err := a.openHistory()
			if err != nil {
				return err
			}
			debug.SetGCPercent(25) // The tallies hold no pointers, so collecting often costs little.
			stats, err := store.Stats(start, time.Now())
			switch {
			case err != nil:
				return unreadableHistory(err)
			case page != "":
				return writePage(page, stats)
			case a.json:
				return printJSON(stats)
			}
			return view.Stats(os.Stdout, stats)
		},
	}
	cmd.Flags().StringVar(&since, "since", "", sinceUsage)
	cmd.Flags().StringVar(&page, "html", "", "write one self-contained page to `FILE`; - is standard output")
	a.jsonFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("html", "json")
	return cmd
}

func writePage(name string, stats history.Stats) error {
	host, _ := os.Hostname() // The page does without.
	var page bytes.Buffer
	if err := view.StatsPage(&page, stats, host); err != nil {
		return err
	} else if name == "-" {
		_, err := page.WriteTo(os.Stdout)
		return err
	}
	// It names addresses and accounts, so it is for its maker to pass on.
	if err := os.WriteFile(name, page.Bytes(), 0o600); err != nil {
		return err
	}
	fmt.Printf("Wrote %s.\n", name)
	return nil
}
