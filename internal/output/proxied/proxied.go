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
)

// A source has the problem while this many failures have come from a proxy within the period.
const (
	enough = 10
	period = time.Hour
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
	failures []time.Time  // the last few, oldest first
	health   *health.Part // nil until it has had the problem
	problem  error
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
	doors := d.spared.Now().Holding(spared.Proxies, e.Addr)
	if len(doors) == 0 {
		return
	}
	s := d.sources[e.Source]
	if s == nil {
		s = new(source)
		d.sources[e.Source] = s
	}
	s.failures = append(s.failures, slices.Repeat([]time.Time{at}, min(max(e.Count, 1), enough))...)
	if len(s.failures) < enough {
		return
	}
	s.failures = s.failures[len(s.failures)-enough:]
	if time.Since(s.failures[0]) >= period {
		return
	}
	if s.health == nil {
		s.health = health.New(d.log, "clients of "+e.Source)
	}
	if s.problem == nil || s.health.Condition().Up { // Two proxies must not take turns in the log.
		s.problem = problem(e.Addr, doors[0].Reason)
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
