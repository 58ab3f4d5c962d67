package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"autoban/internal/base/plural"
	"autoban/internal/cli/view"
	"autoban/internal/core/bans"
	"autoban/nftstate"
)

func (a *app) showCommand() *cobra.Command {
	var policy string
	var follow, fleet bool
	cmd := &cobra.Command{
		Use:     "show",
		Aliases: []string{"s"},
		Short:   "Show who is watched, jailed and listed",
		Long:    "Show a row for each address. A cell gives the time left, or X for ever, and for watch the count too.",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if fleet {
				return a.showFleet(cmd.Context(), policy)
			}
			return a.withEditor(func(ed *configuredEditor) error {
				for _, doubt := range ed.whole.Doubts(cmd.Context()) {
					note("warning: %s See autoban status.", doubt)
				}
				if follow {
					return a.follow(cmd.Context(), ed, policy)
				}
				sets, err := read(ed, func() (shown, error) { return readShown(ed, policy) })
				if err != nil {
					return err
				}
				return a.show(os.Stdout, ed, policy, sets, view.Table{Colour: inColour()})
			})
		},
	}
	cmd.Flags().StringVarP(&policy, "policy", "p", "", "show only the sets of policy `NAME`")
	cmd.Flags().BoolVar(&follow, "follow", false, "keep the view up to date until interrupted")
	cmd.Flags().BoolVar(&fleet, "fleet", false, "show all nodes, from Redis")
	cmd.MarkFlagsMutuallyExclusive("follow", "fleet")
	a.jsonFlag(cmd)
	return cmd
}

// shown is what show reads from the kernel.
type shown struct {
	listings []bans.Listing
	blocked  int // networks in asban
}

func readShown(ed *configuredEditor, policy string) (shown, error) {
	listings, err := ed.List([]string{bans.All}, policy)
	if err != nil || policy != "" {
		return shown{listings: listings}, err
	}
	blocked, err := ed.Table.Elements(nftstate.Set{Role: nftstate.ASBan})
	return shown{listings, len(blocked)}, err
}

func (a *app) show(w io.Writer, ed *configuredEditor, policy string, sets shown, table view.Table) error {
	if a.json {
		return showJSON(sets.listings, sets.blocked, ed.Config.DryRun)
	}
	err := table.Write(w, sets.listings)
	if ed.Config.DryRun {
		fmt.Fprintln(w, view.DryRunNotice)
	}
	if sets.blocked > 0 {
		fmt.Fprintf(w, "asban: %s blocked; see autoban asban list\n", plural.Count(sets.blocked, "network"))
	}
	if policy == "" {
		names := ed.WhitelistNames()
		for _, addr := range slices.SortedFunc(maps.Keys(names), netip.Addr.Compare) {
			fmt.Fprintf(w, "whitelist: %s is %s\n", addr, strings.Join(names[addr], " and "))
		}
	}
	return err
}

func showJSON(listings []bans.Listing, blocked int, dryRun bool) error {
	report := struct {
		Entries []bans.Entry   `json:"entries"`
		Totals  map[string]int `json:"totals"`
		DryRun  bool           `json:"dry_run,omitempty"`
	}{[]bans.Entry{}, map[string]int{}, dryRun}
	now := time.Now()
	for _, l := range listings {
		report.Totals[l.Set.String()] = len(l.Elements)
		for _, e := range l.Elements {
			report.Entries = append(report.Entries, bans.EntryOf(e, now))
		}
	}
	if blocked > 0 {
		report.Totals[nftstate.ASBan.String()] = blocked
	}
	return printJSON(report)
}

// follow shows the sets each second, or less often where that would take over a tenth of a core.
func (a *app) follow(ctx context.Context, ed *configuredEditor, policy string) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	for previous := ""; ; {
		began, table, before := time.Now(), view.Table{Colour: inColour()}, "\n"
		if _, height, err := term.GetSize(int(os.Stdout.Fd())); err == nil {
			const clearScreen, otherLines = "\x1b[H\x1b[2J", 4
			before = clearScreen
			if height > otherLines {
				table.MaxRows = height - otherLines
			}
		} else if previous == "" {
			before = ""
		}
		var frame bytes.Buffer
		sets, err := readShown(ed, policy) // It recovers nothing, or it would undo a purge.
		if err == nil {
			err = a.show(&frame, ed, policy, sets, table)
		}
		if err != nil && !errors.Is(err, nftstate.ErrMissing) {
			return err
		} else if frame.String() != previous {
			previous = frame.String()
			fmt.Print(before + previous)
		}
		select {
		case <-time.After(max(time.Second, 10*time.Since(began))):
		case <-ctx.Done():
			return nil
		}
	}
}
