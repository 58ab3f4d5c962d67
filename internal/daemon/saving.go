package daemon

import (
	"context"
	"errors"
	"runtime"
	"runtime/debug"
	"time"

	"golang.org/x/sys/unix"

	"autoban/nftstate"
)

const (
	saveDelay = time.Second // lets a burst of jailings share one save
	// restFactor holds saving to 5% of a core where sets are large.
	restFactor = 20
	saveRetry  = 10 * time.Second
)

// keepSaving saves soon after each change that matters.
func (k *keeper) keepSaving(ctx context.Context) {
	failing := false
	for first := true; ; first = false {
		cost, err := cpuTime(k.save)
		if first {
			close(k.counted)
		}
		switch {
		case err == nil && failing:
			k.log.Info("the state file is saved again")
			failing = false
		case errors.Is(err, nftstate.ErrMissing): // The repair will call for another save.
		case err != nil && !failing:
			k.log.Error("cannot save the state: bans go on, but a reboot would lose the new ones", "error", err)
			failing = true
		}
		debug.FreeOSMemory()

		rested := time.Now().Add(restFactor * cost)
		var retry <-chan time.Time
		if failing {
			retry = time.After(saveRetry)
		}
		select {
		case <-k.unsaved.feed.Ready():
		case <-k.dirty:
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
func (k *keeper) awaitCount() {
	select {
	case <-k.counted:
	case <-time.After(time.Second):
	}
}

func (k *keeper) save() error {
	for _, signal := range []<-chan struct{}{k.dirty, k.unsaved.feed.Ready()} {
		select {
		case <-signal:
		default:
		}
	}
	c, covered := k.config.Load(), k.unsaved.collect()
	err := c.WithTable(func(table *nftstate.Table) error {
		return k.store.Save(&c.Settings, func() (nftstate.Snapshot, error) {
			snapshot, err := k.judge.Census.Recount(table.Snapshot)
			if intact, _ := k.intact(table); err == nil && !intact {
				err = nftstate.ErrMissing
			}
			return snapshot, err
		})
	})
	if err == nil {
		k.unsaved.forget(covered)
	}
	return err
}

// leave is the last save. A dry run takes its tables away instead.
func (k *keeper) leave() error {
	if c := k.config.Load(); c.DryRun {
		return c.WithTable((*nftstate.Table).Uninstall)
	}
	if err := k.repair(false); err != nil {
		return err
	}
	return k.save()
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
