package daemon

import (
	"fmt"
	"time"

	"autoban/nftstate"
)

// WhileLive calls use, and calls it again if the tables were flushed, loaded from a file or repaired meanwhile.
// So the last call has seen nothing but the live state. It fails with ErrMissing if the tables are not repaired.
func (d *Daemon) WhileLive(table *nftstate.Table, use func() error) error {
	const tries, pause = 40, 25 * time.Millisecond
	for range tries {
		before, err := table.Stamps()
		if err == nil && before.Live() {
			err = use()
			if d.repairer.unchangedSince(before, table) {
				return err
			}
		}
		time.Sleep(pause)
	}
	return fmt.Errorf("table %s is being replaced: %w", d.Config().Table, nftstate.ErrMissing)
}

// unchangedSince waits for a repair that is under way, since that stamps the tables only when it has filled them.
func (r *repairer) unchangedSince(before nftstate.Stamps, table *nftstate.Table) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	intact, _ := r.intact(table) // Tables that cannot be read cannot be believed.
	after, err := table.Stamps()
	return intact && err == nil && after == before
}

// Record has a table's edits noted as it makes them, rather than when the monitor hears of them.
func (d *Daemon) Record(table *nftstate.Table) { table.Observe(d.repairer.store.Note) }

// Persist returns once all that the judge and the recorded tables have done would outlast a power cut.
func (d *Daemon) Persist() error {
	saveDue, err := d.repairer.store.Write(true)
	if saveDue {
		d.repairer.saveDue.Send()
	}
	return err
}
