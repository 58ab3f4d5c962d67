package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"autoban/internal/config"
	"autoban/internal/judge"
	"autoban/internal/mailbox"
	"autoban/internal/roster"
	"autoban/internal/spared"
	"autoban/watchers"
)

// A Report is an event from autoban report.
type Report struct {
	Kind    watchers.Kind `json:"kind"`
	Addr    netip.Addr    `json:"addr"`
	Policy  string        `json:"policy"`
	Account string        `json:"account"`
}

const reportSource = "report"

func (r Report) event(c *config.Config) (watchers.Event, error) {
	p, err := c.FindPolicy(r.Policy)
	switch {
	case err != nil:
		return watchers.Event{}, err
	case p.PerPort():
		return watchers.Event{}, fmt.Errorf("%s takes only what comes through its socket", p.Name)
	case r.Kind > watchers.Success || !r.Addr.IsValid():
		return watchers.Event{}, errors.New("the report has no known kind, or no address")
	}
	e := watchers.Event{Addr: r.Addr, Kind: r.Kind, Policy: p.Name, Account: r.Account}
	if r.Kind == watchers.Abuse {
		e.Reason = "abuse"
	}
	return e, nil
}

// reportTask is no source of the configuration's: every daemon has it, and no reload changes it.
func (d *daemon) reportTask(c *config.Config) task {
	return task{name: reportSource, digest: config.Digest{1}, run: func(ctx context.Context, _ wiring) error {
		sink := d.judge.Sink(reportSource)
		return mailbox.Serve(ctx, c.Table, func(request []byte) error {
			var r Report
			if err := json.Unmarshal(request, &r); err != nil {
				return err
			}
			event, err := r.event(d.config.Load())
			if err != nil {
				return err
			}
			ctx := context.WithoutCancel(ctx) // The judge outlives its tasks.
			return errors.Join(sink.Put(ctx, event), sink.Sync(ctx))
		})
	}}
}

// Submit returns once a report is decided: by the daemon, so that its log and actions follow, or else here.
func Submit(ctx context.Context, c *config.Config, r Report, log *slog.Logger) error {
	event, err := r.event(c)
	if err != nil {
		return roster.Mistakef("%w", err)
	} else if !c.Enabled {
		return errors.New("nothing is counted, since enabled = no")
	}
	request, err := json.Marshal(r)
	if err != nil {
		return err
	}
	if err := mailbox.Send(ctx, c.Table, request); !errors.Is(err, mailbox.ErrNobody) {
		return err
	}
	if err := decideAlone(ctx, c, event, log); err != nil {
		return err
	}
	return Enforce(ctx, c, log)
}

func decideAlone(ctx context.Context, c *config.Config, event watchers.Event, log *slog.Logger) error {
	r, err := roster.Open(c, log)
	if err != nil {
		return err
	}
	defer r.Close()
	_ = os.MkdirAll(filepath.Dir(c.StateFile), 0o755)
	// Two that raise one count at once would both write the same number. Where there can be no lock, that is risked.
	if lock, err := os.OpenFile(c.Beside("report.lock"), os.O_RDONLY|os.O_CREATE, 0o600); err == nil {
		defer lock.Close()
		_ = unix.Flock(int(lock.Fd()), unix.LOCK_EX)
	}
	never, err := spared.Read(c.Spared())
	if err != nil {
		return err
	}
	j := judge.New(r.Table, never, settingsOf(c), log)
	if _, err := j.Census.Recount(r.Table.Snapshot); err != nil { // For maxjailed and maxwatched.
		return err
	}
	feed := j.Subscribe(judge.Ignored, judge.Counted, judge.Jailed, judge.Excused, judge.Trusted, judge.Spared, judge.Full)
	j.Sink(reportSource).Offer(event)
	ended, end := context.WithCancel(ctx)
	end()
	j.Run(ended, func() {}) // It empties its queue first.

	verdicts, _ := feed.Take()
	if len(verdicts) == 0 && event.Kind != watchers.Success {
		return errors.New("the report was not recorded")
	}
	a := &announcer{log: log, config: c, spared: never}
	for _, v := range verdicts {
		a.announce(v)
	}
	if err := r.Save(); err != nil {
		log.Warn("the report has counted, but the state file is not saved", "error", err)
	}
	return nil
}
