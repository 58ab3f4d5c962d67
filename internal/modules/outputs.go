package modules

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"autoban/internal/base/control"
	"autoban/internal/base/health"
	"autoban/internal/base/stored"
	"autoban/internal/core/bans"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/internal/core/state"
	"autoban/internal/daemon"
	"autoban/internal/output/enforce"
	"autoban/nftstate"
)

// outputs are the enforcers that the actions of all policies add up to.
type outputs struct{}

func (outputs) tasks(c *Config, p *process) (tasks []daemon.Task, _ error) {
	env := enforceEnv(c, p.Bans, p.Log)
	env.Reloaded = len(p.Tasks()) > 0
	handover := enforce.NewHandover(enforcersOf(c), env.Ledgers, leavingOwnDrop(c))
	tasks = append(tasks, mirrorTask(c, p.Log))
	tasks = append(tasks, dropDuring(handover, c, p)...)
	for _, e := range handover.Enforcers {
		t := daemon.Task{Name: e.String(), Wants: enforce.Outcomes, Acts: true}
		t.Run = func(ctx context.Context, from daemon.Wiring) error {
			env := env
			env.Report = func(fault error) { from.Health.Set(health.Logged(fault, health.TryAgain)) }
			return e.Run(ctx, env, from.Feed)
		}
		if len(e.Policies) == 0 {
			t.Wants = []judge.Outcome{} // It ends by itself, and nobody would empty its feed.
		}
		tasks = append(tasks, t)
	}
	return tasks, nil
}

// leavingOwnDrop names the policies that autoban's own rule drops in the kernel, but no longer in the configuration.
func leavingOwnDrop(c *Config) (names []string) {
	_ = c.WithTable(func(table *nftstate.Table) error { // Tables that cannot be read drop nothing.
		rules, err := table.Dropped()
		for _, p := range c.Policies {
			if _, drops := rules[nftstate.Set{Role: nftstate.Jail, Policy: p.Name}]; drops && p.NoDrop {
				names = append(names, p.Name)
			}
		}
		return err
	})
	return names
}

// dropDuring has autoban's own rule drop the policies that are changing hands. For that it changes c, whose rules are
// not installed yet. The task that it returns puts the configured rules in force once the enforcers hold the bans.
func dropDuring(handover *enforce.Handover, c *Config, p *process) []daemon.Task {
	if !c.Enabled || c.DryRun || len(handover.Policies) == 0 {
		return nil
	}
	configured := c.Settings
	configured.Policies = slices.Clone(c.Policies)
	for i, policy := range c.Policies {
		if policy.NoDrop && slices.Contains(handover.Policies, policy.Name) {
			configured.Policies[i] = new(*policy)
			policy.NoDrop = false
		}
	}
	return []daemon.Task{{Name: "handover", Acts: true, Run: func(ctx context.Context, _ daemon.Wiring) error {
		if handover.Wait(ctx) {
			p.Bans.Amend(&c.Settings, &configured)
			p.Log.Info("the enforcers have taken over the bans")
		}
		return nil
	}}}
}

func (c *Config) intact(table *nftstate.Table) (bool, error) { return state.Intact(&c.Settings, table) }

func enforceEnv(c *Config, service *bans.Service, log *slog.Logger) enforce.Env {
	return enforce.Env{Ruleset: c.Ruleset(), Ledgers: c.Beside(stored.Ledgers), Intact: service.Intact, Apply: service.Apply, Log: log}
}

// Enforce stands in for a daemon that is not running: it brings the other enforcers and set-name up to date, once.
func (c *Config) Enforce(ctx context.Context, log *slog.Logger) error {
	if c.DryRun || c.Enabled && control.Running(c.Table) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	service, err := c.OpenBans(log)
	if err != nil {
		return err
	}
	defer service.Close()
	env := enforceEnv(c, service, log)
	enforcers := enforce.NewHandover(enforcersOf(c), env.Ledgers, nil).Enforcers
	faults := make([]error, len(enforcers))
	var group sync.WaitGroup
	for i, e := range enforcers {
		group.Go(func() {
			if err := e.Run(ctx, env, nil); err != nil {
				faults[i] = fmt.Errorf("%s: %w", e, err)
			}
		})
	}
	err = mirror(c, log)
	group.Wait()
	return errors.Join(append(faults, err)...)
}

// ReleaseAll lets the enforcers and set-name catch up as if none were configured any more, and no daemon ran.
func (c *Config) ReleaseAll(ctx context.Context, log *slog.Logger) error {
	bare := *c
	bare.Enabled, bare.ASBan, bare.drafts = false, nil, map[*policies.Policy]*policyDraft{}
	for _, p := range c.Policies {
		bare.drafts[p] = new(policyDraft)
	}
	return bare.Enforce(ctx, log)
}

// shared returns the item that is like a fresh one, which it adds if there is none.
func shared[T any](items *[]T, fresh T, like func(T) bool) *T {
	i := slices.IndexFunc(*items, like)
	if i < 0 {
		i, *items = len(*items), append(*items, fresh)
	}
	return &(*items)[i]
}

func enforcersOf(c *Config) (enforcers []enforce.Enforcer) {
	for _, p := range c.Policies {
		for _, target := range c.Actions(p).Targets() {
			e := shared(&enforcers, enforce.Enforcer{Target: target}, func(e enforce.Enforcer) bool { return e.Target == target })
			e.Policies, e.Check = append(e.Policies, p.Name), cmp.Or(e.Check, c.Actions(p).Check)
			e.Timeout = max(e.Timeout, cmp.Or(c.Actions(p).CommandTimeout, enforce.DefaultTimeout))
		}
	}
	return enforcers
}

func (outputs) probes(c *Config) (probes []Probe) {
	for _, e := range enforcersOf(c) {
		probes = append(probes, Probe{e.String(), func(context.Context) (string, error) {
			found, err := e.Probe(c.Ruleset())
			return found + undropped(c, e), err
		}})
	}
	return probes
}

// undropped remarks on a set whose policy leaves the other family of addresses to nobody.
func undropped(c *Config, e enforce.Enforcer) string {
	for _, p := range c.Policies {
		covers := func(t enforce.Target) bool { return t.Ban != "" || t.IPv6 != e.IPv6 }
		if slices.Contains(e.Policies, p.Name) && p.NoDrop && !slices.ContainsFunc(c.Actions(p).Targets(), covers) {
			other := 6
			if e.IPv6 {
				other = 4
			}
			return fmt.Sprintf("; nothing drops IPv%d for policy %s: add set%[1]d or ipset%[1]d, or drop = yes", other, policies.Label(p.Name))
		}
	}
	return ""
}
