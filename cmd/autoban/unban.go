package main

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"autoban/internal/base/addrlist"
	"autoban/internal/cli/view"
	"autoban/internal/core/bans"
	"autoban/internal/modules"
	"autoban/nftstate"
)

func (a *app) unbanCommand() *cobra.Command {
	e := new(edit)
	cmd := &cobra.Command{
		Use:   "unban ADDRESS...",
		Short: "Free addresses, wherever they are banned",
		Long: "Take addresses or networks out of every jail and off the blacklist, and forget their counts and paroles.\n" +
			"They keep their whitelist entries and their trust. If something else still drops them, this says what and exits with 1.",
		Example: "  autoban unban 203.0.113.5",
		RunE: func(cmd *cobra.Command, args []string) error {
			q, err := e.verbRequest(bans.AllBans, args)
			if err != nil {
				return err
			} else if e.fleet {
				return a.unbanFleet(cmd, e, q)
			}
			return a.withEditorEvenIfBroken(func(ed *configuredEditor) error { return a.unban(ed, q) })
		},
	}
	a.verbFlags(e, cmd)
	return cmd
}

func (a *app) unban(ed *configuredEditor, q bans.Request) error {
	removed, err := remove(ed, q)
	if err != nil {
		return err
	}
	stillDropped, cure, err := stillDropping(ed, q.Nets)
	if err != nil {
		return err
	}
	err = withRealEditor(ed.whole, func(live *configuredEditor) error {
		lifted, err := remove(live, q)
		if err != nil {
			return err
		}
		removed = append(removed, lifted...)
		stillDropped, cure, err = stillDropping(live, q.Nets)
		return err
	})
	if err != nil {
		return err
	}
	sets := []string{}
	for _, e := range removed {
		if !slices.Contains(sets, e.Set.String()) {
			sets = append(sets, e.Set.String())
		}
	}
	switch {
	case a.json:
		err = printJSON(struct {
			Deleted      int      `json:"deleted"`
			Sets         []string `json:"sets"`
			StillDropped []string `json:"still_dropped"`
		}{len(removed), sets, stillDropped})
	case len(removed) > 0:
		fmt.Printf("Took %s out of %s.\n", nameNets(q.Nets), strings.Join(sets, ", "))
	default:
		fmt.Printf("Found %s in no jail and not on the blacklist.\n", nameNets(q.Nets))
	}
	if err == nil && len(stillDropped) > 0 {
		return fmt.Errorf("%s. To let it in: %s", strings.Join(stillDropped, "; "), cure)
	}
	return err
}

// unbanFleet names this host's feeds that drop an address all the same. The other nodes' feeds are not known here.
func (a *app) unbanFleet(cmd *cobra.Command, e *edit, q bans.Request) error {
	if err := a.orderVerb(cmd, e, q, "free "+nameNets(q.Nets)); err != nil {
		return err
	}
	var causes []string
	c := modules.InForce(cmd.Context(), a.configPath)
	_ = c.WithTable(func(table *nftstate.Table) error { // An order needs no access to the kernel.
		for _, net := range q.Nets[:min(len(q.Nets), 100)] {
			found, err := c.Why(&bans.Editor{Config: &c.Settings, Table: table}, net.Addr(), "")
			if err != nil {
				return err
			}
			for _, f := range found.Feeds {
				if f.Drops {
					causes = append(causes, fmt.Sprintf("%s is still dropped here by feed.%s", addrlist.Format(net), f.Name))
				}
			}
		}
		return nil
	})
	if len(causes) > 0 {
		return fmt.Errorf("%s. To let it in, run autoban allow ADDRESS on each node", strings.Join(causes, "; "))
	}
	return nil
}

// stillDropping says what drops some of nets that unban cannot edit, and which command lets them in.
func stillDropping(ed *configuredEditor, nets []netip.Prefix) (causes []string, cure string, err error) {
	causes, cure = []string{}, "autoban allow ADDRESS"
	for _, net := range nets[:min(len(nets), 100)] {
		c, err := ed.why(net.Addr(), "")
		if err != nil {
			return nil, "", err
		} else if len(c.OldTables) > 0 {
			cure = view.Cure(c)
		}
		for _, set := range c.Droppers() {
			cause := fmt.Sprintf("%s is still dropped by %s", addrlist.Format(net), set)
			if groups := groupsOf(ed.whole, c.Addr); set == nftstate.ASBan.String() && len(groups) > 0 {
				cause += ", as part of " + strings.Join(groups, " and ")
			}
			causes = append(causes, cause)
		}
	}
	return causes, cure, nil
}
