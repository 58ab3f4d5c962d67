package modules

import (
	"fmt"
	"maps"
	"slices"

	"autoban/nftstate"
)

// Real returns the configuration of the tables that a run before this dry run has left, or nil if there are none.
// An editor on it recovers nothing, since that could bring bans back.
func (c *Config) Real() (*Config, error) {
	if !c.DryRun {
		return nil, nil
	}
	live := *c
	live.Table, live.StateFile, live.DryRun, live.Served = c.wetTable, c.wetStateFile, false, true
	live.modules = slices.Clone(c.modules)
	for i, m := range live.modules {
		if f, ok := m.(*Feed); ok {
			live.modules[i] = new(*f)
		}
	}
	live.placeFeeds()
	var sets []nftstate.Set
	err := live.WithTable(func(table *nftstate.Table) error {
		sets, _ = table.Sets() // Without tables there are none.
		stamps, _ := table.Stamps()
		live.Doubtful = c.Doubtful || !stamps.Live() // Stale tables must not be saved over the record.
		return nil
	})
	if err != nil || len(sets) == 0 {
		return nil, err
	}
	return &live, nil
}

// realDroppers names the sets and the feeds by which the real tables still drop during a dry run.
func (c *Config) realDroppers() (names []string, err error) {
	live, err := c.Real()
	if live == nil {
		return nil, err
	}
	err = live.WithTable(func(table *nftstate.Table) error {
		rules, err := table.Dropped()
		if err != nil {
			return err
		}
		for _, set := range slices.SortedFunc(maps.Keys(rules), nftstate.Set.Compare) {
			elements, err := table.Elements(set)
			if err != nil {
				return err
			} else if len(elements) > 0 {
				names = append(names, fmt.Sprintf("%s (%d)", set, len(elements)))
			}
		}
		feeds, err := table.FeedDrops()
		for _, name := range slices.Sorted(maps.Keys(feeds)) {
			names = append(names, "feed."+name)
		}
		return err
	})
	return names, err
}
