package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"autoban/internal/cli/view"
	"autoban/internal/core/bans"
	"autoban/internal/modules"
)

func (a *app) feedCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "feed",
		Short: "List and update the subscribed block and allow lists",
		Long:  "List and update the lists that the [feed.NAME] sections subscribe to.",
		Example: `  autoban feed list
  autoban feed update voipbl`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return bans.Mistakef("say list or update") },
	}
	update := &cobra.Command{Use: "update [NAME...]", Short: "Fetch feeds now, and exit with 1 if that fails; no daemon is needed"}
	force := update.Flags().Bool("force", false, "take a list even if it has shrunk to under a tenth, or to one record")
	update.RunE = func(cmd *cobra.Command, names []string) error { return a.updateFeeds(cmd, names, *force) }
	for _, sub := range []*cobra.Command{
		{Use: "list", Short: "Show each feed's size, age and drops", Args: cobra.NoArgs, RunE: a.listFeeds},
		update,
	} {
		a.jsonFlag(sub)
		cmd.AddCommand(sub)
	}
	return cmd
}

func (a *app) listFeeds(*cobra.Command, []string) error {
	c, err := a.configInForce()
	if err != nil {
		return err
	}
	return a.printFeeds(c, modules.All[*modules.Feed](c))
}

func (a *app) updateFeeds(cmd *cobra.Command, names []string, force bool) error {
	c, err := a.configInForce()
	if err != nil {
		return err
	}
	feeds, err := c.FindFeeds(names...)
	if err != nil {
		return err
	}
	var faults []error
	for _, f := range feeds {
		if err := c.UpdateFeed(cmd.Context(), f, force, logger()); err != nil {
			faults = append(faults, fmt.Errorf("feed.%s: %w", f.Name, err))
		}
	}
	return errors.Join(append(faults, a.printFeeds(c, feeds))...)
}

func (a *app) printFeeds(c *modules.Config, feeds []*modules.Feed) error {
	rows, err := c.DescribeFeeds(feeds)
	if err != nil {
		return err
	} else if a.json {
		return printJSON(map[string][]modules.FeedStatus{"feeds": rows})
	}
	var text strings.Builder
	err = view.Feeds(&text, rows, time.Now())
	if c.DryRun {
		fmt.Fprintln(&text, view.DryRunNotice)
	}
	fmt.Print(printable(text.String()))
	return err
}
