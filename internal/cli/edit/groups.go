package edit

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"

	"autoban/asban"
	"autoban/internal/base/control"
	"autoban/internal/core/bans"
	"autoban/internal/modules"
	"autoban/nftstate"
)

// NewBlocker returns one that changes nothing.
func NewBlocker(c *modules.Config, table *nftstate.Table, log *slog.Logger) (*asban.Blocker, error) {
	return newBlocker(c, table, nil, log)
}

func newBlocker(c *modules.Config, table *nftstate.Table, change modules.Changer, log *slog.Logger) (*asban.Blocker, error) {
	if c.ASBan == nil {
		return nil, errors.New("the configuration has no [asban] section: add one, with buckets = 0 to block only by hand")
	}
	return c.NewBlocker(table, change, log)
}

// ChangeGroups has a Blocker change the blocked groups.
func (s *Session) ChangeGroups(ctx context.Context, change func(*asban.Blocker) (*asban.Report, error)) (report *asban.Report, err error) {
	var unsaved error
	claim := func(ctx context.Context, c bans.Change) (bans.Result, error) {
		result, err := s.Change(ctx, c)
		if result.Made { // The Blocker must go on, and note what it has blocked.
			unsaved, err = err, nil
		}
		return result, err
	}
	err = s.Read(ctx, func(r bans.Reader) error {
		b, err := newBlocker(s.Config, r.Table, claim, s.user.Log)
		if err != nil {
			return err
		}
		if err := s.ensureGroupRule(ctx, r); err != nil {
			return err
		}
		again, err := change(b)
		if report == nil || !report.Changed() { // A second attempt would find the groups as the first has left them.
			report = again
		}
		return err
	})
	return report, errors.Join(err, unsaved)
}

// ensureGroupRule leaves the rules to a daemon that runs, since it would undo any change.
func (s *Session) ensureGroupRule(ctx context.Context, r bans.Reader) error {
	if !control.Running(s.Config.Table) {
		return s.Reinstate(ctx)
	}
	rules, err := r.Table.Dropped()
	if _, drops := rules[nftstate.Set{Role: nftstate.ASBan}]; err == nil && !drops && s.Config.Ruleset().ASBan {
		return errors.New("the daemon runs without this [asban] section, so nothing would be dropped: reload it first")
	}
	return err
}

// GroupsOf names the blocked groups that hold an address.
func (s *Session) GroupsOf(addr netip.Addr) (names []string) {
	if b, err := NewBlocker(s.Config, nil, s.user.Log); err == nil {
		for _, e := range b.Covering(addr) {
			names = append(names, e.Group.String())
		}
	}
	return names
}
