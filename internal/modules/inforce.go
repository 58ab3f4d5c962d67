package modules

import (
	"context"
	"errors"
	"path/filepath"

	"autoban/internal/base/control"
	"autoban/internal/config"
	"autoban/internal/daemon"
)

// InForce returns the configuration that commands go by: the one that the running daemon has loaded, or else the one
// that Load finds. So an edit to the file does nothing until it is loaded. If a daemon answers, its tables are whole.
// The warnings are those of the file.
func InForce(ctx context.Context, path string) (*Config, error) {
	in, err := config.Find(path)
	local, errParse := parse(in)
	if err == nil {
		err = errParse
	}
	loaded, errAsk := control.Ask[config.Input](ctx, local.Table, daemon.AskInput, "")
	if file, _ := filepath.Abs(in.Path); errors.Is(errAsk, control.ErrNotRunning) && in.Path != "" && !local.namesTableByEnvironment(in) {
		// The edit may be to the table's name.
		for _, table := range control.Tables() {
			if table != local.Table && errAsk != nil {
				loaded, errAsk = control.Ask[config.Input](ctx, table, daemon.AskInput, file)
			}
		}
	}
	if errAsk != nil {
		return local, err
	}
	c, _ := parse(loaded) // The daemon has accepted it.
	c.Served, c.Warnings = true, local.Warnings
	if err != nil {
		c.Warnings = []string{"the daemon's configuration is used, since the file has a fault: " + err.Error()}
	}
	return c, nil
}

func (c *Config) namesTableByEnvironment(in config.Input) bool {
	return in.Variable("AUTOBAN_NFTABLES_TABLE") == c.Table
}
