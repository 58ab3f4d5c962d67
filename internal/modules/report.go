package modules

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"time"

	"autoban/internal/base/control"
	"autoban/internal/base/safefile"
	"autoban/internal/base/stored"
	"autoban/internal/core/bans"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/internal/daemon"
	"autoban/internal/output/history"
	"autoban/internal/output/limits"
	"autoban/nftstate"
	"autoban/watchers"
)

// A Report is an event from autoban report.
type Report struct {
	Kind    watchers.Kind `json:"kind"`
	Addr    netip.Addr    `json:"addr"`
	Policy  string        `json:"policy"`
	Account string        `json:"account"`

	Unknown      bool `json:"unknown,omitempty"`
	Passwordless bool `json:"passwordless,omitempty"`
}

const reportSource = "report"

func (r Report) event(c *policies.Settings) (watchers.Event, error) {
	p, err := c.FindPolicy(r.Policy)
	switch {
	case err != nil:
		return watchers.Event{}, err
	case p.PerPort():
		return watchers.Event{}, fmt.Errorf("%s takes only what comes through its socket", p.Name)
	case r.Kind > watchers.Success || !r.Addr.IsValid():
		return watchers.Event{}, errors.New("the report has no known kind, or no address")
	}
	e := watchers.Event{Addr: r.Addr, Kind: r.Kind, Policy: p.Name, Account: r.Account, Unknown: r.Unknown, Passwordless: r.Passwordless}
	if r.Kind == watchers.Abuse {
		e.Reason = "abuse"
	}
	return e, nil
}

// reports is the module that takes what autoban report sends. It has no section: every daemon has it.
type reports struct{}

func (reports) probes(*Config) []Probe { return nil }

func (reports) tasks(_ *Config, p *process) ([]daemon.Task, error) {
	d := p.Daemon
	run := func(ctx context.Context, _ daemon.Wiring) error {
		sink := d.Judge.Sink(reportSource)
		defer control.Handle(d.Control, reportSource, func(r Report) (decided bool, err error) {
			event, err := r.event(&d.Config().Settings)
			if err != nil {
				return false, err
			}
			ctx := context.WithoutCancel(ctx) // The judge outlives its tasks.
			return true, errors.Join(sink.Put(ctx, event), sink.Sync(ctx))
		})()
		<-ctx.Done()
		return nil
	}
	return []daemon.Task{{Name: reportSource, Settings: daemon.Unchanging{}, Run: run}}, nil
}

// Submit returns once a report is decided: by the daemon, so that its log and actions follow, or else here.
func (c *Config) Submit(ctx context.Context, r Report, log *slog.Logger) error {
	event, err := r.event(&c.Settings)
	if err != nil && !c.Edited { // Otherwise the daemon's own refusal says more.
		return bans.Mistakef("%w", err)
	} else if !c.Enabled {
		return errors.New("nothing is counted, since enabled = no")
	}
	if _, err := control.Ask[bool](ctx, c.Table, reportSource, r); !errors.Is(err, control.ErrNotRunning) {
		return err
	}
	if err != nil {
		return err
	} else if err := decideAlone(ctx, c, event, log); err != nil {
		return err
	}
	return c.Enforce(ctx, false, log)
}

func decideAlone(ctx context.Context, c *Config, event watchers.Event, log *slog.Logger) error {
	service, err := c.OpenBans(log)
	if err != nil {
		return err
	}
	defer service.Close()
	j, err := service.NewJudge(c.JudgeSettings())
	if err != nil {
		return err
	}
	// Two that raise one count at once would both write the same number. Where there can be no lock, that is risked.
	unlock, _ := safefile.Lock(ctx, c.Beside(stored.ReportLock))
	defer unlock()
	if err := service.RestoreWhitelist(ctx); err != nil {
		return err
	}
	scan := func(seen func(nftstate.Element)) error {
		return service.Peek(func(r bans.Reader) error { return r.Table.Export(io.Discard, time.Now(), seen) })
	}
	if err := j.Recount(scan); err != nil { // For the limits, and to know the customers.
		return err
	}
	feed := j.Subscribe(judge.Ignored, judge.Counted, judge.Jailed, judge.Excused, judge.Trusted, judge.Spared, judge.Full, judge.Withheld)
	j.Sink(reportSource).Offer(event)
	ended, end := context.WithCancel(ctx)
	end()
	j.Run(ended, func() {}) // It empties its queue first.

	verdicts, _ := feed.Take()
	if len(verdicts) == 0 && event.Kind != watchers.Success {
		return errors.New("the report was not recorded")
	}
	a := c.announcer(log, j.Spared)
	var records []history.Record
	for _, v := range verdicts {
		if v.Outcome == judge.Full {
			log.Warn(limits.Problem(v.Element.Set).Error())
			continue
		}
		a.Announce(v)
		records = history.AppendVerdict(records, v, true)
	}
	if err := c.AppendHistory(records...); err != nil {
		log.Warn("the report has counted, but the history lacks it", "error", err)
	}
	if err := service.Keep(); err != nil {
		log.Warn("the report has counted, but the state file is not saved", "error", err)
	}
	return nil
}
