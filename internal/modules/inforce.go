package modules

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"maps"
	"path/filepath"
	"time"

	"autoban/internal/base/control"
	"autoban/internal/config"
	"autoban/internal/core/bans"
	"autoban/internal/daemon"
)

// InForce returns the configuration that commands go by: the one that the running daemon has loaded, or else as much
// as can be read of the one that Load finds. So an edit to the file does nothing until it is loaded. If a daemon
// answers, its tables are whole. The warnings and the FileFault are those of the file.
func InForce(ctx context.Context, path string) *Config {
	in, errFind := config.Find(path)
	local, errParse := parse(in)
	local.FileFault = errors.Join(errFind, errParse)

	asked := time.Now()
	loaded, err := control.Ask[config.Input](ctx, local.Table, daemon.AskInput, "")
	local.DaemonHangs = err != nil && time.Since(asked) > 2*time.Second
	if errors.Is(err, control.ErrNotRunning) && in.Path != "" {
		named := in.Variable("AUTOBAN_NFTABLES_TABLE") // It outranks the file, which can then only turn a dry run on or off.
		file, _ := filepath.Abs(in.Path)
		for _, table := range control.Tables() { // The edit may be to the table's name.
			fits := named == "" || table == named || table == named+dryTableSuffix
			if fits && table != local.Table && err != nil {
				loaded, err = control.Ask[config.Input](ctx, table, daemon.AskInput, file)
			}
		}
	}
	if err != nil {
		local.Doubtful = local.FileFault != nil
		return local
	}
	c, _ := parse(loaded) // The daemon has accepted it.
	c.Served, c.Warnings, c.FileFault = true, local.Warnings, local.FileFault
	c.Edited = local.Origin.Path == loaded.Path && (!bytes.Equal(in.Content, loaded.Content) || !maps.EqualFunc(in.Files, loaded.Files, bytes.Equal))
	c.RestartDue = local.NeedsRestart(&c.Config)
	return c
}

// DaemonTable returns the table of the daemon that runs on this configuration, which an edit may have left behind.
func (c *Config) DaemonTable(ctx context.Context) string {
	if control.Running(c.Table) {
		return c.Table
	}
	return InForce(ctx, c.Path).Table
}

// OpenBans returns a command's own service for the sets.
func (c *Config) OpenBans(log *slog.Logger) (*bans.Service, error) {
	return bans.Open(&c.Settings, c.recordEdits, log)
}

// Peek calls use on the tables as they are, and recovers nothing.
func (c *Config) Peek(use func(bans.Reader) error) error {
	service, err := c.OpenBans(slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	defer service.Close()
	return service.Peek(use)
}

// A Part is the condition of a source, or of another task of the daemon.
type Part = daemon.Part

// AskStatus asks the daemon. If it is to be thorough, that checks its health and counts the sets too.
func (c *Config) AskStatus(ctx context.Context, thorough bool) (daemon.Status, error) {
	return control.Ask[daemon.Status](ctx, c.Table, daemon.AskStatus, thorough)
}

// Reload has the daemon load its configuration again, and returns once that is in force.
func (c *Config) Reload(ctx context.Context) (warnings []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, 90*time.Second)
	defer cancel()
	return control.Ask[[]string](ctx, c.Table, daemon.AskReload, struct{}{})
}

// Idle has the daemon leave the kernel alone until it is reloaded.
func (c *Config) Idle(ctx context.Context) error {
	_, err := control.Ask[bool](ctx, c.Table, daemon.AskIdle, struct{}{})
	return err
}
