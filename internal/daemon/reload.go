package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"autoban/internal/base/health"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

const notReloaded = "not reloaded: the running configuration stays in force"

// NeedsRestart reports whether c differs from a running configuration in what a reload cannot change.
func (c *Config) NeedsRestart(old *Config) bool {
	return c.Table != old.Table || c.IPv6Prefix != old.IPv6Prefix || c.StateFile != old.StateFile || c.LogFormat != old.LogFormat
}

// reread loads a configuration that can replace the running one.
func (d *Daemon) reread() (*Config, error) {
	old := d.config.Load()
	c, err := d.options.Load()
	switch {
	case err != nil:
		return nil, err
	case c.Absent && !old.Absent:
		return nil, errors.New("the configuration file is gone")
	case c.NeedsRestart(old):
		return nil, errors.New("a change of dryrun, table, ipv6prefix, statefile or logformat needs a restart")
	}
	return c, nil
}

func (d *Daemon) adopt(c *Config) {
	d.config.Store(c)
	level := slog.LevelInfo
	if c.Verbose {
		level = slog.LevelDebug
	}
	d.level.Set(level)
	for _, warning := range c.Warnings {
		d.Log.Warn(warning)
	}
	var fault error
	own := slices.DeleteFunc(slices.Clone(c.Warnings), func(warning string) bool { return slices.Contains(c.Repeated, warning) })
	if len(own) > 0 {
		fault = errors.New("some of it has no effect: " + strings.Join(own, "; "))
	}
	health.New(d.Log, "configuration").Set(health.Logged(fault, "Mend or remove that, and run: autoban check && autoban reload"))
}

// reload changes nothing until all of the new configuration has proved sound. Rules change in one
// transaction, the queue stays as it is, and sources whose sections are unchanged keep their connections.
func (d *Daemon) reload() error {
	notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
	c, err := d.reread()
	var tasks []Task
	if err == nil {
		tasks, err = c.Plan(d)
	}
	if err == nil {
		err = d.Bans.Configure(&c.Settings)
	}
	if err != nil {
		d.Log.Error(notReloaded, "error", err)
		notify(systemd.SdNotifyReady)
		return fmt.Errorf("%s: %w", notReloaded, err)
	}
	d.adopt(c)
	d.Judge.Configure(c.JudgeSettings())
	d.apply(tasks)
	if !c.Enabled {
		d.Log.Warn(disabled+": idling", "config", c.Path)
	}
	d.announce(c, "reloaded")
	return nil
}
