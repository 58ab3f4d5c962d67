// Package judge turns events into kernel state. It owns the queue of events and the feeds of verdicts. It takes
// whatever has queued up, reads those addresses from the kernel, runs the ladder, commits one batch, and then
// issues verdicts. It keeps nothing of an address. The daemon runs it, and so does autoban report without one.
package judge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"autoban/internal/base/wake"
	"autoban/internal/core/accounts"
	"autoban/internal/core/ladder"
	"autoban/internal/core/pardons"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/nftstate"
	"autoban/watchers"
)

// Settings are what a reload can change.
type Settings struct {
	Policies []*policies.Policy
	Detailed bool // verdicts must tell apart events that differ only in account or reason

}

// policy returns nil if there is none with the name.
func (s *Settings) policy(name string) *policies.Policy {
	for _, p := range s.Policies {
		if p.Name == name {
			return p
		}
	}
	return nil
}

// A Judge is safe for concurrent use.
type Judge struct {
	Census   *Census
	Accounts accounts.Book
	Spared   *spared.List
	Pardons  *pardons.Log // replace it only before Run

	// CatchUp, if not nil, is called before a round that follows someone else's commit, and must not wait long.
	CatchUp func()
	subscribers
	queue
	settings     atomic.Pointer[Settings]
	log          *slog.Logger
	complain     rate.Sometimes
	pendingLines *rate.Limiter          // in bytes
	refused      atomic.Pointer[string] // the policy whose sets last refused a write, until Writable finds them working

	mu    sync.Mutex // guards round, and so is held while deciding
	round round
}

// New returns a judge that is the only user of the table.
func New(table *nftstate.Table, never *spared.List, settings Settings, log *slog.Logger) *Judge {
	j := &Judge{Spared: never, Pardons: pardons.New("", nftstate.Ruleset{}), log: log, complain: rate.Sometimes{Interval: time.Minute}}
	j.Census = newCensus(j.limitOf)
	j.ready = wake.New()
	j.pendingLines = rate.NewLimiter(rate.Limit(pendingBytes/ladder.OpeningWait.Seconds()), pendingBytes)
	j.round = round{
		judge: j, table: table,
		indexes: map[nftstate.Key]int{}, sizes: map[nftstate.Set]int{}, saidFull: map[nftstate.Set]bool{},
		logins: map[nftstate.Key]nftstate.Element{}, renewed: map[nftstate.Key]nftstate.Element{},
	}
	j.round.isAssessedPardoned = func(since time.Time) bool { return j.round.isPardoned(j.round.assessed, since) }
	j.Configure(settings)
	return j
}

// Configure replaces the settings. The sets of new policies must exist by now.
func (j *Judge) Configure(settings Settings) { j.settings.Store(&settings) }

func (j *Judge) limitOf(set nftstate.Set) int {
	if p := j.settings.Load().policy(set.Policy); p != nil && !set.Role.HoldsNetworks() {
		return p.Limit(set.Role)
	}
	return 0
}

// Hold calls f while nothing is being decided.
func (j *Judge) Hold(f func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	f()
}

// AwaitRound returns once the round that is under way, if any, is committed.
func (j *Judge) AwaitRound() { j.Hold(func() {}) }

// maxRound bounds how long a newcomer waits for a commit that is under way.
const maxRound = 256

// Run decides until the context has ended and the queue is empty. It calls repair if it finds a set missing or stale.
func (j *Judge) Run(ctx context.Context, repair func()) {
	taken := make([]*group, 0, maxRound)
	for ending := false; ; {
		taken = j.take(taken[:0])
		if len(taken) > 0 {
			for groups := taken; len(groups) > 0; {
				groups = j.try(groups, repair)
			}
			j.done(len(taken))
			clear(taken)
			continue
		} else if ending {
			return
		}
		select {
		case <-j.ready:
		case <-ctx.Done():
			ending = true
		}
	}
}

var errTooLarge = errors.New("the changes do not fit one transaction")

// try decides groups, again if others change their elements meanwhile. It returns the groups that follow from them.
func (j *Judge) try(groups []*group, repair func()) (followUps []*group) {
	var err error
	for range 50 {
		j.Hold(func() { followUps, err = j.round.decide(groups) })
		switch {
		case err == nil:
			return followUps
		case errors.Is(err, nftstate.ErrMissing):
			repair()
		case len(groups) > 1: // One source in trouble must not hold up the others.
			half := len(groups) / 2
			return append(j.try(groups[:half], repair), j.try(groups[half:], repair)...)
		}
	}
	j.refused.Store(&groups[0].policy)
	j.complain.Do(func() { j.log.Error("cannot record failures in the kernel", "error", err) })
	return nil
}

// Writable returns an error if the kernel has refused a decision, and still refuses a trial write to the same sets.
func (j *Judge) Writable() (err error) {
	policy := j.refused.Load()
	if policy == nil {
		return nil
	} else if j.settings.Load().policy(*policy) != nil {
		var trial nftstate.Batch
		for _, role := range []nftstate.Role{nftstate.Watch, nftstate.Jail, nftstate.Parole} {
			for _, addr := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
				set := nftstate.Set{Role: role, Policy: *policy}
				trial.Discard(nftstate.Key{Set: set, Net: j.round.table.Source(set, addr)})
			}
		}
		j.Hold(func() { err = j.round.table.Commit(&trial) })
	}
	if err != nil {
		return fmt.Errorf("bans cannot be written: %w", err)
	}
	j.refused.CompareAndSwap(policy, nil)
	return nil
}

// followUp is the failure that a jailing amounts to in another policy.
func followUp(cause *watchers.Event, policy string) *group {
	source := "policy." + cause.Policy
	if cause.Policy == "" {
		source = "policy.default"
	}
	return newGroup(&entry{Event: watchers.Event{
		Addr: cause.Addr, Count: 1, Source: source, Policy: policy, Reason: "jailed", Fields: cause.Fields, Time: cause.Time,
	}})
}

// Witness takes note of what someone else has committed. A transaction with Edits is recorded in the history.
func (j *Judge) Witness(tx nftstate.Transaction) {
	if tx.Partial {
		j.Census.Lost()
	}
	var verdicts []*Verdict
	now := time.Now()
	issue := func(o Outcome, e nftstate.Element) {
		verdicts = append(verdicts, &Verdict{Outcome: o, Time: now, Element: e})
	}
	stays := map[nftstate.Key]bool{}
	for _, c := range tx.Added {
		stays[c.Key] = true
		j.Census.Added(c.Element)
		j.Accounts.Added(c.Element, now)
		issue(Added, c.Element)
	}
	for _, c := range tx.Deleted {
		j.Census.Deleted(c.Element)
		if !stays[c.Key] {
			j.Accounts.Deleted(c.Key)
			issue(Deleted, c.Element)
		}
	}
	if len(tx.Edits) > 0 && j.wants(Edited) {
		verdicts = append(verdicts, &Verdict{Outcome: Edited, Time: now, Edits: tx.Edits, Program: tx.Program})
	}
	j.publish(verdicts, tx.Partial)
}
