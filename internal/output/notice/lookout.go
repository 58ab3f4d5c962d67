package notice

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/duration"
	"autoban/internal/base/safefile"
	"autoban/internal/base/template"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
)

// A Part is the condition of a source, a feed or another part of the daemon.
type Part struct {
	Up      bool
	Pending bool // it is too early to say that it fails
	Detail  string
	Cure    string
}

// A Lookout raises the alerts of failing parts and accounts. It sets no timer while all is well.
type Lookout struct {
	Parts   func() map[string]Part
	Changed func() <-chan struct{} // is closed when a part has next gone up or down
	After   time.Duration          // how long a part may fail before people are told
	File    string                 // keeps what they have been told over a restart; may be empty
	Alerts  *Alerts
	Log     *slog.Logger

	told    told
	unsaved bool
	down    map[string]time.Time // since when each part has been failing
	missing map[string]time.Time // since when a failing part has not been listed
	excused map[string]tally
}

// told is the content of the Lookout's file.
type told struct {
	Down     map[string]time.Time `json:"down"`     // since when
	Accounts map[string]time.Time `json:"accounts"` // when people were told
}

type tally struct {
	failures int
	since    time.Time
}

const (
	// missingTime covers a part that is started afresh, and has not yet said that it still fails.
	missingTime = 10 * time.Second
	// keepsFailing is more excused failures than a person makes who mistypes a password.
	keepsFailing = 5
	maxAccounts  = 4096
)

// Run watches the parts, and a feed of excused failures, until the context ends.
func (l *Lookout) Run(ctx context.Context, excused *judge.Feed) {
	l.load()
	var changed <-chan struct{}
	var due <-chan time.Time
	look := func() {
		changed = l.Changed()
		due = nil
		if waits := l.lookAtParts(time.Now()); len(waits) > 0 {
			due = time.After(slices.Min(waits))
		}
	}
	look()
	for ctx.Err() == nil {
		l.save()
		select {
		case <-changed:
			look()
		case <-due:
			look()
		case <-excused.Ready():
			verdicts, _ := excused.Take()
			for _, v := range verdicts {
				l.countExcused(v)
			}
		case <-ctx.Done():
		}
	}
	l.save()
}

// lookAtParts returns the times after which there may be more to tell.
func (l *Lookout) lookAtParts(now time.Time) (waits []time.Duration) {
	parts := l.Parts()
	for name, part := range parts {
		delete(l.missing, name)
		if !part.Up && !part.Pending && l.down[name].IsZero() {
			l.down[name] = now
		}
	}
	for _, name := range slices.Sorted(maps.Keys(l.down)) {
		part, listed := parts[name]
		if !listed && l.missing[name].IsZero() {
			l.missing[name] = now
		}
		switch since := l.down[name]; {
		case !listed && now.Sub(l.missing[name]) < missingTime:
			waits = append(waits, missingTime-now.Sub(l.missing[name]))
		case !listed:
			l.recovered(name, "it has started afresh, or has left the configuration", now)
		case part.Up:
			l.recovered(name, part.Detail, now)
		case part.Pending, !l.told.Down[name].IsZero():
		case now.Sub(since) < l.After:
			waits = append(waits, l.After-now.Sub(since))
		default:
			l.told.Down[name] = since
			l.raise(Alert{
				Kind: partDown, Headline: name + " has been failing since " + stamp(since), Detail: part.Detail, Cure: part.Cure,
				time: now, part: name, since: since,
			})
		}
	}
	return waits
}

func (l *Lookout) recovered(name, detail string, now time.Time) {
	if since, wasTold := l.told.Down[name]; wasTold {
		l.raise(Alert{Kind: partUp, Headline: name + " no longer fails", Detail: detail, time: now, part: name, since: since})
	}
	delete(l.told.Down, name)
	delete(l.down, name)
	delete(l.missing, name)
}

func (l *Lookout) countExcused(v *judge.Verdict) {
	account, policy := v.Event.Account, v.Element.Set.Policy
	key := fmt.Sprintf("%s %s %s", v.Element.Net, policy, template.Plain(account))
	recent := func(t time.Time) bool { return v.Time.Sub(t) < duration.Day }
	if account == "" || recent(l.told.Accounts[key]) {
		return
	}
	if len(l.excused) >= maxAccounts {
		clear(l.excused) // Those that keep failing will soon be counted again.
	}
	t := l.excused[key]
	if !recent(t.since) {
		t = tally{since: v.Time}
	}
	t.failures += v.Event.Count
	l.excused[key] = t
	if t.failures < keepsFailing {
		return
	}
	delete(l.excused, key)
	maps.DeleteFunc(l.told.Accounts, func(_ string, at time.Time) bool { return !recent(at) })
	if len(l.told.Accounts) < maxAccounts {
		l.told.Accounts[key] = v.Time
		l.raise(Alert{
			Kind: accountFailing, Headline: "an account keeps failing from the trusted address " + addrlist.Format(v.Element.Net),
			Detail: "mend the device that uses it", Account: account, Addr: v.Element.Net, Policy: policies.Label(policy), time: v.Time,
		})
	}
}

func (l *Lookout) raise(a Alert) {
	l.unsaved = true
	l.Alerts.add(a)
}

func (l *Lookout) load() {
	saved, err := safefile.ReadJSON[told](l.File)
	if err != nil {
		l.Log.Warn("cannot read which alerts were sent, so some may be repeated", "file", l.File, "error", err)
	}
	l.told = told{Down: map[string]time.Time{}, Accounts: map[string]time.Time{}}
	maps.Copy(l.told.Down, saved.Down)
	maps.Copy(l.told.Accounts, saved.Accounts)
	l.down, l.missing, l.excused = maps.Clone(l.told.Down), map[string]time.Time{}, map[string]tally{}
}

func (l *Lookout) save() {
	if !l.unsaved || l.File == "" {
		return
	}
	l.unsaved = false
	if err := safefile.WriteJSON(l.File, safefile.Private, l.told, ""); err != nil {
		l.Log.Warn("cannot record which alerts were sent, so a restart may repeat them", "error", err)
	}
}
