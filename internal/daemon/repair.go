package daemon

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"autoban/internal/base/wake"
	"autoban/internal/core/judge"
	"autoban/internal/core/state"
	"autoban/nftstate"
)

// A repairer keeps the tables in the kernel as the configuration and the record say.
type repairer struct {
	config *atomic.Pointer[Config]
	store  *state.Store
	judge  *judge.Judge
	table  *nftstate.Table // the judge's, and so for use only while the judge is held
	log    *slog.Logger

	suspect  wake.Signal // the tables may need repair
	saveDue  wake.Signal
	repaired wake.Broadcast

	loads, loadsUndone atomic.Uint64         // files that were loaded over the tables, and those that have been corrected
	fault              atomic.Pointer[error] // of the last repair

	mu      sync.Mutex                // guards what follows, and is held while repairing
	watched bool                      // the tables have been whole once
	allowed map[string][]netip.Prefix // what the allow feeds list, by their names
}

// witness takes in what someone else has committed.
func (r *repairer) witness(tx nftstate.Transaction) {
	if tx.Loaded {
		// A firewall's file may be of any age, so only what a person wrote into it is obeyed.
		if !tx.Stamped {
			r.store.Note(slices.DeleteFunc(tx.Edits, func(e nftstate.Edit) bool { return e.Removed || !state.HandWritten(e.Element) }))
		}
		r.loads.Add(1)
		r.suspect.Send()
		return
	}
	r.store.Note(tx.Edits)
	r.judge.Witness(tx)
	if tx.Partial {
		r.saveDue.Send()
	}
	if tx.Structure || tx.Partial || slices.ContainsFunc(tx.Edits, func(e nftstate.Edit) bool { return e.Set.Role == nftstate.Whitelist }) {
		r.suspect.Send()
	}
}

// run repairs the tables whenever they may need it.
func (r *repairer) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.suspect:
			r.repairOrWait()
			time.Sleep(20 * time.Millisecond) // Another program may be undoing each repair.
		}
	}
}

// repairOrWait does not return at once if the kernel refuses, since its callers try again.
func (r *repairer) repairOrWait() {
	before := r.fault.Load()
	if err := r.repair(nil); err != nil {
		if before == nil {
			r.log.Error("cannot repair the tables, and will keep trying", "error", err)
		}
		time.Sleep(100 * time.Millisecond)
		r.suspect.Send()
	}
}

// repair makes the tables whole. Given a new configuration, it puts that in force first, and logs no changes.
func (r *repairer) repair(next *Config) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if next != nil {
		r.config.Store(next)
	}
	c := r.config.Load()
	// Enforcers must hear of changes to the whitelist, so those go through a connection that the monitor reports.
	err := c.WithTable(func(table *nftstate.Table) error {
		recovered, err := r.recoverLocked(c, table)
		if err != nil {
			return err
		}
		whitelist := slices.Concat(c.Whitelist, r.judge.Spared.Names.Networks(c.WhitelistNames...))
		if err := table.ClaimWhitelist(whitelist, r.fedLocked(c)); err != nil {
			return err
		}
		if next != nil {
			changed, err := table.Repair()
			if changed {
				r.saveDue.Send() // The state file has the rules too.
			}
			return err
		}
		changed, err := table.RepairRules()
		if recovered {
			r.log.Warn("someone deleted or replaced autoban's table or sets: they are back, with their bans", "table", c.Table)
		} else if changed {
			r.log.Warn("someone changed autoban's rules: they are back", "table", c.Table)
		}
		return err
	})
	if err != nil {
		r.fault.Store(&err)
	} else {
		r.fault.Store(nil)
		r.repaired.Send()
	}
	return err
}

func (r *repairer) recoverLocked(c *Config, table *nftstate.Table) (recovered bool, err error) {
	loads, known := r.loads.Load(), state.Unwatched
	if loads != r.loadsUndone.Load() {
		known = state.Overwritten
	} else if r.watched {
		known = state.Watched
	}
	intact, err := r.intact(table)
	if !intact && err == nil {
		if !r.watched {
			defer r.store.Exclude()() // Until the daemon answers them, commands recover the tables themselves.
		}
		// A decision on sets that are half filled would take an old offender for a newcomer. And through the judge's
		// connection, nobody takes these writes for edits.
		r.judge.Hold(func() { err = r.store.Recover(&c.Settings, r.table.With(c.Ruleset()), known) })
		if err == nil {
			r.loadsUndone.Store(loads)
		}
		r.judge.Witness(nftstate.Transaction{Partial: true})
		r.saveDue.Send()
	}
	r.watched = r.watched || err == nil
	return !intact, err
}

// intact reports whether the tables can be believed.
func (r *repairer) intact(table *nftstate.Table) (bool, error) {
	if r.loads.Load() != r.loadsUndone.Load() {
		return false, nil
	}
	return state.Intact(&r.config.Load().Settings, table)
}

// copyLists gives a dry run the real whitelist and blacklist, if there are any.
func copyLists(c *Config, dry *nftstate.Table) error {
	live := *c
	live.Table = strings.TrimSuffix(c.Table, "_dry")
	return live.WithTable(func(table *nftstate.Table) error {
		whitelist, _ := table.Elements(nftstate.Set{Role: nftstate.Whitelist})
		blacklist, _ := table.Elements(nftstate.Set{Role: nftstate.Blacklist})
		return dry.Add(append(whitelist, blacklist...)...)
	})
}
