// Package daemon puts the parts together: it keeps the tables in the kernel, runs the judge, and runs a task
// for each source and each consumer of verdicts that the configuration names.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sync/errgroup"

	"autoban/internal/config"
	"autoban/internal/judge"
	"autoban/internal/logging"
	"autoban/internal/metrics"
	"autoban/internal/spared"
	"autoban/internal/store"
	"autoban/nftstate"
)

// Options are what the command line gives the daemon.
type Options struct {
	ConfigPath      string
	Verbose, DryRun bool
	FlushPorts      bool             // start without blocklistd's entries
	Reload          <-chan os.Signal // SIGHUP
}

type daemon struct {
	Options
	started time.Time
	level   slog.LevelVar
	log     *slog.Logger
	config  atomic.Pointer[config.Config]

	judge   *judge.Judge
	keeper  *keeper
	metrics *metrics.Metrics // made when first needed, and kept so that a reload resets no counter

	mu   sync.Mutex
	jobs map[string]*job
}

// Run serves until the context ends. It then saves the state, and leaves the bans in force.
func Run(ctx context.Context, options Options) error {
	d := &daemon{Options: options, started: time.Now(), jobs: map[string]*job{}}
	c, err := d.load()
	if err != nil {
		return err
	}
	d.log = logging.New(os.Stderr, c.LogFormat, &d.level)
	d.adopt(c)
	door, err := openDoor(c.Table, d.log)
	if err != nil {
		return err
	}
	defer door.close()
	go door.answer(d.health)
	go feedWatchdog(ctx, d.health)

	for !c.Enabled {
		d.log.Warn("disabled by enabled = no: idling", "config", c.Path)
		notify(systemd.SdNotifyReady)
		select {
		case <-ctx.Done():
			return nil
		case <-d.Reload:
		}
		if next, err := d.reread(); err != nil {
			d.log.Error(notReloaded, "error", err)
		} else {
			c = next
			d.adopt(c)
		}
	}
	return d.serve(ctx, c)
}

func (d *daemon) serve(ctx context.Context, c *config.Config) error {
	table, err := nftstate.Open(c.Ruleset())
	if err != nil {
		return err
	}
	defer table.Close()
	never, err := spared.Read(c.Spared())
	if err != nil {
		return err
	}
	d.mu.Lock()
	d.judge = judge.New(table, never, settingsOf(c), d.log)
	d.keeper = newKeeper(&d.config, store.New(c.StateFile, d.log), d.judge, d.log)
	d.mu.Unlock()
	tasks, err := d.plan(c)
	if err != nil {
		return err
	}
	monitor, err := d.install(c, table)
	if err != nil {
		return err
	}

	// The core outlives the tasks, so that what they report as they stop is still decided and saved.
	core, stopCore := context.WithCancel(context.Background())
	defer stopCore()
	group, core := errgroup.WithContext(core)
	group.Go(func() error { return never.Follow(core) })
	group.Go(func() error { return monitor.Run(core, d.keeper.witness) })
	group.Go(func() error { d.keeper.mend(core); return nil })
	group.Go(func() error { d.keeper.keepSaving(core); return nil })
	group.Go(func() error { d.judge.Run(core, d.keeper.repairOrWait); return nil })
	d.keeper.awaitCount()
	d.apply(tasks)
	d.announce(c, "running")

	for core.Err() == nil && ctx.Err() == nil {
		select {
		case <-d.Reload:
			d.reload()
		case <-ctx.Done():
		case <-core.Done():
		}
	}
	notify(systemd.SdNotifyStopping)
	consumersDone := d.stopAll()
	stopCore()
	err = errors.Join(group.Wait(), d.keeper.leave())
	consumersDone()
	return err
}

// install puts the tables in place, and returns a monitor that has missed no change to them.
func (d *daemon) install(c *config.Config, table *nftstate.Table) (*nftstate.Monitor, error) {
	if c.DryRun {
		if err := table.Uninstall(); err != nil { // One that was killed leaves its tables behind.
			return nil, err
		}
	}
	if err := d.keeper.repair(true); err != nil {
		return nil, err
	}
	if c.DryRun {
		if err := copyLists(c, table); err != nil {
			return nil, err
		}
	}
	if d.FlushPorts {
		if err := flushPorts(table); err != nil {
			return nil, err
		}
	}
	defer d.keeper.witness(nftstate.Transaction{Structure: true})
	return table.Monitor()
}

func settingsOf(c *config.Config) judge.Settings {
	s := judge.Settings{Policies: map[string]*judge.Policy{}, Detailed: c.Verbose || shipsEvents(c)}
	for _, p := range c.Policies {
		s.Policies[p.Name] = &judge.Policy{Policy: p.Policy, MaxJailed: p.MaxJailed, MaxWatched: p.MaxWatched}
		if p.Then != nil {
			s.Policies[p.Name].Then = &p.Then.Name
		}
	}
	return s
}

func (d *daemon) announce(c *config.Config, what string) {
	if c.Absent {
		d.log.Warn("no configuration file: idling, with the bans kept in force; write one with autoban init",
			"tried", fmt.Sprint(config.DefaultPaths))
	} else if c.DryRun {
		d.log.Warn("dry run: deciding and logging, but dropping nothing", "table", c.Table)
	}
	d.log.Info(what, "config", c.Path, "sources", d.awaitSources())
	notify(systemd.SdNotifyReady)
}
