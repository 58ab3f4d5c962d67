package daemon

import "autoban/nftstate"

// Amend puts a configuration in force that differs from old only in its rules. It does nothing if a reload has replaced old.
func (d *Daemon) Amend(old, next *Config) {
	r := d.repairer
	r.mu.Lock()
	defer r.mu.Unlock()
	if !d.config.CompareAndSwap(old, next) {
		return
	}
	err := next.WithTable(func(table *nftstate.Table) error {
		intact, err := r.intact(table)
		if intact {
			_, err = table.RepairRules()
		}
		return err
	})
	if err != nil {
		r.suspect.Send()
	}
}
