package scan

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/core/accounts"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/nftstate"
	"autoban/watchers"
)

// A replay stands in for the judge and the kernel. Its sets start empty, and never fill up.
type replay struct {
	chain   []*policies.Policy // the chosen policy, and those that follow from its jailings
	ruleset nftstate.Ruleset
	spared  *spared.Snapshot // knows no host, since the log may be another's

	records  map[netip.Prefix]*record
	now      time.Time // of the last event that had a time
	untimed  int
	pending  ladder.Pending
	policies []*policies.Policy
	accounts accounts.Book

	// Attacks come in runs, so the last address saves most look-ups.
	addr   netip.Addr
	record *record
	listed bool
}

// A record is what is known of one source.
type record struct {
	Source
	net       netip.Prefix
	standings []ladder.Standing // one for each policy of the chain
	asOf      time.Time
	retries   int64 // too few to make another failure
	stopped   int64 // failures that came while it was in jail
	logsIn    bool  // other than from jail, or by a guess
}

func newReplay(o *Options) *replay {
	r := &replay{ruleset: o.Config.Ruleset(), records: map[netip.Prefix]*record{}, policies: o.Config.Policies}
	for p := o.Policy; p != nil && !slices.Contains(r.chain, p); p = p.Then {
		r.chain = append(r.chain, p)
	}
	r.spared = spared.Configured(o.Config.Spared()).Now()
	return r
}

func (r *replay) add(e *watchers.Event) {
	if e.Part == watchers.Answer || e.Part == watchers.Cancellation {
		e = new(*e) // Admit changes it, and the caller may yet show it.
	}
	if r.pending.Admit(e, e.Time, r.judge) {
		r.judge(e)
	}
}

func (r *replay) judge(e *watchers.Event) {
	if e.Addr != r.addr {
		r.selectSource(e.Addr)
	}
	if e.Part == watchers.Opening && e.Time.Before(r.now) {
		e.Time = r.now // It has waited, and the clock must not step back.
	}
	if !e.Time.IsZero() {
		r.now = e.Time
	} else if e.Kind != watchers.Success {
		r.untimed++
	}
	rec := r.record
	before := rec.Failures
	rec.count(e)
	if r.listed || rec.Verdict == Spared {
		r.assess(r.chain[0], e, true)
		return
	}
	if rec.Verdict == Whitelisted {
		rec.Verdict = Watched // Some of an IPv6 source is not on the list.
	}
	rec.advanceTo(r.now)
	jailed := slices.ContainsFunc(rec.standings, func(s ladder.Standing) bool { return s.Jail.Held })
	if jailed && e.Kind != watchers.Success {
		rec.stopped += rec.Failures - before
	}
	for i, policy := range r.chain {
		standing := &rec.standings[i]
		if standing.Jail.Held || i > 0 && !r.spared.Counts(policy.Name, e.Addr) {
			return
		}
		assessment := r.assess(policy, e, standing.Trust.Held)
		standing.Circumstances = assessment.Circumstances
		if policy.OnParole(standing) {
			assessment.Rule = "" // Any failure would have done.
		}
		outcome := policy.Step(standing, e, 0, ladder.Full{})
		r.noteExcuse(policy, standing, e)
		if outcome == ladder.Withheld && rec.Verdict != Jailed {
			rec.Verdict = Office
		}
		if outcome != ladder.Jailed {
			return
		}
		rec.Verdict = Jailed
		rec.Sentences = append(rec.Sentences, Sentence{policies.Label(policy.Name), r.now, Length(standing.Jail.Length), assessment.Rule})
		e = &watchers.Event{Addr: e.Addr}
	}
}

// clock stands still for a log that has no times.
func (r *replay) clock() time.Time { return cmp.Or(r.now, time.Unix(1<<31, 0)) }

func (r *replay) assess(policy *policies.Policy, e *watchers.Event, known bool) accounts.Assessment {
	a := r.accounts.Assess(accounts.Attempt{Event: e, Policies: r.policies, Policy: policy, Source: r.record.net, At: r.clock(), Known: known})
	r.record.logsIn = r.record.logsIn || e.Kind == watchers.Success && !a.Doubted
	if a.Login.Source.IsValid() {
		r.accounts.Put(a.Login)
	}
	return a
}

func (r *replay) noteExcuse(policy *policies.Policy, s *ladder.Standing, e *watchers.Event) {
	if len(s.Excuses) == 0 {
		return
	}
	key := nftstate.Key{Set: nftstate.Set{Role: nftstate.Excuse, Policy: policy.Name}, Net: r.record.net, Account: ladder.AccountKey(e.Account)}
	if excuse := s.Excuses[key.Account]; excuse.Held {
		r.accounts.Added(nftstate.Element{Key: key, Left: excuse.Left, Comment: nftstate.Note{Account: excuse.Account}.String()}, r.clock())
	}
}

func (r *replay) selectSource(addr netip.Addr) {
	net := r.ruleset.Source(nftstate.Set{Role: nftstate.Watch}, addr)
	r.addr, r.record, r.listed = addr, r.records[net], !r.spared.Counts(r.chain[0].Name, addr)
	if r.record != nil {
		return
	}
	r.record = &record{net: net, standings: make([]ladder.Standing, len(r.chain))}
	r.records[net] = r.record
	switch {
	case r.listed:
		r.record.Verdict = Whitelisted
	case r.spared.Why(net) != "":
		r.record.Verdict = Spared
	default:
		r.record.Verdict = Watched
	}
}

func (rec *record) count(e *watchers.Event) {
	if e.Kind == watchers.Success {
		rec.Successes += int64(max(e.Count, 1))
		if e.Part == watchers.Cancellation {
			rec.Failures--
			if rec.Failures <= 0 { // Retries that are left over stay as one failure.
				rec.Failures, rec.retries = min(rec.retries, 1), 0
			}
		}
		return
	}
	count := int64(max(e.Count, 1))
	if e.Part == watchers.Retry {
		rec.retries += count
		count, rec.retries = rec.retries/watchers.RetriesPerFailure, rec.retries%watchers.RetriesPerFailure
	}
	rec.Failures += count
	if e.Time.IsZero() {
		return
	}
	if rec.First.IsZero() || e.Time.Before(rec.First) {
		rec.First = e.Time
	}
	if e.Time.After(rec.Last) {
		rec.Last = e.Time
	}
}

// advanceTo ages the record's standings. If the log's clock steps back, no time passes, as in the kernel.
func (rec *record) advanceTo(now time.Time) {
	if now.Equal(rec.asOf) {
		return
	}
	if now.After(rec.asOf) && !rec.asOf.IsZero() {
		passed := now.Sub(rec.asOf)
		for i := range rec.standings {
			rec.standings[i].Pass(passed)
		}
	}
	rec.asOf = now
}

// report lists the sources with the most failures first.
func (r *replay) report() *Report {
	r.pending.Flush(r.judge)
	report := &Report{Sources: []Source{}, Skipped: map[string]int{}, Untimed: r.untimed}
	report.Logins = r.accounts.Logins(r.clock(), func(*accounts.Login) bool { return true })
	for _, rec := range slices.SortedFunc(maps.Values(r.records), func(a, b *record) int {
		return cmp.Or(cmp.Compare(b.Failures, a.Failures), a.net.Addr().Compare(b.net.Addr()))
	}) {
		report.Successes += rec.Successes
		if rec.Failures == 0 {
			continue
		}
		rec.Addr = addrlist.Format(rec.net)
		report.Failures += rec.Failures
		if !rec.logsIn && rec.Verdict != Whitelisted && rec.Verdict != Spared {
			report.Guesses += rec.Failures
			report.Stopped += min(rec.stopped, rec.Failures)
		}
		report.Sources = append(report.Sources, rec.Source)
	}
	return report
}
