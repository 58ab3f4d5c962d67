// Package daemon runs the judge, keeps the tables in the kernel and in the state file, and runs and reloads
// the tasks that it is given. It knows no feature: the modules plan the tasks, and are its only caller.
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

	"autoban/internal/base/control"
	"autoban/internal/base/logging"
	"autoban/internal/base/wake"
	"autoban/internal/config"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/internal/core/state"
	"autoban/nftstate"
)

// Options say where the daemon gets its configuration.
type Options struct {
	Load    func() (*Config, error)
	Reload  <-chan os.Signal
	Prepare func(*nftstate.Table) error // if not nil, it is called once the tables are in place
}

// A Config is the daemon's own part of a configuration.
type Config struct {
	policies.Settings
	Origin   config.Input // what it was read from
	Path     string       // empty if there is no file
	Absent   bool         // there is no file, and nothing in the environment
	Warnings []string     // of unknown keys and the like

	Enabled, Verbose bool
	DryRunFlag       bool // the dry run is not the file's, so commands go on meaning the real tables
	Detailed         bool // some task needs a verdict for each event
	LogFormat        logging.Format

	Plan func(*Daemon) ([]Task, error)
}

// JudgeSettings returns the judge's part.
func (c *Config) JudgeSettings() judge.Settings {
	return judge.Settings{Policies: c.Policies, Whitelist: c.Whitelist, Detailed: c.Verbose || c.Detailed}
}

// A Daemon is what tasks can use of the running process. It is safe for concurrent use.
type Daemon struct {
	Log     *slog.Logger
	Judge   *judge.Judge
	Control *control.Server
	Started time.Time

	options   Options
	hadLink   bool // at the start
	level     slog.LevelVar
	config    atomic.Pointer[Config]
	orders    chan order
	idle      atomic.Pointer[string] // why nothing is served; nil while it is
	saveFault atomic.Pointer[Part]
	changed   wake.Broadcast // a part has come, gone, failed or recovered

	mu       sync.Mutex // guards jobs, and Judge and repairer until the first task is planned
	repairer *repairer
	jobs     map[string]*job
}

// Config returns the configuration that is in force.
func (d *Daemon) Config() *Config { return d.config.Load() }

// Intact reports whether the tables are the ones that were last restored, with all of their sets.
func (d *Daemon) Intact(table *nftstate.Table) (bool, error) { return d.repairer.intact(table) }

// ClaimWhitelist brings the kernel's whitelist up to date with the addresses of its host names.
func (d *Daemon) ClaimWhitelist() error { return d.repairer.repair(nil) }

// Run serves until the context ends. It then saves the state, and leaves the bans in force.
func Run(ctx context.Context, options Options) error {
	d := &Daemon{options: options, hadLink: hasLink(), Started: time.Now(), jobs: map[string]*job{}, orders: make(chan order)}
	c, err := options.Load()
	if err != nil {
		return err
	}
	log, flushLog := logging.NewQueued(os.Stderr, c.LogFormat, &d.level)
	defer flushLog()
	d.Log = log
	d.adopt(c)
	d.Control, err = control.Listen(c.Table)
	if errors.Is(err, control.ErrSquatted) {
		d.Log.Warn(err.Error(), "table", c.Table)
	} else if err != nil {
		return err
	}
	defer d.Control.Close()
	go d.Control.Serve(d.Health)
	go feedWatchdog(ctx, d.Health)

	ctx, cancel := context.WithCancel(ctx)
	defer control.Handle(d.Control, AskStatus, d.answerStatus)()
	defer d.takeOrders(ctx)()
	defer cancel()

	for idle := !c.Enabled; ctx.Err() == nil; idle = true {
		if idle && !d.idleUntilReload(ctx) {
			break
		}
		if err := d.serve(ctx, d.Config()); err != nil {
			return err
		}
	}
	return nil
}

// serve returns when the context ends, or on an order to idle.
func (d *Daemon) serve(ctx context.Context, c *Config) error {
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
	d.Judge = judge.New(table, never, c.JudgeSettings(), d.Log)
	d.repairer = &repairer{
		config: &d.config, store: state.New(c.StateFile, d.Log), judge: d.Judge, table: table, log: d.Log,
		suspect: wake.New(), saveDue: wake.New(),
	}
	d.mu.Unlock()
	tasks, err := c.Plan(d)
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
	group.Go(func() error { return d.leaveIfStranded(core, never) })
	group.Go(func() error { return monitor.Run(core, d.repairer.witness) })
	group.Go(func() error { d.repairer.run(core); return nil })
	group.Go(func() error { d.Judge.Run(core, d.repairer.repairOrWait); return nil })
	saver := &saver{repairer: d.repairer, failure: &d.saveFault, changed: &d.changed, counted: make(chan struct{})}
	group.Go(func() error { saver.keepJournal(core); return nil })
	group.Go(func() error { saver.keepSaving(core); return nil })
	stopAnswering := control.Handle(d.Control, AskInput, d.input)
	d.idle.Store(nil)
	saver.awaitCount()
	d.apply(tasks)
	d.announce(c, "running")

	var idle *order
	for core.Err() == nil && ctx.Err() == nil && idle == nil {
		select {
		case <-d.options.Reload:
			_ = d.reload() // It is logged.
		case o := <-d.orders:
			if o.idle {
				idle = &o
			} else {
				o.done <- d.reload()
			}
		case <-ctx.Done():
		case <-core.Done():
		}
	}
	if idle == nil {
		notify(systemd.SdNotifyStopping)
	}
	stopAnswering()
	consumersDone := d.stopAll()
	stopCore()
	err = errors.Join(group.Wait(), saver.leave())
	consumersDone()
	if idle != nil {
		d.idle.Store(new(purged))
		d.mu.Lock()
		d.jobs = map[string]*job{}
		d.mu.Unlock()
		idle.done <- nil
		return nil // A save that fails must not keep the state from being deleted.
	}
	return err
}

// AskInput is the request by which a command learns what the daemon's configuration was read from. It carries the
// path that the file must have, or none for any.
const AskInput = "input"

// input also sees to it that the command finds the tables whole.
func (d *Daemon) input(path string) (config.Input, error) {
	c := d.Config()
	if c.DryRunFlag || path != "" && path != c.Origin.Path {
		return config.Input{}, errors.New("it runs on another configuration")
	}
	_ = c.WithTable(func(table *nftstate.Table) error { // The command will meet any fault itself.
		if intact, err := d.Intact(table); intact || err != nil {
			return err
		}
		return d.repairer.repair(nil)
	})
	return d.Config().Origin, nil
}

// install puts the tables in place, and returns a monitor that has missed no change to them.
func (d *Daemon) install(c *Config, table *nftstate.Table) (*nftstate.Monitor, error) {
	if c.DryRun {
		if err := table.Uninstall(); err != nil { // One that was killed leaves its tables behind.
			return nil, err
		}
	}
	d.Judge.Recall(d.repairer.store.Last(&c.Settings))
	table.Observe(d.repairer.store.Note)
	if err := d.repairer.repair(c); err != nil {
		return nil, err
	}
	if c.DryRun {
		if err := copyLists(c, table); err != nil {
			return nil, err
		}
	}
	if d.options.Prepare != nil {
		if err := d.options.Prepare(table); err != nil {
			return nil, err
		}
	}
	defer d.repairer.witness(nftstate.Transaction{Structure: true})
	return table.Monitor()
}

func (d *Daemon) announce(c *Config, what string) {
	if c.Absent {
		d.Log.Warn("no configuration file: idling, with the bans kept in force; write one with autoban init",
			"tried", fmt.Sprint(config.DefaultPaths))
	} else if c.DryRun {
		d.Log.Warn("dry run: deciding and logging, but dropping nothing", "table", c.Table)
	}
	d.Log.Info(what, "config", c.Path, "sources", d.awaitSources())
	notify(systemd.SdNotifyReady)
}
