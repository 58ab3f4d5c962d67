package modules

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"path/filepath"

	"autoban/internal/base/control"
	"autoban/internal/config"
	"autoban/internal/daemon"
)

// InForce returns the configuration that commands go by: the one that the running daemon has loaded, or else as much
// as can be read of the one that Load finds. So an edit to the file does nothing until it is loaded. If a daemon
// answers, its tables are whole. The warnings and the FileFault are those of the file.
func InForce(ctx context.Context, path string) *Config {
	in, errFind := config.Find(path)
	local, errParse := parse(in)
	local.FileFault = errors.Join(errFind, errParse)

	loaded, err := control.Ask[config.Input](ctx, local.Table, daemon.AskInput, "")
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
	c.needsRestart = local.NeedsRestart(&c.Config)
	return c
}

// DaemonTable returns the table of the daemon that runs on this configuration, which an edit may have left behind.
func (c *Config) DaemonTable(ctx context.Context) string {
	if control.Running(c.Table) {
		return c.Table
	}
	return InForce(ctx, c.Path).Table
}
