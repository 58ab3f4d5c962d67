package modules

import (
	"context"
	"slices"
	"time"

	"autoban/internal/base/control"
	"autoban/internal/core/bans"
	"autoban/internal/core/policies"
	"autoban/internal/daemon"
	"autoban/internal/output/customers"
)

// customerReports is the module that tells of offices, guessed passwords and attacked accounts.
type customerReports struct{}

const askVisits = "visits"

// Its task runs on through reloads, so that they neither hide an office's problem nor repeat its alert.
func (customerReports) tasks(c *Config, p *process) ([]daemon.Task, error) {
	if !c.RemembersLogins() {
		return nil, nil
	}
	r := &customers.Reporter{Log: p.Log, Raise: p.alerts.Raise, WatchTime: func(name string) time.Duration {
		policy, err := p.Bans.Settings().FindPolicy(name)
		if err != nil { // A reload has taken it away.
			return 0
		}
		return policy.WatchTime
	}}
	return []daemon.Task{{
		Name: "customers", Wants: customers.Outcomes, Settings: daemon.Unchanging{},
		Run: func(ctx context.Context, from daemon.Wiring) error {
			defer control.Handle(p.Control, askVisits, func(q bans.VisitQuery) (bans.Visits, error) {
				return q.In(&p.Judge.Accounts, time.Now()), nil
			})()
			r.Run(ctx, from.Feed)
			return nil
		},
	}}, nil
}

func (customerReports) probes(*Config) []Probe { return nil }

// RemembersLogins reports whether any policy has a trusttime.
func (c *Config) RemembersLogins() bool {
	return slices.ContainsFunc(c.Policies, func(p *policies.Policy) bool { return p.TrustTime > 0 })
}

// AskVisits asks the daemon, which alone counts failures by account. It reports whether that has answered.
func (c *Config) AskVisits(ctx context.Context, q bans.VisitQuery) (bans.Visits, bool) {
	if !c.Served {
		return bans.Visits{}, false
	}
	visits, err := control.Ask[bans.Visits](ctx, c.Table, askVisits, q)
	return visits, err == nil
}
