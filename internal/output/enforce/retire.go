package enforce

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// RunOnce brings some enforcers up to date side by side.
func RunOnce(ctx context.Context, enforcers []Enforcer, env Env) error {
	faults := make([]error, len(enforcers))
	var group sync.WaitGroup
	for i, e := range enforcers {
		group.Go(func() {
			if err := e.Run(ctx, env, nil); err != nil {
				faults[i] = fmt.Errorf("%s: %w", e, err)
			}
		})
	}
	group.Wait()
	return errors.Join(faults...)
}

// retired returns an enforcer that releases all bans of a target. Those that are configured may know more of its commands.
func retired(target Target, configured []Enforcer) Enforcer {
	e := Enforcer{Target: target, Timeout: DefaultTimeout}
	for _, other := range configured {
		if target.Ban != "" && other.Ban == target.Ban && other.Policy == target.Policy {
			e.Check, e.Timeout = other.Check, other.Timeout
			if other.Unban != target.Unban {
				e.newUnban = other.Unban
			}
		}
	}
	return e
}

// ReleaseAll releases every ban that a ledger has, and fails if one stays in force.
func ReleaseAll(ctx context.Context, configured []Enforcer, env Env) error {
	var enforcers []Enforcer
	for _, target := range targetsIn(env.Ledgers) {
		e := retired(target, configured)
		e.mustRelease = true
		enforcers = append(enforcers, e)
	}
	return RunOnce(ctx, enforcers, env)
}

// ReleaseEnded is for a dry run, which bans nobody but must not leave the bans from before it in force for ever.
// It releases those whose time is over, and returns when the next one's is, if ever.
func ReleaseEnded(ctx context.Context, configured []Enforcer, env Env) (next time.Time, err error) {
	var enforcers []Enforcer
	now := time.Now()
	for _, target := range targetsIn(env.Ledgers) {
		_, held := peekLedger(env.Ledgers, target)
		e := retired(target, configured)
		for _, b := range held {
			if b.endedBy(now) {
				e.mustRelease, e.endedOnly = true, true
			} else {
				next = earlier(next, b.Until)
			}
		}
		if e.endedOnly {
			enforcers = append(enforcers, e)
		}
	}
	return next, RunOnce(ctx, enforcers, env)
}

func (b ban) endedBy(now time.Time) bool {
	return b.Releasing || !b.Until.IsZero() && !b.Until.After(now)
}

// keepRunningBans has the view want the bans that have not ended, just as the ledger has them.
func (r *reconciler) keepRunningBans() {
	r.view.setWhitelist(nil)
	for source, b := range r.ledger.bans {
		if !b.endedBy(time.Now()) {
			r.view.jailed[source] = &jailing{until: b.Until, offender: b.offender(), networkRefused: b.Net != source}
		}
	}
}
