package bans

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"autoban/internal/base/control"
	"autoban/internal/base/safefile"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/internal/core/state"
	"autoban/nftstate"
)

// patience is how long anything waits for tables that stay.
const patience = 30 * time.Second

// Intact reports whether the tables hold the live state, in all the sets that the settings call for.
func (s *Service) Intact(table *nftstate.Table) (bool, error) {
	if s.watch.loads.Load() != s.watch.loadsUndone.Load() {
		return false, nil
	}
	return state.Intact(s.Settings(), table)
}

// WhileLive calls use, and calls it again if the tables were flushed, loaded from a file or recovered meanwhile.
// So the last call has seen nothing but the live state.
func (s *Service) WhileLive(ctx context.Context, use func() error) error {
	if c := s.Settings(); c.Served && c.Doubtful {
		return use() // These are stale tables that nobody is to recover.
	}
	for began := time.Now(); time.Since(began) < patience; time.Sleep(10 * time.Millisecond) {
		before, err := s.liveStamps(ctx)
		if err != nil {
			return err
		}
		if !before.Live() {
			continue
		}
		errUse := use()
		after, err := s.liveStamps(ctx)
		if err != nil || after == before {
			return errors.Join(errUse, err)
		}
	}
	return fmt.Errorf("table %s is not restored, or someone keeps replacing it: see autoban status, and try again: %w", s.Settings().Table, nftstate.ErrMissing)
}

// AwaitWhole returns once the tables have their whitelist, their bans and their rules.
func (s *Service) AwaitWhole(ctx context.Context) error {
	return s.WhileLive(ctx, func() error { return nil })
}

// liveStamps first recovers tables that are missing or stale, unless that is the job of another process.
func (s *Service) liveStamps(ctx context.Context) (stamps nftstate.Stamps, err error) {
	err = s.locked(ctx, func() error {
		if err := s.ensureLocked(); err != nil {
			return err
		}
		stamps, err = s.unobservedLocked().Stamps()
		return err
	})
	if wasReplaced(err) {
		return nftstate.Stamps{}, nil
	}
	return stamps, err
}

// wasReplaced reports whether an error may come from a flush, or from a file that was loaded meanwhile.
func wasReplaced(err error) bool {
	return errors.Is(err, nftstate.ErrMissing) || errors.Is(err, nftstate.ErrChanged) || errors.Is(err, unix.ENOENT)
}

func (s *Service) ensureLocked() error {
	c, table := s.Settings(), s.unobservedLocked()
	if c.Served {
		return nil
	}
	if c.Doubtful { // A broken file must not shape tables that are there.
		if stamps, err := table.Stamps(); err != nil || stamps.Live() {
			return err
		}
	}
	if s.watch.on {
		if intact, err := s.Intact(table); intact || err != nil {
			return err
		}
		return s.repairLocked(false)
	}
	recovered, err := s.recoverLocked()
	if !recovered || err != nil || c.Doubtful {
		return err
	}
	return s.claimWhitelistLocked()
}

// Configure puts new settings in force, and makes the rules and the whitelist theirs. If it fails, the old ones stay.
func (s *Service) Configure(next *policies.Settings) error {
	never, err := s.spared()
	if err != nil {
		return err
	}
	if err := s.noteSentences(next); err != nil {
		return err
	}
	return s.locked(context.Background(), func() error {
		old := s.Settings()
		use := func(c *policies.Settings) error {
			s.settings.Store(c)
			s.watch.lifted.Store(nil)
			never.Configure(c.Spared())
			return s.repairLocked(true)
		}
		err := use(next)
		if err != nil {
			_ = use(old) // A fault that lasts shows in the next repair.
			s.watch.suspect.Send()
		}
		return err
	})
}

// noteSentences keeps the meaning of old paroles, which can be worked out only for as long as watchtime stays what it was.
func (s *Service) noteSentences(next *policies.Settings) error {
	old := s.Settings()
	if slices.EqualFunc(old.Policies, next.Policies, func(a, b *policies.Policy) bool { return a.WatchTime == b.WatchTime }) {
		return nil
	}
	ctx := context.Background()
	return s.WhileLive(ctx, func() error {
		return s.locked(ctx, func() error {
			s.markUnsaved()
			return state.NoteSentences(old, s.unobservedLocked())
		})
	})
}

// Amend puts settings in force that differ from old only in their rules. It does nothing if a reload has replaced old.
func (s *Service) Amend(old, next *policies.Settings) {
	_ = s.locked(context.Background(), func() error {
		if s.settings.CompareAndSwap(old, next) && s.repairLocked(true) != nil {
			s.watch.suspect.Send()
		}
		return nil
	})
}

// Reinstate makes the tables, their rules and the whitelist those of the settings.
func (s *Service) Reinstate(ctx context.Context) error {
	return s.locked(ctx, func() error { return s.repairLocked(true) })
}

// Allow puts what an allow feed lists on the whitelist, in the place of what it listed before.
func (s *Service) Allow(feed string, nets []netip.Prefix) error {
	never, err := s.spared()
	if err != nil {
		return err
	}
	never.Allow(feed, nets)
	return s.repair()
}

func (s *Service) repair() error {
	return s.locked(context.Background(), func() error { return s.repairLocked(false) })
}

// repairLocked makes the tables whole, and starts over if someone flushes or replaces them meanwhile.
// Changes that follow from new settings are not logged.
func (s *Service) repairLocked(newSettings bool) (err error) {
	for range 20 {
		err = s.repairOnceLocked(newSettings)
		if !wasReplaced(err) {
			break
		}
	}
	if err != nil {
		s.watch.fault.Store(&err)
		return err
	}
	s.watch.fault.Store(nil)
	s.watch.repaired.Send()
	return nil
}

func (s *Service) repairOnceLocked(newSettings bool) error {
	recovered, err := s.recoverLocked()
	if err != nil {
		return err
	}
	if err := s.claimWhitelistLocked(); err != nil {
		return err
	}
	if newSettings {
		changed, err := s.unobservedLocked().Repair()
		if changed {
			// The rules may have been an earlier release's.
			err = errors.Join(err, state.RefitCarried(s.Settings(), s.unobservedLocked()))
			s.markUnsaved() // The state file has the rules too.
		}
		return err
	}
	changed, err := s.unobservedLocked().RepairRules()
	if recovered {
		s.log.Warn("someone deleted or replaced autoban's table or sets: they are back, with their bans", "table", s.Settings().Table)
	} else if changed {
		s.log.Warn("someone changed autoban's rules: they are back", "table", s.Settings().Table)
	}
	return err
}

// recoverLocked restores the sets from the record, unless they are intact.
func (s *Service) recoverLocked() (recovered bool, err error) {
	c, table, loads := s.Settings(), s.unobservedLocked(), s.watch.loads.Load()
	takesOver := !s.recovered && s.recordIsAnotherTables()
	if intact, err := s.Intact(table); intact && !takesOver || err != nil {
		s.recovered = s.recovered || err == nil
		return false, err
	}
	known := state.Unwatched
	switch {
	case takesOver || loads != s.watch.loadsUndone.Load():
		known = state.Overwritten
	case s.watch.on && s.recovered:
		known = state.Watched
	}
	recovered, err = s.restoreLocked(c, table, known)
	if err != nil {
		return recovered, err
	}
	s.watch.loadsUndone.Store(loads)
	s.recovered = true
	if takesOver && !s.watch.on {
		_ = s.Save() // Until a save works, each command takes the record over again.
	}
	return recovered, nil
}

// recordIsAnotherTables reports whether the key table has changed since the last save. A table of the present name
// is then older than the record, however long it has been in the kernel.
func (s *Service) recordIsAnotherTables() bool {
	c, saved := s.Settings(), s.store.Table()
	return saved != "" && saved != c.Table && !c.Doubtful && !control.Running(saved)
}

func (s *Service) restoreLocked(c *policies.Settings, table *nftstate.Table, known state.Knowledge) (restored bool, err error) {
	never, err := s.spared()
	if err != nil {
		return false, err
	}
	if !s.watch.on || !s.recovered { // Until a daemon answers them, commands recover the tables themselves.
		wait := patience
		if s.watch.on {
			wait = safefile.LockTime
		}
		defer s.store.Exclude(wait)()
		if intact, err := s.Intact(table); intact && known == state.Unwatched || err != nil {
			return false, err
		}
	}
	whitelist := func() []nftstate.Element { return whitelistElements(c, never.Now()) }
	if s.judge == nil {
		return true, s.store.Recover(c, table, known, whitelist)
	}
	// A decision on sets that are half filled would take an old offender for a newcomer.
	s.judge.Hold(func() {
		err = s.store.Recover(c, table, known, whitelist)
		if err == nil && s.recovered { // The start loads them in any case.
			err = s.judge.LoadAccounts(table)
		}
	})
	s.publish(nftstate.Transaction{Partial: true})
	s.markUnsaved()
	return true, err
}

// whitelistElements returns the configuration's whitelist as the kernel holds it. Doubtful settings give only the
// allow feeds, which no record has.
func whitelistElements(c *policies.Settings, never *spared.Snapshot) (elements []nftstate.Element) {
	add := func(kind spared.Kind, comment string) {
		for _, net := range never.Networks(kind) {
			key := nftstate.Key{Set: nftstate.Set{Role: nftstate.Whitelist}, Net: net}
			elements = append(elements, nftstate.Element{Key: key, Comment: comment})
		}
	}
	add(spared.AllowFeed, nftstate.ByFeed)
	if !c.Doubtful {
		add(spared.Whitelisted, nftstate.ByConfig)
	}
	return elements
}

func (s *Service) claimWhitelistLocked() error {
	never, err := s.spared()
	if err != nil {
		return err
	}
	return s.editLocked(func([]nftstate.Edit) {}, func(table *nftstate.Table) error {
		now := never.Now()
		return table.ClaimWhitelist(now.Networks(spared.Whitelisted), now.Networks(spared.AllowFeed))
	})
}

// RestoreWhitelist puts back what is missing of the configuration's whitelist, unless a daemon is there to do so.
// Call it before a judge of a command's own decides anything.
func (s *Service) RestoreWhitelist(ctx context.Context) error {
	return s.WhileLive(ctx, func() error { return s.locked(ctx, s.restoreWhitelistLocked) })
}

func (s *Service) restoreWhitelistLocked() error {
	if s.watch.on || s.Settings().Served {
		return nil
	}
	never, err := s.spared()
	if err != nil {
		return err
	}
	return s.editLocked(func([]nftstate.Edit) {}, func(table *nftstate.Table) error {
		return table.Add(whitelistElements(s.Settings(), never.Now())...)
	})
}
