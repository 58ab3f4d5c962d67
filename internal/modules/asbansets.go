package modules

import (
	"cmp"
	"context"
	"log/slog"
	"runtime/debug"
	"slices"
	"time"

	"autoban/asban"
	"autoban/internal/base/stored"
	"autoban/internal/base/wake"
	"autoban/internal/daemon"
	"autoban/nftstate"
)

// This file keeps the sets that set-name names filled between the rounds of [asban].

// mirror makes the user's sets hold what set-name calls for, which is nothing once [asban] is gone.
func mirror(c *Config, log *slog.Logger) error {
	if c.ASBan != nil {
		return withBlocker(c, log, (*asban.Blocker).Mirror)
	}
	return c.WithTable(func(table *nftstate.Table) error { return asban.ReleaseUserSets(table, c.Beside(stored.ASBan)) })
}

// mirrorTask is part of every configuration, since an earlier one may have filled sets.
func mirrorTask(c *Config, log *slog.Logger) daemon.Task {
	log = log.With("part", "asban")
	return daemon.Task{Name: "asban set-name", Acts: true, Run: func(ctx context.Context, _ daemon.Wiring) error {
		if c.ASBan == nil || len(c.ASBan.UserSets) == 0 {
			return mirror(c, log)
		}
		return keepMirroring(ctx, c, log)
	}}
}

// whitelistExpiry returns a channel that receives when the next entry has expired, of which the kernel tells nobody.
func whitelistExpiry(table *nftstate.Table) <-chan time.Time {
	entries, _ := table.Elements(nftstate.Set{Role: nftstate.Whitelist}) // A set that comes back is reported.
	entries = slices.DeleteFunc(entries, func(e nftstate.Element) bool { return e.Timeout == 0 })
	if len(entries) == 0 {
		return nil
	}
	next := slices.MinFunc(entries, func(a, b nftstate.Element) int { return cmp.Compare(a.Left, b.Left) })
	return time.After(next.Left)
}

// keepMirroring refills the user's sets when their firewall is reloaded, or the whitelist changes.
func keepMirroring(ctx context.Context, c *Config, log *slog.Logger) error {
	return c.WithTable(func(table *nftstate.Table) error {
		monitor, err := table.Monitor(c.ASBan.UserSets...)
		if err != nil {
			return err
		}
		stale, ended := wake.New(), make(chan error, 1)
		matters := func(c nftstate.Changed) bool { return c.User != (nftstate.UserSetName{}) || c.Set.Role.HoldsNetworks() }
		go func() {
			ended <- monitor.Run(ctx, func(tx nftstate.Transaction) {
				if tx.Structure || tx.Partial || slices.ContainsFunc(tx.Added, matters) || slices.ContainsFunc(tx.Deleted, matters) {
					stale.Send()
				}
			})
		}()
		stale.Send()
		var expiry <-chan time.Time
		for {
			select {
			case err := <-ended:
				return err
			case <-stale:
			case <-expiry:
			}
			expiry = whitelistExpiry(table)
			// The next round reports a set that stays missing.
			if err := mirror(c, log); err != nil {
				log.Debug("cannot fill set-name", "error", err)
			}
			debug.FreeOSMemory()
			time.Sleep(100 * time.Millisecond) // A large change comes in many transactions.
		}
	})
}
