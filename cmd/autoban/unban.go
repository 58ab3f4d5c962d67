package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"autoban/internal/base/addrlist"
	"autoban/internal/cli/edit"
	"autoban/internal/cli/view"
	"autoban/internal/core/bans"
	"autoban/internal/modules"
	"autoban/nftstate"
)

func (a *app) unbanCommand() *cobra.Command {
	e := new(editFlags)
	cmd := &cobra.Command{
		Use:   "unban {ADDRESS... | --account NAME | --pbx}",
		Short: "Free addresses, wherever they are banned",
		Long: "Take addresses or networks out of every jail and off the blacklist, and forget their counts and paroles.\n" +
			"They keep their whitelist entries and their trust. If something else still drops them, this says what and exits with 1.\n" +
			"With --account or --pbx, release a hold on costly calls instead.",
		Example: "  autoban unban 203.0.113.5\n  autoban unban --account 101",
		RunE: func(cmd *cobra.Command, args []string) error {
			q, err := e.verbRequest(bans.AllBans, args)
			if err != nil {
				return err
			} else if e.fleet {
				return a.unbanFleet(cmd, e, q)
			}
			return a.withSessionEvenIfBroken(func(s *edit.Session) error { return a.unban(cmd.Context(), s, q) })
		},
	}
	a.verbFlags(e, cmd)
	return a.withHolds(cmd, true)
}

// releaseTime is how long unban waits to see whether unban_command works.
const releaseTime = time.Second

func (a *app) unban(ctx context.Context, s *edit.Session, q bans.Request) error {
	stuckBefore := s.Config.Unreleased(q.Nets, 0)
	result, remnants, err := s.Unban(ctx, q)
	stillDropped, cure := describeRemnants(s, remnants)
	for _, ban := range s.Config.Unreleased(q.Nets, releaseTime) {
		cause := fmt.Sprintf("%s is still dropped by %s, since unban_command fails", addrlist.Format(ban.Net), ban.Enforcer)
		if !slices.Contains(stuckBefore, ban) { // A first failure may be a passing one.
			note("warning: %s. It will be tried again: see autoban status", cause)
			continue
		}
		stillDropped = append(stillDropped, cause)
		cure = "mend unban_command, and run autoban reload"
	}
	if err != nil {
		return errors.Join(err, stillDroppedError(stillDropped, cure))
	}
	sets := []string{}
	for _, set := range result.From {
		if !slices.Contains(sets, set.String()) {
			sets = append(sets, set.String())
		}
	}
	switch {
	case a.json:
		err = printJSON(struct {
			Deleted      int      `json:"deleted"`
			Sets         []string `json:"sets"`
			StillDropped []string `json:"still_dropped"`
		}{result.Removed, sets, stillDropped})
	case result.Removed > 0:
		fmt.Printf("Took %s out of %s.\n", nameNets(q.Nets), strings.Join(sets, ", "))
	default:
		fmt.Printf("Found %s in no jail and not on the blacklist.\n", nameNets(q.Nets))
	}
	return errors.Join(err, stillDroppedError(stillDropped, cure))
}

func stillDroppedError(causes []string, cure string) error {
	if len(causes) == 0 {
		return nil
	}
	return fmt.Errorf("%s. To let it in: %s", strings.Join(causes, "; "), cure)
}

// unbanFleet names this host's feeds that drop an address all the same. The other nodes' feeds are not known here.
func (a *app) unbanFleet(cmd *cobra.Command, e *editFlags, q bans.Request) error {
	if err := a.orderVerb(cmd, e, q, "free "+nameNets(q.Nets)); err != nil {
		return err
	}
	var causes []string
	c := modules.InForce(cmd.Context(), a.configPath)
	_ = c.Peek(func(r bans.Reader) error { // An order needs no access to the kernel.
		remnants, err := r.Remnants(q.Nets)
		for _, remnant := range remnants {
			for _, f := range remnant.Feeds {
				if f.Drops {
					causes = append(causes, fmt.Sprintf("%s is still dropped here by feed.%s", addrlist.Format(remnant.Net), f.Name))
				}
			}
		}
		return err
	})
	if len(causes) > 0 {
		return fmt.Errorf("%s. To let it in, run autoban allow ADDRESS on each node", strings.Join(causes, "; "))
	}
	return nil
}

// describeRemnants says what drops some addresses that unban cannot edit, and which command lets them in.
func describeRemnants(s *edit.Session, remnants []bans.Remnant) (causes []string, cure string) {
	causes, cure = []string{}, "autoban allow ADDRESS"
	for _, r := range remnants {
		if len(r.OldTables) > 0 {
			cure = view.Cure(r.Case)
		}
		for _, set := range r.Droppers() {
			cause := fmt.Sprintf("%s is still dropped by %s", addrlist.Format(r.Net), set)
			if groups := s.GroupsOf(r.Addr); set == nftstate.ASBan.String() && len(groups) > 0 {
				cause += ", as part of " + strings.Join(groups, " and ")
			}
			causes = append(causes, cause)
		}
	}
	return causes, cure
}
