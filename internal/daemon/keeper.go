package daemon

import (
	"context"
	"log/slog"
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

// A keeper keeps the tables in the kernel, and their copy in the state file.
type keeper struct {
	config  *atomic.Pointer[Config]
	store   *state.Store
	judge   *judge.Judge
	log     *slog.Logger
	unsaved unsaved

	suspect, dirty wake.Signal
	counted        chan struct{} // closed when the census has had its first count

	mu       sync.Mutex // held while repairing
	identity atomic.Pointer[nftstate.Identity]
	fault    atomic.Pointer[error] // of the last repair
}

func newKeeper(c *atomic.Pointer[Config], s *state.Store, j *judge.Judge, log *slog.Logger) *keeper {
	return &keeper{
		config: c, store: s, judge: j, log: log,
		unsaved: unsaved{feed: j.Subscribe(judge.Jailed, judge.Adopted, judge.Added, judge.Deleted)},
		suspect: wake.New(), dirty: wake.New(), counted: make(chan struct{}),
	}
}

func (k *keeper) witness(tx nftstate.Transaction) {
	k.judge.Witness(tx)
	if tx.Structure {
		k.suspect.Send()
	}
}

// mend repairs the tables whenever someone has changed their structure.
func (k *keeper) mend(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-k.suspect:
			k.repairOrWait()
			time.Sleep(20 * time.Millisecond) // Another program may be undoing each repair.
		}
	}
}

// repairOrWait does not return at once if the kernel refuses, since its callers try again.
func (k *keeper) repairOrWait() {
	before := k.fault.Load()
	if err := k.repair(false); err != nil {
		if before == nil {
			k.log.Error("cannot repair the tables, and will keep trying", "error", err)
		}
		time.Sleep(100 * time.Millisecond)
		k.suspect.Send()
	}
}

// repair makes the tables whole, with their bans. Changes are expected after a new configuration, and else logged.
func (k *keeper) repair(reconfigured bool) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	c := k.config.Load()
	err := c.WithTable(func(table *nftstate.Table) error {
		restored, err := k.restore(c, table)
		if err != nil {
			return err
		} else if restored || reconfigured {
			named := k.judge.Spared.Names.Networks(c.WhitelistNames...)
			if err := state.ClaimWhitelist(table, slices.Concat(c.Whitelist, named)); err != nil {
				return err
			}
		}
		mended, err := table.Repair()
		if restored && !reconfigured {
			k.log.Warn("someone deleted autoban's table or sets: they are back, with their bans", "table", c.Table)
		} else if mended && !reconfigured {
			k.log.Warn("someone changed autoban's rules: they are back", "table", c.Table)
		}
		return err
	})
	k.fault.Store(nil)
	if err != nil {
		k.fault.Store(&err)
	}
	return err
}

func (k *keeper) restore(c *Config, table *nftstate.Table) (restored bool, err error) {
	if intact, err := k.intact(table); intact || err != nil {
		return false, err
	}
	// A decision on sets that are half filled would take an old offender for a newcomer.
	k.judge.Hold(func() { err = k.refill(c, table) })
	k.judge.Census.Lost()
	k.dirty.Send()
	return true, err
}

func (k *keeper) refill(c *Config, table *nftstate.Table) error {
	found, err := table.Identity()
	if err != nil {
		return err
	}
	restored, err := k.store.Ensure(&c.Settings, table)
	if err != nil {
		return err
	}
	identity, err := table.Identity()
	if err != nil {
		return err
	}
	// The tables may also have been replaced, by a firewall script that includes an old state file.
	fromScratch := restored && found == nftstate.Identity{}
	if before := k.identity.Load(); before != nil && *before != identity && !fromScratch {
		if err := k.store.Merge(&c.Settings, table); err != nil {
			return err
		}
	}
	if err := k.unsaved.replay(table); err != nil {
		return err
	}
	k.identity.Store(&identity)
	return nil
}

// intact reports whether the tables are the ones that were last restored, with all of their sets.
func (k *keeper) intact(table *nftstate.Table) (bool, error) {
	identity, err := table.Identity()
	if known := k.identity.Load(); err != nil || known == nil || *known != identity {
		return false, err
	}
	return table.Installed()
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
