// Package daemon runs the judge and the service that keeps the sets, and runs and reloads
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
	"autoban/internal/base/health"
	"autoban/internal/base/logging"
	"autoban/internal/base/wake"
	"autoban/internal/config"
	"autoban/internal/core/bans"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// Options say where the daemon gets its configuration.
type Options struct {
	Load    func() (*Config, error)
	Reload  <-chan os.Signal
	Prepare func(*bans.Service) error // if not nil, it is called once the tables are in place
}

// A Config is the daemon's own part of a configuration.
type Config struct {
	policies.Settings
	Origin   config.Input // what it was read from
	Path     string       // empty if there is no file
	Absent   bool         // there is no file, and nothing in the environment
	Warnings []string     // of unknown keys and the like
	Repeated []string     // the warnings that some part has as its own problem

	Enabled, Verbose bool
	DryRunFlag       bool // the dry run is not the file's, so commands go on meaning the real tables
	Detailed         bool // some task needs a verdict for each event
	LogFormat        logging.Format

	Record bans.Recorder
	Plan   func(*Daemon) ([]Task, error)
}

// JudgeSettings returns the judge's part.
func (c *Config) JudgeSettings() judge.Settings {
	return judge.Settings{Policies: c.Policies, Detailed: c.Verbose || c.Detailed}
}

// A Daemon is what tasks can use of the running process. It is safe for concurrent use.
type Daemon struct {
	Log     *slog.Logger
	Judge   *judge.Judge
	Bans    *bans.Service
	Control *control.Server
	Started time.Time
	Board   health.Board

	options Options
	hadLink bool // at the start
	level   slog.LevelVar
	config  atomic.Pointer[Config]
	orders  chan order
	idle    atomic.Pointer[string] // why nothing is served; nil while it is

	mu   sync.Mutex // guards jobs, and Judge and Bans until the first task is planned
	jobs map[string]*job
}

// Config returns the configuration that is in force.
func (d *Daemon) Config() *Config { return d.config.Load() }

// Run serves until the context ends. It then saves the state, and leaves the bans in force.
func Run(ctx context.Context, options Options) error {
	d := &Daemon{options: options, hadLink: hasLink(), Started: time.Now(), jobs: map[string]*job{}, orders: make(chan order)}
	c, err := options.Load()
	if err != nil {
		return err
	}
	log, flushLog := logging.NewQueued(os.Stderr, c.LogFormat, &d.level)
	defer flushLog()
	d.Log = d.Board.Attach(log)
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
	record := func(edits []nftstate.Edit, by bans.Author, note string) error {
		return d.Config().Record(edits, by, note)
	}
	service, err := bans.Open(&c.Settings, record, d.Log)
	if err != nil {
		return err
	}
	defer service.Close()
	j, err := service.NewJudge(c.JudgeSettings())
	if err != nil {
		return err
	}
	d.mu.Lock()
	d.Judge, d.Bans = j, service
	d.mu.Unlock()
	tasks, err := c.Plan(d)
	if err != nil {
		return err
	}
	if err := service.Start(); err != nil {
		return err
	}
	if d.options.Prepare != nil {
		if err := d.options.Prepare(service); err != nil {
			return err
		}
	}

	// The core outlives the tasks, so that what they report as they stop is still decided and saved.
	core, stopCore := context.WithCancel(context.Background())
	defer stopCore()
	group, core := errgroup.WithContext(core)
	counted, saving := wake.New(), health.New(d.Log, "state file")
	defer saving.Close()
	group.Go(func() error { return d.leaveIfStranded(core, j.Spared) })
	group.Go(func() error {
		d.watchLosses(core)
		return nil
	})
	group.Go(func() error {
		return service.Run(core, func(err error) {
			counted.Send()
			saving.Set(health.Because(err, "cannot save the state: bans go on, but a reboot would lose the new ones",
				health.MakeRoom))
		})
	})
	stopChanging := service.Serve(d.Control)
	stopAnswering := control.Handle(d.Control, AskInput, d.input)
	d.idle.Store(nil)
	select { // This lets maxjailed hold from the first event, unless counting large sets would keep sources waiting.
	case <-counted:
	case <-time.After(time.Second):
	}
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
	stopChanging()
	consumersDone := d.stopAll()
	stopCore()
	err = group.Wait()
	consumersDone()
	if idle != nil {
		d.idle.Store(new(purged))
		d.mu.Lock()
		for _, j := range d.jobs {
			j.Health.Close()
		}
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
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = d.Bans.AwaitWhole(ctx) // The command will wait for a long repair, and meet any fault, by itself.
	return d.Config().Origin, nil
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
