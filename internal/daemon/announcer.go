package daemon

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"autoban/internal/addrlist"
	"autoban/internal/config"
	"autoban/internal/duration"
	"autoban/internal/judge"
	"autoban/internal/notice"
	"autoban/internal/spared"
	"autoban/nftstate"
	"autoban/watchers"
)

// An announcer writes verdicts to the log.
type announcer struct {
	log    *slog.Logger
	config *config.Config
	spared *spared.List
	seldom rate.Sometimes
	named  map[failingAccount]time.Time // when each was last logged
}

type failingAccount struct {
	source  netip.Prefix
	account string
}

func announcerTasks(d *daemon, c *config.Config) ([]task, error) {
	wants := []judge.Outcome{judge.Jailed, judge.Adopted, judge.Spared, judge.Full, judge.Excused}
	if c.Verbose {
		wants = append(wants, judge.Counted, judge.Ignored, judge.Trusted, judge.Forgiven)
	}
	a := &announcer{log: d.log, config: c, spared: d.judge.Spared, seldom: rate.Sometimes{Interval: 10 * time.Minute}}
	return []task{{name: "log", wants: wants, run: func(ctx context.Context, from wiring) error {
		from.feed.Each(ctx, a.announce)
		return nil
	}}}, nil
}

func (a *announcer) announce(v *judge.Verdict) {
	if a.config.Verbose && v.Outcome != judge.Full && v.Outcome != judge.Adopted {
		a.detail(v)
	}
	switch v.Outcome {
	case judge.Jailed:
		a.jailing(v)
	case judge.Adopted:
		a.write(slog.LevelInfo, "adopted", v, slog.String("sentence", duration.Term(v.Element.Timeout)), slog.String("note", v.Element.Comment))
	case judge.Spared:
		a.seldom.Do(func() {
			a.write(slog.LevelWarn, "failing, but never jailed", v, slog.String("because", a.spared.Why(v.Element.Net)))
		})
	case judge.Full:
		a.full(v.Element.Set)
	case judge.Excused:
		a.nameAccount(v)
	}
}

// nameAccount tells the admin once an hour which phone to mend.
func (a *announcer) nameAccount(v *judge.Verdict) {
	const maxNamed = 4096
	key := failingAccount{v.Element.Net, v.Event.Account}
	if key.account == "" || v.Time.Sub(a.named[key]) < time.Hour {
		return
	}
	if a.named == nil || len(a.named) >= maxNamed {
		a.named = map[failingAccount]time.Time{}
	}
	a.named[key] = v.Time
	a.write(slog.LevelWarn, "an account keeps failing from a trusted source: mend the device that uses it", v)
}

// maxLines bounds what one "message repeated N times" makes.
const maxLines = 1000

func (a *announcer) detail(v *judge.Verdict) {
	what := "failure"
	if v.Event.Kind == watchers.Success {
		what = "success"
	} else if v.Event.Part == watchers.Retry {
		what = "retry"
	}
	for range min(v.Event.Count, maxLines) {
		a.write(slog.LevelDebug, what, v, slog.String("outcome", v.Outcome.String()))
	}
}

// jailing writes one line, whatever its level: the policy's template, or else the usual one.
func (a *announcer) jailing(v *judge.Verdict) {
	var actions config.Actions
	if p, err := a.config.FindPolicy(v.Event.Policy); err == nil { // A reload may have taken it away.
		actions = p.Actions
	}
	what := "jailed"
	if a.config.DryRun {
		what = "would be jailed"
	}
	line := slog.NewRecord(v.Time, actions.LogLevel, what, 0)
	switch text := actions.Log.Fill((*notice.Notice)(v).Field); {
	case actions.Log.Empty():
		line.AddAttrs(describe(v, slog.String("sentence", duration.Term(v.Element.Timeout)),
			slog.Int("failures", v.Element.Note().Failures), slog.Bool("repeat", v.Repeat))...)
	case a.config.DryRun:
		line.Message += ": " + text
	default:
		line.Message = text
	}
	_ = a.log.Handler().Handle(context.Background(), line)
}

func (a *announcer) full(set nftstate.Set) {
	message := "the set has reached maxwatched, and takes no newcomers until there is room"
	if set.Role == nftstate.Jail {
		message = "the jail has reached maxjailed: nobody more is jailed until there is room; are sources forged?"
	}
	a.log.Warn(message, "set", set.String(), "policy", config.PolicyLabel(set.Policy))
}

func (a *announcer) write(level slog.Level, message string, v *judge.Verdict, details ...slog.Attr) {
	a.log.LogAttrs(context.Background(), level, message, describe(v, details...)...)
}

func describe(v *judge.Verdict, details ...slog.Attr) []slog.Attr {
	attrs := append(make([]slog.Attr, 0, 10), slog.String("addr", addrlist.Format(v.Element.Net)))
	attrs = append(append(attrs, details...), slog.String("policy", config.PolicyLabel(v.Event.Policy)))
	for _, optional := range [...]slog.Attr{
		slog.String("port", v.Element.Port.String()), slog.String("source", v.Event.Source),
		slog.String("reason", v.Event.Reason), slog.String("account", v.Event.Account),
	} {
		if optional.Value.String() != "" {
			attrs = append(attrs, optional)
		}
	}
	return attrs
}
