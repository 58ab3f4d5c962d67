package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime/debug"
	"slices"
	"time"

	"autoban/asban"
	"autoban/internal/config"
	"autoban/internal/duration"
	"autoban/internal/fleet"
	"autoban/internal/spared"
	"autoban/nftstate"
)

// NewBlocker returns the one that a configuration with an [asban] section calls for.
func NewBlocker(c *config.Config, table *nftstate.Table, log *slog.Logger) (*asban.Blocker, error) {
	settings := c.ASBan.Config
	settings.Dir, settings.Log = c.Beside("asban"), log
	settings.Spared = func() []netip.Prefix {
		never, _ := spared.Read(c.Spared()) // An error is about the host's own addresses, which asban reads itself.
		return never.Networks()
	}
	if c.Redis != nil {
		settings.Fleet = func(ctx context.Context) ([]netip.Prefix, error) { return fleet.Sources(ctx, c.Redis) }
	}
	return asban.New(table, settings)
}

func withBlocker(c *config.Config, log *slog.Logger, use func(*asban.Blocker) error) error {
	return withTable(c, func(table *nftstate.Table) error {
		b, err := NewBlocker(c, table, log)
		if err != nil {
			return err
		}
		return use(b)
	})
}

func asbanTasks(d *daemon, c *config.Config) (tasks []task, _ error) {
	if c.ASBan == nil {
		return nil, nil
	}
	log := d.log.With("part", "asban")
	tasks = append(tasks, task{name: "asban", run: func(ctx context.Context, _ wiring) error {
		keepBlocking(ctx, c, log)
		return nil
	}})
	if len(c.ASBan.UserSets) > 0 {
		tasks = append(tasks, task{name: "asban set-name", run: func(ctx context.Context, _ wiring) error {
			return keepMirroring(ctx, c, log)
		}})
	}
	if shipsEvents(c) {
		tasks = append(tasks, shippingTask(c, log))
	}
	return tasks, nil
}

func keepBlocking(ctx context.Context, c *config.Config, log *slog.Logger) {
	for {
		err := withBlocker(c, log, func(b *asban.Blocker) error {
			report, err := b.Sync(ctx)
			if report != nil {
				logRound(log, report)
			}
			return err
		})
		wait := c.ASBan.Interval
		if err != nil && ctx.Err() == nil {
			wait = c.ASBan.RetryInterval
			log.Warn("the round has failed, and will be tried again", "error", err, "after", duration.Format(wait))
		}
		debug.FreeOSMemory()
		select {
		case <-time.After(wait):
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

// keepMirroring refills the user's sets when their firewall is reloaded, or the whitelist changes.
func keepMirroring(ctx context.Context, c *config.Config, log *slog.Logger) error {
	return withTable(c, func(table *nftstate.Table) error {
		monitor, err := table.Monitor(c.ASBan.UserSets...)
		if err != nil {
			return err
		}
		stale, ended := make(chan struct{}, 1), make(chan error, 1)
		matters := func(c nftstate.Changed) bool { return c.User != (nftstate.UserSetName{}) || c.Set.Role.HoldsNetworks() }
		go func() {
			ended <- monitor.Run(ctx, func(tx nftstate.Transaction) {
				if tx.Structure || tx.Partial || slices.ContainsFunc(tx.Added, matters) || slices.ContainsFunc(tx.Deleted, matters) {
					wake(stale)
				}
			})
		}()
		for wake(stale); ; {
			select {
			case err := <-ended:
				return err
			case <-stale:
			}
			// The next round reports a set that stays missing.
			if err := withBlocker(c, log, (*asban.Blocker).Mirror); err != nil {
				log.Debug("cannot fill set-name", "error", err)
			}
			debug.FreeOSMemory()
			time.Sleep(100 * time.Millisecond) // A large change comes in many transactions.
		}
	})
}

func asbanProbes(c *config.Config) []Probe {
	if c.ASBan == nil {
		return nil
	}
	const patience = 10 * time.Second // Counting a week's failures takes a while.
	quiet, counted := slog.New(slog.DiscardHandler), "sources in the sets"
	if c.ASBan.Cluster != nil {
		counted = "Elasticsearch " + c.ASBan.Query.Index
	}
	probes := []Probe{
		{"asban " + counted, func(ctx context.Context) (found string, err error) {
			ctx, cancel := context.WithTimeout(ctx, cmp.Or(clusterTimeout(c), patience))
			defer cancel()
			err = withBlocker(c, quiet, func(b *asban.Blocker) error { found, err = b.CheckCount(ctx); return err })
			if errors.Is(err, nftstate.ErrPermission) && c.ASBan.Count != nil {
				_, err = c.ASBan.Count(ctx)
				found = "it answers"
			}
			if errors.Is(err, config.ErrNothingShipped) {
				return err.Error(), nil
			}
			return found, err
		}},
		{"asban prefixes", func(ctx context.Context) (string, error) {
			ctx, cancel := context.WithTimeout(ctx, patience)
			defer cancel()
			b, err := NewBlocker(c, nil, quiet)
			if err != nil {
				return "", err
			}
			return b.CheckPrefixes(ctx)
		}},
	}
	if len(c.ASBan.UserSets) > 0 {
		probes = append(probes, Probe{"asban set-name", func(context.Context) (string, error) {
			return fmt.Sprint(c.ASBan.UserSets, " can hold networks"), withBlocker(c, quiet, (*asban.Blocker).CheckUserSets)
		}})
	}
	return probes
}

func clusterTimeout(c *config.Config) time.Duration {
	if c.ASBan.Cluster == nil {
		return 0
	}
	return c.ASBan.Cluster.Timeout
}
