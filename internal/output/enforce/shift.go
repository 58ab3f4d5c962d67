package enforce

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"autoban/nftstate"
)

// An agent is what a shift needs of one kind of target.
type agent interface {
	// survey compares the whole target with the ledger. All sources are settled after it.
	survey() error
	// settle bans and releases sources as the docket says.
	settle(sources []netip.Prefix) error
	// busy reports whether work goes on in the background.
	busy() bool
	close()
}

// A shift is one run of an Enforcer. All of it belongs to one goroutine; others send it errands.
type shift struct {
	Enforcer
	ctx     context.Context
	table   *nftstate.Table
	site    Site
	log     *slog.Logger
	docket  *docket
	ledger  *ledger
	errands chan func()

	nextSurvey time.Time // zero if none is needed
	rested     time.Time // surveys get a tenth of a core at most
	peak       int       // of the sources in the docket and the ledger
	fault      error     // why the target is not up to date
}

const (
	retryTime = 10 * time.Second
	// restoreTime is how soon to look again at tables that are being restored.
	restoreTime = 100 * time.Millisecond
)

// errAbsent marks a set that does not exist, and so holds no ban.
var errAbsent = errors.New("there is no such set")

func (s *shift) newAgent() (agent, error) {
	switch {
	case s.Set != "":
		return newSetAgent(s)
	case s.IPSet != "":
		return newIPSetAgent(s)
	}
	return newCommandAgent(s)
}

func (s *shift) work() error {
	a, err := s.newAgent()
	if err != nil {
		return err
	}
	defer a.close()
	for {
		wake, retired := s.round(a), len(s.Policies) == 0
		if !a.busy() {
			s.hadTurn()
			if retired && (errors.Is(s.fault, errAbsent) || s.fault == nil && len(s.ledger.bans) == 0) {
				s.log.Info("released all bans of an enforcer that has left the configuration")
				s.ledger.discard()
				return nil
			} else if s.docket.feed == nil {
				return s.fault
			}
		}
		var timer <-chan time.Time
		if !wake.IsZero() {
			timer = time.After(time.Until(wake))
		}
		select {
		case <-s.docket.news():
		case <-timer:
		case errand := <-s.errands:
			errand()
		case <-s.ctx.Done():
			if s.docket.feed != nil && !retired {
				s.round(a) // For the last verdicts.
			}
			return nil
		}
	}
}

// round does all that is due, and returns when there will be more, if ever.
func (s *shift) round(a agent) (wake time.Time) {
	defer s.ledger.flush()
	before := s.docket.identity
	sources, err := s.docket.refresh()
	if errors.Is(err, nftstate.ErrMissing) {
		if s.docket.feed == nil {
			s.fault = err
		}
		return time.Now().Add(restoreTime)
	} else if err != nil {
		s.report(err)
		return time.Now().Add(retryTime)
	}
	if first := s.rested.IsZero(); first || s.docket.identity != before {
		s.ledger.enter(epoch(s.docket.identity), first && !s.site.Reloaded)
		s.docket.recall(s.ledger.bans)
		s.surveyIn(0)
	}
	held := len(s.ledger.bans)
	if began := time.Now(); !s.nextSurvey.IsZero() && !began.Before(s.nextSurvey) {
		s.nextSurvey = time.Time{}
		if err = a.survey(); err == nil {
			err = a.settle(s.allSources())
		}
		s.rested = time.Now().Add(9 * time.Since(began))
		s.report(err)
	} else if err := a.settle(sources); err != nil {
		s.report(err)
	} else if s.fault != nil && len(s.ledger.bans) < held {
		s.surveyIn(0) // A set that was full has room.
	}
	s.shrink()
	return earlier(s.nextSurvey, s.docket.nextReview)
}

// shrink gives back the memory of a storm that has passed, which a map never does by itself.
func (s *shift) shrink() {
	size := len(s.docket.cases) + len(s.ledger.bans)
	if s.peak = max(s.peak, size); s.peak > 1000 && size < s.peak/4 {
		s.docket.cases, s.ledger.bans, s.peak = maps.Collect(maps.All(s.docket.cases)), maps.Collect(maps.All(s.ledger.bans)), size
	}
}

func (s *shift) allSources() []netip.Prefix {
	sources := slices.Collect(maps.Keys(s.docket.cases))
	for source := range s.ledger.bans {
		if s.docket.cases[source] == nil {
			sources = append(sources, source)
		}
	}
	return sources
}

// report says once that the target fails, and once that it works again.
func (s *shift) report(err error) {
	switch {
	case s.docket.feed == nil: // The caller gets the error.
	case err != nil && s.fault == nil:
		s.log.Warn("cannot enforce the jail, and will keep trying", "error", err)
	case err == nil && s.fault != nil:
		s.log.Info("the jail is enforced again")
	}
	if s.fault = err; err != nil {
		s.surveyIn(retryTime)
	}
}

func (s *shift) surveyIn(delay time.Duration) {
	s.nextSurvey = earlier(s.nextSurvey, time.Now().Add(max(delay, time.Until(s.rested))))
}

// send has the shift's goroutine run an errand, unless the shift is over.
func (s *shift) send(errand func()) {
	select {
	case s.errands <- errand:
	case <-s.ctx.Done():
	}
}

// earlier takes the zero time for never.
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
