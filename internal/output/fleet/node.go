package fleet

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"autoban/internal/core/judge"
	"autoban/nftstate"
	"autoban/watchers"
)

// Outcomes are those of the verdicts that a node's feed must have.
var Outcomes = []judge.Outcome{judge.Counted, judge.Jailed, judge.Forgiven, judge.Added, judge.Deleted}

// Parts are what a node needs of the daemon.
type Parts struct {
	Config *Settings
	Tables Tables
	Judge  *judge.Judge
	Sink   *judge.Sink
	Feed   *judge.Feed
	Log    *slog.Logger
	Obeyed func(Obeyed) // may be nil
}

// Tables is the daemon, as the keeper of the kernel's tables and of their record.
type Tables interface {
	// WhileLive calls use until it has run from start to end on tables that hold the live state.
	WhileLive(table *nftstate.Table, use func() error) error
	// Record has a table's edits kept by the next Persist, as the judge's are.
	Record(table *nftstate.Table)
	Persist() error
}

// A node holds the state that outlasts each connection to Redis. Its goroutines share it:
// Parts and name never change, and each other field does its own locking.
type node struct {
	Parts
	name           string
	backlog        *backlog
	pardonLog      *pardonLog
	orderedDeletes orderedDeletes

	inStep   atomic.Pointer[time.Time] // when Redis was last known to have all of the node's counts
	warnings *rate.Limiter
	diskFull rate.Sometimes
}

// Run makes this host a node of the fleet until the context ends. It rides out every fault of Redis.
func Run(ctx context.Context, parts Parts) {
	n := &node{
		Parts: parts, name: parts.Config.Redis.Node, backlog: newBacklog(), pardonLog: newPardonLog(parts.Config),
		warnings: rate.NewLimiter(rate.Every(time.Minute), 20), diskFull: rate.Sometimes{Interval: time.Hour},
	}
	n.inStep.Store(new(time.Now()))
	n.Sink.SetUp(false) // The daemon does not wait for Redis.
	n.checkDisk(n.pardonLog.load())
	n.remember(n.pardonLog.configure(n.Config))

	// The connection ends last, so that it can write the last verdicts.
	connected, disconnect := context.WithCancel(context.WithoutCancel(ctx))
	go func() {
		defer disconnect()
		n.collect(ctx)
	}()
	n.stayConnected(connected)
}

func (n *node) inStepAt() time.Time { return *n.inStep.Load() }

func (n *node) stayConnected(ctx context.Context) {
	faults := rate.NewLimiter(rate.Every(time.Minute), 3)
	said, news := "", true // An outage is logged once, and its end only if its start was.
	for {
		err := withClient(ctx, n.Config.Redis, func(c *client) error {
			return n.serve(ctx, c, func() {
				n.Sink.SetUp(true)
				if news {
					n.Log.Info("in step with the fleet", "redis", n.Config.Redis.String(), "node", n.name)
				}
				said, news = "", false
			})
		})
		watchers.SetDown(n.Sink, err)
		if ctx.Err() != nil || err == nil {
			return
		} else if err.Error() != said && faults.Allow() {
			n.Log.Warn("out of step with the fleet: bans go on here, and Redis will be tried again", "error", err)
			said, news = err.Error(), true
		}
		pause := time.Second/2 + rand.N(time.Second/2) // Nodes should not all return at once.
		if strings.Contains(err.Error(), outOfMemory) {
			pause += 2 * beatInterval // While Redis is full, each attempt reads the kernel's sets in vain.
		}
		if !sleep(ctx, pause) {
			return
		}
	}
}

// collect turns verdicts into changes and pardons, whether or not Redis is there.
func (n *node) collect(ctx context.Context) {
	for more := true; more; {
		select {
		case <-n.Feed.Ready():
		case <-ctx.Done():
			more = false
		}
		verdicts, missed := n.Feed.Take()
		var pardons []string
		for _, v := range verdicts {
			key := v.Element.Key
			if !mirrored(key.Set.Role) {
				continue
			} else if v.Outcome == judge.Deleted && !n.orderedDeletes.claim(key) {
				pardons = append(pardons, n.pardonLog.pardon([]nftstate.Set{key.Set}, []netip.Prefix{key.Net}, v.Time)...)
			}
			n.backlog.add(changeOf(v))
		}
		n.remember(pardons)
		if missed {
			n.backlog.stale.Send()
		}
	}
}

func changeOf(v *judge.Verdict) change {
	role := v.Element.Set.Role
	c := change{
		key: inRole(v.Element.Key, nftstate.Watch), addr: v.Event.Addr,
		whole: role != nftstate.Watch, sentenced: role == nftstate.Jail && v.Outcome != judge.Deleted,
		counted: v.Outcome == judge.Counted && v.Event.Source != byCount,
	}
	if v.Outcome == judge.Jailed {
		c.at = v.Time
	}
	return c
}

func (n *node) remember(lines []string) { n.checkDisk(n.pardonLog.append(lines)) }

func (n *node) checkDisk(err error) {
	if err != nil {
		n.diskFull.Do(func() {
			n.Log.Warn("cannot keep the list of pardons: after a restart, the fleet may undo a del", "error", err)
		})
	}
}

// ignore counts and logs invalid input from Redis.
func (n *node) ignore(err error) {
	n.Sink.Skipped("invalid")
	if n.warnings.Allow() {
		n.Log.Warn("ignored input from the fleet", "error", err)
	}
}

// mayBeWhitelisted reports whether a network holds a whitelisted address, which an unknown offender in it may be.
func (n *node) mayBeWhitelisted(table *nftstate.Table, source netip.Prefix) (may bool, err error) {
	if source.IsSingleIP() {
		return false, nil // The judge checks an address.
	}
	err = n.Tables.WhileLive(table, func() error {
		whitelist, err := table.Elements(nftstate.Set{Role: nftstate.Whitelist})
		may = slices.ContainsFunc(whitelist, func(e nftstate.Element) bool { return e.Net.Overlaps(source) })
		return err
	})
	return may, err
}

// shares reports whether a set is mirrored. Those of a removed policy stay in the kernel, but no longer apply.
// What bans nobody here must not make another node ban.
func (n *node) shares(set nftstate.Set) bool {
	p, err := n.Config.FindPolicy(set.Policy)
	return mirrored(set.Role) && n.local(set) == set && (err != nil || !p.BansNobody)
}

// isFull reports whether a jail has reached maxjailed.
func (n *node) isFull(jail nftstate.Set) bool {
	p, err := n.Config.FindPolicy(jail.Policy)
	return err != nil || p.MaxJailed > 0 && n.Judge.Census.Size(jail) >= p.MaxJailed
}
