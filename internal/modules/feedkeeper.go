package modules

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/control"
	"autoban/internal/base/wake"
	"autoban/internal/core/spared"
	"autoban/internal/input/feed"
	"autoban/nftstate"
)

// A feedKeeper is the daemon's task for one feed. It fetches the feed when that is due, and keeps it in the kernel.
type feedKeeper struct {
	*Feed
	process *process
	config  *Config
	log     *slog.Logger
	report  func(detail string, fault error)
	updated wake.Signal // so the next update may be due at another time
	failed  wake.Signal // to write to the kernel

	mu      sync.Mutex // guards what follows, and is held while writing to the kernel
	list    *feed.List // nil until there is a copy or a try has failed, and until then the kernel keeps what it has
	fresh   bool       // the list is not in the kernel yet
	blocker feedBlocker

	updateFault, kernelFault error
}

func keepFeed(ctx context.Context, f *Feed, c *Config, p *process, report func(string, error)) error {
	k := &feedKeeper{Feed: f, process: p, config: c, log: p.Log.With("feed", f.Name), report: report, updated: wake.New(), failed: wake.New()}
	writer, err := nftstate.OpenFeed(c.Ruleset(), f.Name, f.Ports)
	if err != nil {
		return err
	}
	defer writer.Close()
	k.blocker = feedBlocker{writer: writer, log: k.log}
	due := k.restore()
	defer control.Handle(p.Control, f.label(), func(r updateRequest) (bool, error) { return true, k.update(ctx, r.MayShrink) })()
	var guarding sync.WaitGroup
	defer guarding.Wait()
	guarding.Go(func() { k.guard(ctx) }) // A slow download must not hold up a repair.

	for {
		select {
		case <-ctx.Done():
			return nil
		case <-k.updated:
			due = k.due()
		case <-time.After(time.Until(due)):
			_ = k.update(ctx, false) // It is logged and reported.
			due = k.due()
		}
	}
}

// restore takes up the cached copy, and returns when to fetch the next.
func (k *feedKeeper) restore() (due time.Time) {
	list, err := k.Cached()
	if err != nil {
		k.log.Warn("a feed's copy is lost, and is fetched anew", "error", err)
		return time.Time{}
	}
	info := k.Info()
	if info.Fault != "" {
		k.updateFault = errors.New(info.Fault)
	}
	if !info.Due.IsZero() || !info.Fetched.IsZero() {
		k.list, k.fresh = &list, true
	}
	return info.Due
}

// due does not rely on the cache alone, since a full disk would keep the feed due for ever.
func (k *feedKeeper) due() time.Time {
	due := k.Info().Due
	if time.Until(due) <= 0 {
		return time.Now().Add(min(k.Interval, time.Minute))
	}
	return due
}

// update returns once the new copy is in force.
func (k *feedKeeper) update(ctx context.Context, mayShrink bool) error {
	defer k.updated.Send()
	changed, err := k.Feed.update(ctx, mayShrink)
	k.mu.Lock()
	defer k.mu.Unlock()
	if ctx.Err() != nil {
		return errors.New("the update was interrupted by a reload or a stop")
	}
	if changed || k.list == nil {
		list, errCache := k.Cached()
		if errCache == nil {
			k.list, k.fresh = &list, true
		}
		err = cmp.Or(err, errCache)
	}
	switch {
	case err == nil && k.updateFault != nil:
		k.log.Info("a feed is up to date again")
	case err == nil, k.updateFault != nil && k.updateFault.Error() == err.Error():
	case k.list == nil || k.list.Len() == 0:
		k.log.Warn("a feed cannot be fetched, and has no copy", "error", err)
	default:
		k.log.Warn("a feed is stale, and keeps its last good copy", "error", err)
	}
	k.updateFault = err
	k.enforceLocked(ctx)
	if k.kernelFault != nil {
		k.failed.Send()
	}
	k.releaseMemoryLocked()
	return errors.Join(err, k.kernelFault)
}

// guard puts the feed back when someone has removed it, and cuts out what has come to be spared.
func (k *feedKeeper) guard(ctx context.Context) {
	for ctx.Err() == nil {
		repaired, respared := k.process.Repaired(), k.process.Judge.Spared.Changed()
		k.mu.Lock()
		k.enforceLocked(ctx)
		var retry <-chan time.Time
		if k.kernelFault != nil { // A failed load changes the tables too, and must not set off the next at once.
			repaired, retry = nil, time.After(time.Second)
		}
		k.mu.Unlock()
		select {
		case <-repaired:
		case <-respared:
		case <-retry:
		case <-k.failed:
		case <-ctx.Done():
		}
	}
}

func (k *feedKeeper) enforceLocked(ctx context.Context) {
	err := k.writeLocked(ctx)
	if ctx.Err() != nil {
		return
	} else if err != nil && k.kernelFault == nil {
		k.log.Warn("cannot put a feed in force, and will keep trying", "error", err)
	}
	k.kernelFault, k.fresh = err, k.fresh && err != nil
	k.report(k.conditionLocked())
}

func (k *feedKeeper) writeLocked(ctx context.Context) error {
	if k.list == nil || k.Allow && !k.fresh {
		return nil
	} else if k.Allow {
		err := k.process.Allow(k.Name, k.list.Prefixes())
		if err == nil {
			k.log.Info("loaded a feed", "ranges", k.list.Len())
		}
		return err
	}
	if !k.fresh && k.blocker.current(k.process.Judge.Spared) {
		return nil
	}
	if err := k.config.WithTable(k.process.AwaitWhole); err != nil {
		return err
	}
	defer k.releaseMemoryLocked()
	return k.blocker.write(ctx, *k.list, k.process.Judge.Spared)
}

// releaseMemoryLocked is needed because an idle daemon collects its garbage only after minutes.
func (k *feedKeeper) releaseMemoryLocked() {
	const long = 10000
	if k.list != nil && k.list.Len() > long {
		debug.FreeOSMemory()
	}
}

func (k *feedKeeper) conditionLocked() (detail string, fault error) {
	info := k.Info()
	fetched := info.Fetched.Local().Format("2006-01-02 15:04:05 MST")
	switch {
	case k.kernelFault != nil:
		return "", k.kernelFault
	case k.updateFault != nil && (k.list == nil || k.list.Len() == 0):
		return "", fmt.Errorf("it has no copy yet: %w", k.updateFault)
	case k.updateFault != nil && info.Fetched.IsZero():
		return "", fmt.Errorf("it is stale: %w", k.updateFault)
	case k.updateFault != nil:
		return "", fmt.Errorf("it is stale, and keeps the copy of %s: %w", fetched, k.updateFault)
	case k.list == nil:
		return "fetching the first copy", nil
	}
	return fmt.Sprintf("%d listed, as of %s", info.Entries, fetched), nil
}

// A feedBlocker writes a block feed to the kernel, less what is spared.
type feedBlocker struct {
	writer *nftstate.FeedWriter
	log    *slog.Logger

	holes, leftOut []netip.Prefix // of the last write
}

func (b *feedBlocker) current(never *spared.List) bool {
	return slices.Equal(b.holes, never.FromFeeds()) && b.writer.Intact()
}

func (b *feedBlocker) write(ctx context.Context, list feed.List, never *spared.List) error {
	b.holes = never.FromFeeds()
	kept, leftOut := list.Without(b.holes)
	if len(leftOut) == 0 {
		kept = list // One copy in memory will do.
	} else if !slices.Equal(leftOut, b.leftOut) {
		b.log.Info("left private and local networks, gateways, resolvers and peers out of a feed", "networks", nameFirst(leftOut))
	}
	b.leftOut = leftOut
	written, err := b.writer.Write(ctx, kept.Ranges())
	if written > 0 {
		b.log.Info("loaded a feed", "ranges", kept.Len(), "written", written)
	}
	return err
}

func nameFirst(nets []netip.Prefix) string {
	const most = 30
	var names []string
	for _, net := range nets[:min(len(nets), most)] {
		names = append(names, addrlist.Format(net))
	}
	if len(nets) > most {
		names = append(names, fmt.Sprintf("and %d more", len(nets)-most))
	}
	return strings.Join(names, " ")
}
