// Package groups runs package asban in the daemon: its rounds, and between them the sets that set-name names.
package groups

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"runtime/debug"
	"slices"
	"time"

	"autoban/asban"
	"autoban/internal/base/health"
	"autoban/internal/base/plural"
	"autoban/internal/base/wake"
	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// ErrNothingShipped says that the index to count in is autoban's own, and does not exist yet.
var ErrNothingShipped = errors.New("nothing has been shipped yet")

// A Keeper makes a blocker for each use, so that nothing large stays in memory between them.
type Keeper struct {
	Ruleset    nftstate.Ruleset
	NewBlocker func(*nftstate.Table, *slog.Logger) (*asban.Blocker, error)
	Log        *slog.Logger
}

// With calls use with a blocker that has a connection of its own.
func (k Keeper) With(use func(*asban.Blocker) error) error {
	table, err := nftstate.Open(k.Ruleset)
	if err != nil {
		return err
	}
	defer table.Close()
	b, err := k.NewBlocker(table, k.Log)
	if err != nil {
		return err
	}
	return use(b)
}

// KeepBlocking runs a round at once, and then after each interval, until the context ends.
func (k Keeper) KeepBlocking(ctx context.Context, interval, afterFailure time.Duration, never *spared.List, part *health.Part) {
	defer health.Forget(k.Log, "groups")
	k.Log = health.Within(k.Log, "groups")
	for ctx.Err() == nil {
		before := never.Now()
		var detail string
		err := k.With(func(b *asban.Blocker) error {
			report, err := b.Sync(ctx)
			if report != nil {
				logRound(k.Log, report)
				detail = plural.Count(report.Total.Prefixes, "network") + " blocked"
			}
			return err
		})
		if ctx.Err() != nil {
			return
		}
		fault := err
		if isOnly(err, ErrNothingShipped) { // So it is on every host that has not been attacked yet.
			detail, fault = err.Error(), nil
		}
		part.Report(detail, health.Terse(fault, "the round has failed, and will be tried again",
			"Mend that. The daemon tries again after retry-interval, and autoban check tries it now."))
		wait := interval
		if err != nil {
			wait = part.Pause(afterFailure)
		}
		debug.FreeOSMemory()
		awaitRound(ctx, time.After(wait), never, before)
	}
}

// isOnly is errors.Is, but false if another error is joined to the target.
func isOnly(err, target error) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return !slices.ContainsFunc(joined.Unwrap(), func(err error) bool { return !isOnly(err, target) })
	}
	return errors.Is(err, target)
}

// awaitRound returns early for a new gateway, since only a round can tell which groups were blocked by hand.
func awaitRound(ctx context.Context, due <-chan time.Time, never *spared.List, before *spared.Snapshot) {
	for {
		changed := never.Changed()
		if len(never.Now().Beyond(before, spared.Gateway).Networks(spared.Gateway)) > 0 {
			return
		}
		select {
		case <-changed:
		case <-due:
			return
		case <-ctx.Done():
			return
		}
	}
}

func logRound(log *slog.Logger, report *asban.Report) {
	for _, e := range report.Groups {
		switch e.Action {
		case asban.Block:
			log.Info("blocked group", "group", e.Group, "sources", e.Sources, "prefixes", e.Prefixes)
		case asban.Unblock:
			log.Info("unblocked group", "group", e.Group, "why", e.Reason)
		}
	}
	log.Debug("round done", "prefixes", report.Total.Prefixes, "added", report.Added.Prefixes, "removed", report.Removed.Prefixes)
}

// KeepMirroring refills the user's sets when their firewall is reloaded, or the whitelist changes.
func (k Keeper) KeepMirroring(ctx context.Context, sets []nftstate.UserSetName) error {
	table, err := nftstate.Open(k.Ruleset)
	if err != nil {
		return err
	}
	defer table.Close()
	monitor, err := table.Monitor(sets...)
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
		if err := k.With((*asban.Blocker).Mirror); err != nil {
			k.Log.Debug("cannot fill set-name", "error", err)
		}
		debug.FreeOSMemory()
		time.Sleep(100 * time.Millisecond) // A large change comes in many transactions.
	}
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
