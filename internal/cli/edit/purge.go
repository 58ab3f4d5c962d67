package edit

import (
	"context"
	"errors"
	"fmt"

	"autoban/internal/base/control"
	"autoban/internal/base/stored"
	"autoban/internal/core/bans"
	"autoban/internal/modules"
	"autoban/nftstate"
)

// Purge lifts every ban in every enforcer, and deletes the tables and all that is stored. A running daemon is told
// to idle first, or it would bring them back. Purge reports whether there was one.
func Purge(ctx context.Context, c *modules.Config, user User) (idling bool, err error) {
	idling = control.Running(c.Table)
	if idling {
		if err := c.Idle(ctx); err != nil {
			return false, fmt.Errorf("nothing was changed, since the daemon does not answer; stop it first: %w", err)
		}
	}
	live := c.Real()
	live.Served = false // The daemon leaves the tables to us now.
	// The ledgers say what to release, so nothing is deleted until that has worked.
	if err := With(live, user, func(s *Session) error { return s.releaseAll(ctx) }); err != nil {
		return idling, fmt.Errorf("some bans could not be lifted, so the stored state is kept; mend that and purge again: %w", err)
	}
	dry := live.Settings
	dry.Table = c.DryTable()
	return idling, errors.Join(stored.Remove(live.StateFile), live.WithTable((*nftstate.Table).Uninstall), dry.WithTable((*nftstate.Table).Uninstall))
}

func (s *Session) releaseAll(ctx context.Context) error {
	sets, err := Get(ctx, s, func(r bans.Reader) ([]nftstate.Set, error) { return r.Sets([]string{bans.AllBans}, "") })
	if err != nil {
		return err
	}
	if _, err := s.Apply(ctx, bans.Change{Op: bans.Remove, Sets: sets, Nets: bans.Everything()}); err != nil {
		return err
	}
	_ = s.Keep() // It matters only if the purge stops halfway, and the disk may be why it is run.
	return s.Config.ReleaseAll(ctx, s.user.Log)
}
