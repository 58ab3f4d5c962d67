package main

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"

	"autoban/internal/cli/edit"
	"autoban/internal/cli/view"
	"autoban/internal/core/bans"
	"autoban/internal/modules"
	"autoban/internal/output/fleet"
	"autoban/nftstate"
)

func (a *app) loadFleetConfig() (*modules.Config, error) {
	c, err := a.configInForce()
	if err == nil && c.Redis == nil {
		err = errors.New("--fleet needs Redis: add a [redis] section to the configuration, or set $AUTOBAN_REDIS_URL")
	}
	return c, err
}

func (a *app) surveyFleet(ctx context.Context, q fleet.Query, write func(fleet.Report) error) error {
	c, err := a.loadFleetConfig()
	if err != nil {
		return err
	}
	const mostWarnings = 10
	warnings := 0
	q.Ignored = func(err error) {
		warnings++
		if warnings <= mostWarnings {
			note("warning: ignored: %v", err)
		}
	}
	report, err := fleet.Survey(ctx, c.Fleet(), q)
	if err != nil {
		return err
	} else if a.json {
		return printJSON(report)
	}
	return write(report)
}

func (a *app) showFleet(ctx context.Context, policy string) error {
	return a.surveyFleet(ctx, fleet.Query{Policy: policy}, func(r fleet.Report) error { return view.Fleet(os.Stdout, r) })
}

func (a *app) whyFleet(ctx context.Context, addr netip.Addr, policy string) error {
	return a.surveyFleet(ctx, fleet.Query{Addr: addr, Policy: policy}, func(r fleet.Report) error { return view.WhyFleet(os.Stdout, addr, r) })
}

func (a *app) editFleet(ctx context.Context, e *editFlags, q bans.Request) error {
	c, err := a.loadFleetConfig()
	if err != nil {
		return err
	}
	if slices.ContainsFunc(q.From, func(name string) bool { return strings.EqualFold(name, bans.All) }) {
		return bans.Mistakef("--fleet does not take all for the addresses: name them, or a set of this host")
	} else if len(q.From) > 0 {
		err := a.withSession(func(s *edit.Session) (err error) {
			q.Nets, err = edit.Get(ctx, s, func(r bans.Reader) ([]netip.Prefix, error) { return r.Members(q) })
			return err
		})
		if err != nil {
			return err
		}
	}
	guard := func(elements []nftstate.Element) error { return currentUser().GuardOrder(elements, e.force) }
	nodes, err := fleet.Edit{Request: q, Adds: e.adds, Guard: guard}.Send(ctx, c.Fleet())
	if err != nil {
		return err
	}
	recordOrder(c, q, e.adds)
	if len(nodes) == 0 {
		note("no node enforces as yet: the order waits for one with enforce = yes")
	}
	for _, m := range nodes {
		if !m.Up {
			note("%s is down, and will obey when it returns", m.Node)
		}
	}
	if !a.json {
		return nil
	}
	return printJSON(struct {
		Ordered int            `json:"ordered"`
		Nodes   []fleet.Member `json:"nodes"`
	}{len(q.Nets), nodes})
}
