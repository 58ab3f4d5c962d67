package modules

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"autoban/internal/base/control"
	"autoban/internal/base/stored"
	"autoban/internal/core/bans"
	"autoban/internal/core/policies"
	"autoban/internal/daemon"
	"autoban/nftstate"
)

// Purge lifts every ban in every enforcer, and deletes the tables and all that is stored. A running daemon is told
// to idle first, or it would bring them back. Purge reports whether there was one.
func (c *Config) Purge(ctx context.Context, log *slog.Logger) (idling bool, err error) {
	if control.Running(c.Table) {
		if _, err := control.Ask[bool](ctx, c.Table, daemon.AskIdle, struct{}{}); err != nil {
			return false, fmt.Errorf("nothing was changed, since the daemon does not answer; stop it first: %w", err)
		}
		idling = true
	}
	live := *c
	live.Served, live.Enabled = false, false // The daemon leaves the tables and the enforcers to us now.
	if c.DryRun {
		live.Table, live.StateFile, live.DryRun = c.wetTable, c.wetStateFile, false
	}
	// The ledgers say what to release, so nothing is deleted until that has worked.
	if err := live.releaseAll(ctx, log); err != nil {
		return idling, fmt.Errorf("some bans could not be lifted, so the stored state is kept; mend that and purge again: %w", err)
	}
	dry := live.Settings
	dry.Table += dryTableSuffix
	return idling, errors.Join(stored.Remove(live.StateFile), live.WithTable((*nftstate.Table).Uninstall), dry.WithTable((*nftstate.Table).Uninstall))
}

// releaseAll empties the jails, and then lets the enforcers catch up as if none were configured any more.
func (c Config) releaseAll(ctx context.Context, log *slog.Logger) error {
	ed, err := bans.Open(&c.Settings, log)
	if err != nil {
		return err
	}
	defer ed.Close()
	sets, nets, err := ed.Targets(bans.Request{Sets: []string{bans.AllBans}, From: []string{bans.All}})
	if err == nil {
		_, err = ed.Remove(sets, nets)
	}
	if err != nil {
		return err
	}
	_ = ed.Keep() // It matters only if the purge stops halfway, and the disk may be why it is run.
	c.ASBan, c.drafts = nil, map[*policies.Policy]*policyDraft{}
	for _, p := range c.Policies {
		c.drafts[p] = new(policyDraft)
	}
	return c.Enforce(ctx, log)
}
