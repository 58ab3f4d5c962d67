// Package customers tells the operator what the judge has found out about accounts: of offices that would have been
// jailed, passwords that may have been guessed, and accounts under attack. It writes the log lines, raises the alerts,
// and keeps the offices' problem in autoban status.
package customers

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/health"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/internal/output/notice"
)

// Outcomes are the verdicts that a Reporter needs.
var Outcomes = []judge.Outcome{judge.Withheld, judge.OfficeFailed, judge.Doubted, judge.Attacked}

const (
	officeAlert  notice.Kind = "office"
	guessedAlert notice.Kind = "guessed"
	attackAlert  notice.Kind = "attack"
)

// A Reporter is not safe for concurrent use.
type Reporter struct {
	Log       *slog.Logger
	Raise     func(notice.Alert)
	WatchTime func(policy string) time.Duration

	offices map[officeKey]*office
	lines   map[notice.Kind]*rate.Limiter
}

// Run reports until the context ends. It sets no timer while no office is a problem.
func (r *Reporter) Run(ctx context.Context, feed *judge.Feed) {
	part := health.New(r.Log, OfficePart)
	defer part.Close()
	var review <-chan time.Time
	for ctx.Err() == nil {
		due := false
		select {
		case <-feed.Ready():
		case <-review:
			due = true
		case <-ctx.Done():
		}
		verdicts, _ := feed.Take()
		for _, v := range verdicts {
			due = r.hear(v) || due
		}
		if !due {
			continue
		}
		problem := r.officeProblem(time.Now())
		part.Set(problem)
		review = nil
		if problem != nil {
			review = time.After(time.Second)
		}
	}
}

// hear reports whether an office has become a problem.
func (r *Reporter) hear(v *judge.Verdict) bool {
	addr := addrlist.Format(v.Element.Net)
	switch v.Outcome {
	case judge.Doubted:
		r.tell(v, "a password may have been guessed", notice.Alert{
			Kind: guessedAlert, Headline: "a password may have been guessed from " + addr, Account: v.Event.Account,
			Detail: "the login earns no trust for a day, since " + string(v.Doubt),
			Cure:   "Unless that was the account's owner, change the password, and run: autoban ban " + addr,
		})
	case judge.Attacked:
		r.tell(v, "an account is under attack", notice.Alert{
			Kind: attackAlert, Headline: "an account is under attack", Account: v.Event.Account,
			Detail: "five strangers have failed on it within a day, the last from " + addr,
			Cure:   "See that its password is long and random. The account is not locked, and autoban why --account NAME lists the addresses.",
		})
	default:
		return r.hearOffice(v)
	}
	return false
}

// Of each kind, so many lines are logged in a row, and then one a second.
const lineBurst = 200

// tell logs a message, and raises an alert with the verdict's address and policy.
func (r *Reporter) tell(v *judge.Verdict, message string, a notice.Alert) {
	a.Addr, a.Policy = v.Element.Net, policies.Label(v.Element.Set.Policy)
	r.Raise(a)
	if r.lines == nil {
		r.lines = map[notice.Kind]*rate.Limiter{}
	}
	if r.lines[a.Kind] == nil {
		r.lines[a.Kind] = rate.NewLimiter(1, lineBurst)
	}
	if !r.lines[a.Kind].Allow() {
		return
	}
	attrs := []slog.Attr{slog.String("addr", addrlist.Format(a.Addr)), slog.String("policy", a.Policy)}
	if a.Account != "" {
		attrs = append(attrs, slog.String("account", a.Account))
	}
	r.Log.LogAttrs(context.Background(), slog.LevelWarn, message, append(attrs, slog.String("detail", a.Detail))...)
}
