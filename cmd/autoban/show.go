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

	"autoban/internal/roster"
	"autoban/internal/view"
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
			return a.withRoster(func(r *roster.Roster) error {
				if follow {
					return a.follow(cmd.Context(), r, policy)
				}
				return a.show(os.Stdout, r, policy, view.Table{Colour: inColour()})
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

func (a *app) show(w io.Writer, r *roster.Roster, policy string, table view.Table) error {
	listings, err := r.List([]string{roster.All}, policy)
	if err != nil {
		return err
	}
	var blocked []nftstate.Element
	if policy == "" {
		if blocked, err = r.Table.Elements(nftstate.Set{Role: nftstate.ASBan}); err != nil {
			return err
		}
	}
	if a.json {
		return showJSON(listings, len(blocked))
	}
	if err = table.Write(w, listings); len(blocked) > 0 {
		fmt.Fprintf(w, "asban: %s blocked; see autoban asban list\n", view.Count(len(blocked), "network"))
	}
	if policy == "" {
		names := r.WhitelistNames()
		for _, addr := range slices.SortedFunc(maps.Keys(names), netip.Addr.Compare) {
			fmt.Fprintf(w, "whitelist: %s is %s\n", addr, strings.Join(names[addr], " and "))
		}
	}
	return err
}

func showJSON(listings []roster.Listing, blocked int) error {
	report := struct {
		Entries []roster.Entry `json:"entries"`
		Totals  map[string]int `json:"totals"`
	}{[]roster.Entry{}, map[string]int{}}
	now := time.Now()
	for _, l := range listings {
		report.Totals[l.Set.String()] = len(l.Elements)
		for _, e := range l.Elements {
			report.Entries = append(report.Entries, roster.EntryOf(e, now))
		}
	}
	if blocked > 0 {
		report.Totals[nftstate.ASBan.String()] = blocked
	}
	return printJSON(report)
}

// follow shows the sets each second, or less often where that would take over a tenth of a core.
func (a *app) follow(ctx context.Context, r *roster.Roster, policy string) error {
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
		if err := a.show(&frame, r, policy, table); err != nil && !errors.Is(err, nftstate.ErrMissing) {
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
