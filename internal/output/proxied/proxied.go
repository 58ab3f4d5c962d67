// Package proxied tells of a source whose log shows a proxy in the place of the clients, so that it can ban nobody.
package proxied

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"autoban/internal/base/health"
	"autoban/internal/core/bans"
	"autoban/internal/core/judge"
	"autoban/internal/core/spared"
	"autoban/watchers"
)

// A source has the problem while this many failures have come from a proxy within the period.
const (
	enough = 10
	period = time.Hour
)

// This host's own failures may as well be an admin's typos, or a script's with a stale password. So it takes
// more of them, and only a few count for each account.
const (
	enoughOwn  = 20
	perAccount = 4
)

const cure = "Make the server log its clients' own addresses: have it believe X-Forwarded-For or the PROXY protocol from this proxy alone, " +
	"or publish its port without a proxy. If this is no proxy, correct its password or whitelist it. Then run autoban reload."

// A Detector reads the judge's Spared verdicts. It is not safe for concurrent use.
type Detector struct {
	log     *slog.Logger
	spared  *spared.List
	sources map[string]*source
}

type source struct {
	proxied, own window
	health       *health.Part // nil until it has had the problem
	problem      error
}

// A window holds the last few failures, oldest first.
type window []failure

type failure struct {
	at      time.Time
	account string // empty if it is unknown or does not matter
}

// fill adds like failures, and reports whether the period now has as many as the window's size.
func (w *window) fill(f failure, count, size int) bool {
	alike := func(other failure) bool { return other.account == f.account }
	for range min(max(count, 1), size) {
		others := slices.DeleteFunc(slices.Clone(*w), alike)
		if f.account != "" && len(*w)-len(others) >= perAccount {
			oldest := slices.IndexFunc(*w, alike)
			*w = slices.Delete(*w, oldest, oldest+1)
		}
		*w = append(*w, f)
	}
	*w = (*w)[max(len(*w)-size, 0):]
	return len(*w) == size && time.Since((*w)[0].at) < period
}

// New returns a Detector, whose problems last until Close at the most.
func New(log *slog.Logger, never *spared.List) *Detector {
	return &Detector{log, never, map[string]*source{}}
}

// Close withdraws the problems.
func (d *Detector) Close() {
	for _, s := range d.sources {
		if s.health != nil {
			s.health.Close()
		}
	}
}

// Take notes a verdict.
func (d *Detector) Take(v *judge.Verdict) {
	e := &v.Event
	at := v.Time
	if !e.Time.IsZero() && e.Time.Before(at) {
		at = e.Time
	}
	// Another node's container can have the same address as one of ours.
	if e.Source == bans.ByFleet || time.Since(at) >= period {
		return
	}
	never := d.spared.Now()
	doors := never.Holding(spared.Proxies, e.Addr)
	if len(doors) == 0 && !never.IsOwn(e.Addr) {
		return
	}
	s := d.sources[e.Source]
	if s == nil {
		s = new(source)
		d.sources[e.Source] = s
	}
	switch {
	case len(doors) > 0 && s.proxied.fill(failure{at: at}, e.Count, enough):
		d.raise(s, e, doors[0].Reason)
	case len(doors) == 0 && s.own.fill(failure{at, e.Account}, e.Count, enoughOwn):
		d.raise(s, e, "it is this host's own, as is a proxy that runs here")
	}
}

func (d *Detector) raise(s *source, e *watchers.Event, reason string) {
	if s.health == nil {
		s.health = health.New(d.log, "clients of "+e.Source)
	}
	if s.problem == nil || s.health.Condition().Up { // Two proxies must not take turns in the log.
		s.problem = problem(e.Addr, reason)
	}
	s.health.SetFor(period, s.problem)
}

func problem(proxy netip.Addr, reason string) error {
	return health.Problem{
		What:  "its log shows a proxy in the place of the clients, so no guesser behind that is banned",
		Cause: fmt.Errorf("failures keep coming from %s, which is spared: %s", proxy, reason),
		Cure:  cure,
	}
}
