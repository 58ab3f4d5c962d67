package modules

import (
	"slices"
)

// DryTable returns the name of the tables of a dry run with this configuration.
func (c *Config) DryTable() string { return c.Real().Table + dryTableSuffix }

// Real returns a copy of the configuration as it would be without dryrun.
func (c *Config) Real() *Config {
	live := *c
	if !c.DryRun {
		return &live
	}
	live.Table, live.StateFile, live.DryRun = c.wetTable, c.wetStateFile, false
	live.modules = slices.Clone(c.modules)
	for i, m := range live.modules {
		if f, ok := m.(*Feed); ok {
			live.modules[i] = new(*f)
		}
	}
	live.placeFeeds()
	return &live
}
