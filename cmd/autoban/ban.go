package main

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/duration"
	"autoban/internal/base/plural"
	"autoban/internal/cli/edit"
	"autoban/internal/core/bans"
	"autoban/internal/core/ladder"
	"autoban/nftstate"
)

func (a *app) banCommand() *cobra.Command {
	cmd := a.listingCommand(nftstate.Blacklist, &cobra.Command{
		Use:   "ban {ADDRESS... | --account NAME | --pbx}",
		Short: "Drop addresses or networks, by putting them on the blacklist",
		Long: "Put addresses or networks on the blacklist. That ends no call that is up.\n" +
			"With --account or --pbx, hold costly calls instead, until unban. That needs [calls], and write = call in manager.conf.",
		Example: "  autoban ban 203.0.113.5\n  autoban ban 203.0.113.0/24 --for 7d --note 'ticket 4711'\n  autoban ban --account 101",
	})
	return a.withHolds(cmd, false)
}

// listingCommand is ban or allow.
func (a *app) listingCommand(list nftstate.Role, cmd *cobra.Command) *cobra.Command {
	e := &editFlags{adds: true}
	e.addFlags(cmd)
	a.verbFlags(e, cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		q, err := e.verbRequest(list.String(), args)
		if err != nil {
			return err
		}
		term := "for ever"
		if q.For != nil && *q.For != ladder.Forever {
			term = "for " + duration.Format(*q.For)
		}
		if e.fleet {
			return a.orderVerb(cmd, e, q, fmt.Sprintf("put %s on the %s, %s", nameNets(q.Nets), list, term))
		}
		return a.withSession(func(s *edit.Session) error {
			if list == nftstate.Whitelist {
				if err := s.AllowReally(cmd.Context(), q); err != nil {
					return err
				}
			}
			added, result, err := s.Add(cmd.Context(), q, e.force)
			if err != nil {
				return err
			}
			if a.json {
				return printJSON(map[string]int{"added": added})
			}
			if list == nftstate.Blacklist {
				defer noteCallsGoOn(s.Config)
			}
			return s.Peek(func(r bans.Reader) error {
				return errors.Join(sayWhatHolds(r, list, q, term, result.Changed), sayIfWhitelisted(r, list, q.Nets))
			})
		})
	}
	return cmd
}

// sayWhatHolds tells the outcome of ban or allow, in which an entry that lasts longer wins over the new one.
func sayWhatHolds(r bans.Reader, list nftstate.Role, q bans.Request, term string, changed bool) error {
	if changed {
		fmt.Printf("Put %s on the %s, %s.\n", nameNets(q.Nets), list, term)
	} else {
		fmt.Printf("Nothing changed: the %s already holds %s for at least as long.\n", list, nameNets(q.Nets))
	}
	for _, net := range q.Nets[:min(len(q.Nets), 100)] {
		e, err := r.Table.Covering(nftstate.Set{Role: list}, net.Addr())
		if err != nil {
			return err
		}
		longer := q.For != nil && *q.For != ladder.Forever && (e.Timeout == ladder.Forever || e.Left > *q.For+time.Second)
		switch {
		case !e.Exists(), changed && (!longer || e.Note().Source == nftstate.ByConfig):
		case e.Timeout == ladder.Forever:
			fmt.Printf("%s stays on it for ever. To change that, delete it first.\n", addrlist.Format(e.Net))
		default:
			fmt.Printf("%s stays on it for %s more. To change that, delete it first.\n", addrlist.Format(e.Net), duration.Left(e.Left))
		}
	}
	return nil
}

func sayIfWhitelisted(r bans.Reader, list nftstate.Role, nets []netip.Prefix) error {
	if list != nftstate.Blacklist {
		return nil
	}
	whitelisted, err := bans.Overlapping(r.Table, nftstate.Set{Role: nftstate.Whitelist}, nets)
	if len(whitelisted) > 0 {
		fmt.Printf("But the whitelist wins, and it holds %s.\n", addrlist.Format(whitelisted[0].Net))
	}
	return err
}

// verbFlags are those that ban, unban and allow share.
func (a *app) verbFlags(e *editFlags, cmd *cobra.Command) {
	cmd.Args = cobra.MinimumNArgs(1)
	cmd.Flags().BoolVar(&e.fleet, "fleet", false, "do so on every enforcing node, through Redis")
	a.jsonFlag(cmd)
}

// verbRequest reads arguments that must all be addresses, since a set's name would stand for all of its members.
func (e *editFlags) verbRequest(set string, args []string) (bans.Request, error) {
	nets, err := addrlist.ParseList(strings.Join(args, " "))
	if err != nil {
		return bans.Request{}, bans.Mistakef("%w", err)
	} else if len(nets) == 0 {
		return bans.Request{}, bans.Mistakef("name some addresses")
	}
	q := bans.Request{Sets: []string{set}, Nets: nets}
	return q, e.readFlags(&q)
}

func (a *app) orderVerb(cmd *cobra.Command, e *editFlags, q bans.Request, what string) error {
	if err := a.editFleet(cmd.Context(), e, q); err != nil || a.json {
		return err
	}
	fmt.Printf("Ordered every enforcing node to %s.\n", what)
	return nil
}

func nameNets(nets []netip.Prefix) string {
	if len(nets) == 1 {
		return addrlist.Format(nets[0])
	}
	return addrlist.Format(nets[0]) + " and " + plural.Count(len(nets)-1, "other")
}
