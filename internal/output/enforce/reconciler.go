package enforce

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"autoban/nftstate"
)

// A backend changes one kind of target for a reconciler.
type backend interface {
	// resync compares the whole target with the ledger. All sources are settled after it.
	resync() error
	// settle bans and releases sources as the jailView says.
	settle(sources []netip.Prefix) error
	// busy reports whether work goes on in the background.
	busy() bool
	// failure says whether a ban in the background has failed, and is still to be made.
	failure() error
	// stuck says whether a release has failed, and has left its ban in force.
	stuck() error
	close()
}

// A reconciler is one run of an Enforcer. One goroutine owns all of it, so it needs no mutex.
// Other goroutines pass it functions to call, with send.
type reconciler struct {
	Enforcer
	ctx    context.Context
	table  *nftstate.Table
	env    Env
	log    *slog.Logger
	view   *jailView
	ledger *ledger
	calls  chan func()

	nextResync      time.Time // zero if none is needed
	resyncNotBefore time.Time // no resync starts before this, so that resyncs take a tenth of a core at most
	peak            int       // the most sources that the view and the ledger have held
	settled         bool      // the last round could read the jails
	early           bool      // other enforcers have yet to release what this one is to ban
	fault           error     // why the target is not up to date
}

const (
	retryTime = 10 * time.Second
	// restoreTime is how soon to look again at tables that are being restored.
	restoreTime = 100 * time.Millisecond
)

// errAbsent marks a set that does not exist, and so holds no ban.
var errAbsent = errors.New("there is no such set")

func (r *reconciler) newBackend() (backend, error) {
	switch {
	case r.Set != "":
		return newSetBackend(r)
	case r.IPSet != "":
		return newIPSetBackend(r)
	}
	return newCommandBackend(r)
}

func (r *reconciler) work() error {
	b, err := r.newBackend()
	if err != nil {
		return err
	}
	defer b.close()
	if len(r.after) > 0 {
		r.early = true
		go r.resyncAfterReleases()
	}
	for {
		if r.ledger.taken() {
			if r.view.feed == nil {
				return nil // A daemon has started, and does the rest.
			}
			return errLedgerTaken
		}
		wake := r.round(b)
		if r.env.Report != nil && (r.settled || r.fault != nil) {
			r.env.Report(cmp.Or(r.fault, b.failure(), b.stuck()))
		}
		retired := len(r.Policies) == 0
		if !b.busy() {
			r.noteProgress(b)
			if retired && (errors.Is(r.fault, errAbsent) || r.fault == nil && len(r.ledger.bans) == 0) {
				r.log.Info("released all bans of an enforcer that is no longer in use")
				r.ledger.discard()
				return nil
			} else if r.view.feed == nil && !r.early {
				if r.mustRelease {
					return cmp.Or(r.fault, b.stuck())
				}
				return r.fault
			}
		}
		var timer <-chan time.Time
		if !wake.IsZero() {
			timer = time.After(time.Until(wake))
		}
		select {
		case <-r.view.ready():
		case <-timer:
		case call := <-r.calls:
			call()
		case <-r.ctx.Done():
			if r.view.feed != nil && !retired {
				r.round(b) // For the last verdicts.
			}
			return nil
		}
	}
}

func (r *reconciler) resyncAfterReleases() {
	if await(r.ctx, r.after) {
		r.send(func() {
			r.early = false
			r.nextResync = time.Now()
		})
	}
}

// noteProgress tells a Handover how far an idle reconciler has come.
func (r *reconciler) noteProgress(b backend) {
	if r.fault != nil {
		r.released.finish() // A broken target must not hold up the others.
	}
	if !r.settled {
		return
	}
	r.released.finish()
	if !r.early && r.fault == nil && b.failure() == nil {
		r.filled.finish()
	}
}

// round does all that is due, and returns when there will be more, if ever.
func (r *reconciler) round(b backend) (wake time.Time) {
	defer r.ledger.flush()
	before := r.view.identity
	sources, err := r.view.refresh()
	r.settled = err == nil
	if errors.Is(err, nftstate.ErrMissing) {
		if r.view.feed == nil {
			r.fault = err
		}
		return time.Now().Add(restoreTime)
	} else if err != nil {
		r.report(err)
		return time.Now().Add(retryTime)
	}
	if first := r.resyncNotBefore.IsZero(); first || r.view.identity != before {
		r.noteEpoch(first)
		r.view.restoreOffenders(r.ledger.bans, r.offenders)
		r.offenders = nil
		if len(r.Policies) > 0 {
			r.ledger.setPolicies(r.Policies)
		}
		r.resyncIn(0)
	}
	held := len(r.ledger.bans)
	if began := time.Now(); !r.nextResync.IsZero() && !began.Before(r.nextResync) {
		r.nextResync = time.Time{}
		if err = b.resync(); err == nil {
			err = b.settle(r.allSources())
		}
		r.resyncNotBefore = time.Now().Add(9 * time.Since(began))
		r.report(err)
	} else if err := b.settle(sources); err != nil {
		r.report(err)
	} else if r.fault != nil && len(r.ledger.bans) < held {
		r.resyncIn(0) // A set that was full has room.
	}
	r.shrink()
	return earlier(r.nextResync, r.view.nextReview)
}

// noteEpoch reads the tables' identity itself for an enforcer that has no jail to look at.
func (r *reconciler) noteEpoch(first bool) {
	identity := r.view.identity
	if len(r.Policies) == 0 {
		identity, _ = r.table.Identity() // Without it, every ban is doubtful.
	}
	r.ledger.setEpoch(epoch(identity), first && !r.env.Reloaded)
}

// shrink gives back the memory of a storm that has passed, which a map never does by itself.
func (r *reconciler) shrink() {
	size := len(r.view.jailed) + len(r.ledger.bans)
	r.peak = max(r.peak, size)
	if r.peak > 1000 && size < r.peak/4 {
		r.view.jailed = maps.Collect(maps.All(r.view.jailed))
		r.ledger.bans = maps.Collect(maps.All(r.ledger.bans))
		r.peak = size
	}
}

func (r *reconciler) allSources() []netip.Prefix {
	var sources []netip.Prefix
	if !r.endedOnly {
		sources = slices.Collect(maps.Keys(r.view.jailed))
	}
	for source := range r.ledger.bans {
		if r.view.jailed[source] == nil {
			sources = append(sources, source)
		}
	}
	return sources
}

// report logs once that the target fails, and once that it works again.
func (r *reconciler) report(err error) {
	switch {
	case r.view.feed == nil: // The caller gets the error.
	case err != nil && r.fault == nil:
		r.log.Warn("cannot enforce the jail, and will keep trying", "error", err)
	case err == nil && r.fault != nil:
		r.log.Info("the jail is enforced again")
	}
	r.fault = err
	if err != nil {
		r.resyncIn(retryTime)
	}
}

func (r *reconciler) resyncIn(delay time.Duration) {
	r.nextResync = earlier(r.nextResync, time.Now().Add(max(delay, time.Until(r.resyncNotBefore))))
}

// send has the reconciler's goroutine call a function, unless the reconciler has stopped.
func (r *reconciler) send(call func()) {
	select {
	case r.calls <- call:
	case <-r.ctx.Done():
	}
}

// earlier returns the earlier of two times. The zero time means never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// outlasts reports whether one end comes clearly after another. The zero time is never.
func outlasts(a, b time.Time) bool {
	const slack = 2 * time.Second
	return !b.IsZero() && (a.IsZero() || a.Sub(b) > slack)
}
