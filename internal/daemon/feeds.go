package daemon

import (
	"net/netip"

	"autoban/nftstate"
)

// Allow puts what an allow feed lists on the whitelist, in the place of what it listed before.
func (d *Daemon) Allow(feed string, nets []netip.Prefix) error {
	r := d.repairer
	r.mu.Lock()
	r.allowed[feed] = nets
	r.mu.Unlock()
	return r.repair(nil)
}

// fedLocked returns what the allow feeds list. It reads a feed's cache only once, so that to lose that opens nothing.
func (r *repairer) fedLocked(c *Config) (nets []netip.Prefix) {
	before := r.allowed
	r.allowed = map[string][]netip.Prefix{}
	for _, f := range c.AllowFeeds {
		listed, known := before[f.Name]
		if !known {
			list, _ := f.Cached() // The feed's task warns of a damaged one.
			listed = list.Prefixes()
		}
		r.allowed[f.Name] = listed
		nets = append(nets, listed...)
	}
	return nets
}

// Repaired returns a channel that is closed once the tables have next been checked, and repaired if need be.
// That follows each change that someone else makes to their chains, rules or sets.
func (d *Daemon) Repaired() <-chan struct{} { return d.repairer.repaired.Next() }

// AwaitWhole returns once the tables have their whitelist, their bans and their rules.
func (d *Daemon) AwaitWhole(table *nftstate.Table) error {
	r := d.repairer
	r.mu.Lock()
	intact, err := r.intact(table)
	r.mu.Unlock()
	if intact || err != nil {
		return err
	}
	return r.repair(nil)
}
