// Package limits says when a policy's set or the kernel's connection table is so full that protection suffers.
package limits

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"autoban/internal/base/health"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// Problem says what a full set means, and what to do.
func Problem(set nftstate.Set) health.Problem {
	const raiseWatched = "Raise maxwatched, unless the addresses are forged."
	p := health.Problem{Cause: fmt.Errorf("set %s of policy %s is full", set, policies.Label(set.Policy)), Cure: raiseWatched}
	switch set.Role {
	case nftstate.Jail:
		p.What = "the jail has reached maxjailed: nobody more is jailed until there is room"
		p.Cure = "Raise maxjailed, unless the addresses are forged."
	case nftstate.Watch:
		p.What = "the set has reached maxwatched, and all in it have failed more than once: no newcomer is counted"
	case nftstate.Parole:
		p.What = "parole has reached maxjailed plus maxwatched: new sentences do not lengthen the next"
	case nftstate.Trust:
		p.What = "the set has reached maxwatched: new logins earn no trust"
	case nftstate.Login:
		p.What = "the set has reached maxwatched: new logins are not remembered"
	default:
		p.What = "the set has reached maxwatched: each failure of a trusted source on a new account counts"
	}
	return p
}

// A set is the health of one limit.
type set struct {
	*health.Part
	nftstate.Set
	limit int
}

// check ends a problem only once a tenth of the set is free, since at the brim each release would bring another alarm.
func (s set) check(census *judge.Census) error {
	stillFull := s.Role != nftstate.Watch && !s.Condition().Up && census.Size(s.Set)*10 >= s.limit*9
	if stillFull || census.IsFull(s.Set) {
		return Problem(s.Set)
	}
	return nil
}

// KeepSets gives each limit its health until the context ends. The feed must have the verdicts Full.
func KeepSets(ctx context.Context, all []*policies.Policy, census *judge.Census, full *judge.Feed, log *slog.Logger) {
	sets := map[nftstate.Set]set{}
	for _, p := range all {
		for _, role := range []nftstate.Role{nftstate.Watch, nftstate.Jail, nftstate.Parole, nftstate.Trust, nftstate.Excuse, nftstate.Login} {
			s := set{Set: nftstate.Set{Role: role, Policy: p.Name}, limit: p.Limit(role)}
			if s.limit == 0 {
				continue
			}
			s.Part = health.New(log, "limit of "+s.String())
			defer s.Close()
			s.OnRefresh(func() error { return s.check(census) })
			sets[s.Set] = s
		}
	}
	for ctx.Err() == nil {
		var again <-chan time.Time
		for _, s := range sets {
			s.Part.Set(s.check(census))
			if census.Size(s.Set)*10 >= s.limit*9 { // The judge tells only once, and nothing tells of an expiry.
				again = time.After(5 * time.Second)
			}
		}
		select {
		case <-full.Ready():
			verdicts, _ := full.Take()
			for _, v := range verdicts {
				if s, ok := sets[v.Element.Set]; ok {
					s.Part.Set(Problem(s.Set)) // There may be room again by now, but the log is to tell.
				}
			}
		case <-again:
		case <-ctx.Done():
		}
	}
}
