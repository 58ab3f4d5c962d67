package daemon

import (
	"context"
	"errors"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"autoban/internal/base/wake"
	"autoban/internal/core/state"
	"autoban/nftstate"
)

const (
	saveDelay = time.Second // lets a burst of jailings share one save
	// restFactor holds saving to 5% of a core where sets are large.
	restFactor = 20
	saveRetry  = 10 * time.Second
)

// A saver keeps the journal and the state file up to date.
type saver struct {
	*repairer
	failure *atomic.Pointer[Part] // nil while saving works
	changed *wake.Broadcast
	counted chan struct{} // closed when the census has had its first count
}

// keepJournal writes each edit as soon as it can.
func (s *saver) keepJournal(ctx context.Context) {
	for {
		select {
		case <-s.store.Noted():
		case <-ctx.Done():
			return
		}
		if due, _ := s.store.Write(false); due { // The save reports what is wrong.
			s.saveDue.Send()
		}
	}
}

// keepSaving saves soon after each change that matters.
func (s *saver) keepSaving(ctx context.Context) {
	failing := false
	for first := true; ; first = false {
		cost, err := cpuTime(s.save)
		if first {
			close(s.counted)
		}
		switch {
		case err == nil && failing:
			s.log.Info("the state file is saved again")
			failing = false
			s.failure.Store(nil)
			s.changed.Send()
		case errors.Is(err, nftstate.ErrMissing): // The repair will call for another save.
		case err != nil && !failing:
			s.log.Error("cannot save the state: bans go on, but a reboot would lose the new ones", "error", err)
			failing = true
			s.failure.Store(&Part{Name: "state file", Since: time.Now(), Detail: err.Error()})
			s.changed.Send()
		}
		debug.FreeOSMemory()

		rested := time.Now().Add(restFactor * cost)
		var retry <-chan time.Time
		if failing {
			retry = time.After(saveRetry)
		}
		select {
		case <-s.saveDue:
			_, _ = s.store.Write(true) // The rest may be long, and a power cut must not lose the ban.
		case <-retry:
		case <-ctx.Done():
		}
		select {
		case <-time.After(max(saveDelay, time.Until(rested))):
		case <-ctx.Done():
			return
		}
	}
}

// awaitCount lets maxjailed hold from the first event, unless counting large sets would keep sources waiting.
func (s *saver) awaitCount() {
	select {
	case <-s.counted:
	case <-time.After(time.Second):
	}
}

func (s *saver) save() error {
	select {
	case <-s.saveDue:
	default:
	}
	c := s.config.Load()
	return c.WithTable(func(table *nftstate.Table) error {
		return s.store.Save(&c.Settings, table, func(scan state.Scan) error {
			err := s.judge.Census.Recount(scan)
			if intact, _ := s.intact(table); err == nil && !intact {
				err = nftstate.ErrMissing
			}
			return err
		})
	})
}

// leave is the last save. A dry run takes its tables away instead.
func (s *saver) leave() error {
	if c := s.config.Load(); c.DryRun {
		return c.WithTable((*nftstate.Table).Uninstall)
	}
	if err := s.repair(nil); err != nil {
		return err
	}
	return s.save()
}

// cpuTime leaves out waits for the disk, which cost no core anything.
func cpuTime(f func() error) (time.Duration, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, after unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &before)
	err := f()
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &after)
	return time.Duration(after.Nano() - before.Nano()), err
}
