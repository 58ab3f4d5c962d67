// Package announce writes verdicts to the log. It owns the wording of those lines, and limits how often warnings
// repeat. Package modules makes an Announcer for the daemon and for autoban report.
package announce

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/duration"
	"autoban/internal/base/template"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/internal/output/notice"
	"autoban/watchers"
)

// An Announcer is not safe for concurrent use.
type Announcer struct {
	Log             *slog.Logger
	Spared          *spared.List
	Verbose, DryRun bool
	Lines           map[string]Line // by policy

	saidSpared time.Time
	attrs      []slog.Attr                  // kept for its memory
	named      map[failingAccount]time.Time // when each was last logged
}

// A Line says how a policy's jailings are logged. The zero value is the usual line.
type Line struct {
	Template template.Template
	Level    slog.Level
}

type failingAccount struct {
	source  netip.Prefix
	account string
}

// Outcomes returns those of the verdicts that it logs.
func (a *Announcer) Outcomes() []judge.Outcome {
	wants := []judge.Outcome{judge.Jailed, judge.Adopted, judge.Spared, judge.Excused}
	if a.Verbose {
		wants = append(wants, judge.Counted, judge.Ignored, judge.Trusted, judge.Forgiven)
	}
	return wants
}

// Announce logs a verdict.
func (a *Announcer) Announce(v *judge.Verdict) {
	if a.Verbose && v.Outcome != judge.Adopted {
		a.detail(v)
	}
	switch v.Outcome {
	case judge.Jailed:
		a.jailing(v)
		a.nameCustomer(v)
	case judge.Adopted:
		a.write(slog.LevelInfo, "adopted", v, slog.String("sentence", duration.Term(v.Element.Timeout)), slog.String("note", v.Element.Comment))
		a.nameCustomer(v)
	case judge.Spared:
		if v.Time.Sub(a.saidSpared) >= 10*time.Minute {
			a.saidSpared = v.Time
			a.write(slog.LevelWarn, "failing, but never jailed", v, slog.String("because", a.Spared.Now().Why(v.Element.Net)))
		}
	case judge.Excused:
		a.nameAccount(v)
	}
}

// nameCustomer writes a line of its own, since that of a jailing may be the user's template.
func (a *Announcer) nameCustomer(v *judge.Verdict) {
	if v.Customer && !v.Harmless {
		a.write(slog.LevelWarn, "that sentence is a customer's", v, slog.String("logs_in_as", template.Names(v.Accounts)))
	}
}

// nameAccount logs, once an hour, an account that fails from a trusted address.
func (a *Announcer) nameAccount(v *judge.Verdict) {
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

func (a *Announcer) detail(v *judge.Verdict) {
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
func (a *Announcer) jailing(v *judge.Verdict) {
	own := a.Lines[v.Event.Policy]
	what := "jailed"
	if a.DryRun {
		what = "would be jailed"
	}
	line := slog.NewRecord(v.Time, own.Level, what, 0)
	switch text := own.Template.Fill((*notice.Notice)(v).Field); {
	case own.Template.Empty():
		note := v.Element.Note()
		line.AddAttrs(a.describe(v, slog.String("sentence", duration.Term(v.Element.Timeout)),
			slog.Int("failures", note.Failures), slog.Bool("repeat", v.Repeat))...)
		if note.Strict != "" {
			line.AddAttrs(slog.String("strict", note.Strict))
		}
	case a.DryRun:
		line.Message += ": " + text
	default:
		line.Message = text
	}
	_ = a.Log.Handler().Handle(context.Background(), line)
}

func (a *Announcer) write(level slog.Level, message string, v *judge.Verdict, details ...slog.Attr) {
	a.Log.LogAttrs(context.Background(), level, message, a.describe(v, details...)...)
}

func (a *Announcer) describe(v *judge.Verdict, details ...slog.Attr) []slog.Attr {
	a.attrs = append(a.attrs[:0], slog.String("addr", addrlist.Format(v.Element.Net)))
	a.attrs = append(append(a.attrs, details...), slog.String("policy", policies.Label(v.Event.Policy)))
	for _, optional := range [...]slog.Attr{
		slog.String("port", v.Element.Port.String()), slog.String("source", v.Event.Source),
		slog.String("reason", v.Event.Reason), slog.String("account", v.Event.Account),
	} {
		if optional.Value.String() != "" {
			a.attrs = append(a.attrs, optional)
		}
	}
	return a.attrs
}
