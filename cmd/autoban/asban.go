package main

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"autoban/asban"
	"autoban/internal/base/control"
	"autoban/internal/cli/view"
	"autoban/internal/core/bans"
	"autoban/internal/modules"
	"autoban/nftstate"
)

func (a *app) asbanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "asban",
		Short: "Block the networks that attacks keep coming from",
		Long:  "Block each AS, country or network in which many distinct sources fail, as the [asban] section says.",
		Example: `  autoban asban plan
  autoban add asban = AS64496
  autoban del asban = AS64496`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return bans.Mistakef("say plan, sync or list") },
	}
	for _, sub := range []*cobra.Command{
		{Use: "plan", Short: "Show what sync would change, and why", RunE: a.planGroups},
		{Use: "sync", Short: "Count once, and block and unblock groups; no daemon is needed", RunE: a.syncGroups},
		{Use: "list", Short: "List the blocked groups", RunE: a.listGroups},
	} {
		sub.Args = cobra.NoArgs
		a.jsonFlag(sub)
		cmd.AddCommand(sub)
	}
	return cmd
}

func newBlocker(c *modules.Config, table *nftstate.Table) (*asban.Blocker, error) {
	if c.ASBan == nil {
		return nil, errors.New("the configuration has no [asban] section: add one, with buckets = 0 to block only by hand")
	}
	return c.NewBlocker(table, logger())
}

// planGroups goes without an editor, which would install the tables.
func (a *app) planGroups(cmd *cobra.Command, _ []string) error {
	c, err := a.loadConfig()
	if err != nil {
		return err
	}
	table, err := nftstate.Open(c.Ruleset())
	if err != nil {
		return err
	}
	defer table.Close()
	b, err := newBlocker(c, table)
	if err != nil {
		return err
	}
	report, err := b.Plan(cmd.Context())
	return errors.Join(err, a.printRound(report, false))
}

func (a *app) syncGroups(cmd *cobra.Command, _ []string) error {
	report, err := a.changeGroups(func(b *asban.Blocker) (*asban.Report, error) { return b.Sync(cmd.Context()) })
	return errors.Join(err, a.printRound(report, true))
}

func (a *app) printRound(report *asban.Report, done bool) error {
	if report == nil {
		return nil
	} else if a.json {
		return printJSON(report)
	}
	return view.Round(os.Stdout, report, done)
}

func (a *app) changeGroups(change func(*asban.Blocker) (*asban.Report, error)) (report *asban.Report, err error) {
	err = a.withEditor(func(ed *configuredEditor) error {
		b, err := newBlocker(ed.whole, ed.Table)
		if err != nil {
			return err
		}
		return ed.mayChange(func() (bool, error) {
			if err := ensureGroupRule(ed); err != nil {
				return false, err
			}
			again, err := change(b)
			if report == nil || !report.Changed() { // A second attempt would find the groups as the first has left them.
				report = again
			}
			return report != nil && report.Changed(), err
		})
	})
	return report, err
}

// ensureGroupRule leaves the rules to a daemon that runs, since it would undo any change.
func ensureGroupRule(ed *configuredEditor) error {
	if !control.Running(ed.Config.Table) {
		return ed.Reinstate()
	}
	rules, err := ed.Table.Dropped()
	if _, drops := rules[nftstate.Set{Role: nftstate.ASBan}]; err == nil && !drops && ed.Config.Ruleset().ASBan {
		return errors.New("the daemon runs without this [asban] section, so nothing would be dropped: reload it first")
	}
	return err
}

func (a *app) listGroups(*cobra.Command, []string) error {
	return a.withEditor(func(ed *configuredEditor) error {
		b, err := newBlocker(ed.whole, ed.Table)
		if err != nil {
			return err
		}
		groups, total, err := b.List()
		if err != nil {
			return err
		} else if !a.json {
			return view.Groups(os.Stdout, groups, total)
		}
		return printJSON(struct {
			Groups []asban.Entry `json:"groups"`
			Total  asban.Size    `json:"total"`
		}{append([]asban.Entry{}, groups...), total})
	})
}

// editGroups is add and del for asban = GROUP.
func (a *app) editGroups(ctx context.Context, e *edit, args []string) error {
	groups, err := e.groups(args)
	if err != nil {
		return err
	}
	report, err := a.changeGroups(func(b *asban.Blocker) (*asban.Report, error) {
		if !e.adds {
			return b.Delete(ctx, groups...)
		}
		var from netip.Addr
		if !e.force {
			from, _ = loginAddr()
		}
		return b.Add(ctx, from, groups...)
	})
	if err == nil && !e.adds {
		noteDeletion(report, groups)
	}
	if a.json {
		err = errors.Join(err, a.printRound(report, true))
	}
	return err
}

// groups returns none for del asban = all.
func (e *edit) groups(args []string) (groups []asban.Group, err error) {
	names := strings.Fields(strings.ReplaceAll(strings.Join(args, " "), ",", " "))
	switch {
	case e.fleet || e.time != "" || e.policy != "" || len(e.files) > 0:
		return nil, bans.Mistakef("asban takes none of --file, --fleet, --for and --policy: a group stays until it is deleted")
	case len(names) == 0:
		return nil, bans.Mistakef("name some groups, such as AS64496")
	case !e.adds && len(names) == 1 && strings.EqualFold(names[0], bans.All):
		return nil, nil
	}
	for _, name := range names {
		g, err := asban.ParseGroup(name)
		if err != nil {
			return nil, bans.Mistakef("%w", err)
		}
		groups = append(groups, g)
	}
	return groups, nil
}

func noteDeletion(report *asban.Report, groups []asban.Group) {
	for _, g := range groups {
		if i := slices.IndexFunc(report.Groups, func(e asban.Entry) bool { return e.Group == g }); i < 0 {
			note("%s is not among the blocked groups; to let part of one in, whitelist it", g)
		} else if report.Groups[i].Sources > 0 {
			note("%s comes back with the next round if it is over the limit: to keep it open, list it in never", g)
		}
	}
}

// groupsOf names the blocked groups that hold an address.
func groupsOf(c *modules.Config, addr netip.Addr) (names []string) {
	if b, err := newBlocker(c, nil); err == nil {
		for _, e := range b.Covering(addr) {
			names = append(names, e.Group.String())
		}
	}
	return names
}
