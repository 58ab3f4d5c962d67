package judge

import (
	"net/netip"
	"time"

	"autoban/internal/core/ladder"
	"autoban/nftstate"
	"autoban/watchers"
)

func (r *round) judgeEntry(in *input, e *entry) {
	src := &r.sources[in.source]
	if in.blacklisted != nil || src.before.Jail.Held {
		r.noteUnstopped(in, src, e)
	}
	switch {
	case in.whitelisted, in.spared && e.Kind == watchers.Success:
		if e.adopted == nil {
			r.assess(in, src, e) // An account that logs in only from here is one that logs in.
		}
		r.issue(Ignored, src.key, e)
	case in.blacklisted != nil && e.adopted == nil: // Another node's sentence may outlast the blacklist's entry.
		r.issue(Ignored, src.key, e)
	case in.spared:
		r.assess(in, src, e)
		r.issue(Spared, src.key, e)
	case e.adopted != nil:
		r.adopt(in, src, e)
	case e.Kind != watchers.Success && r.isPardoned(in, in.timeOf(e)):
		r.issue(Ignored, src.key, e)
	default:
		r.step(in, src, e)
	}
}

// timeOf returns when an event happened, or a little sooner.
func (g *group) timeOf(e *entry) time.Time {
	switch {
	case !e.Time.IsZero():
		return e.Time
	case e.Part == watchers.Opening:
		return g.queued.Add(-ladder.OpeningWait) // It has waited that long before it was queued.
	}
	return g.queued
}

// noteUnstopped tells of a failure that the source's ban should have prevented.
func (r *round) noteUnstopped(in *input, src *source, e *entry) {
	heardLive := e.Time.IsZero() && e.Kind != watchers.Success && !e.isDerived()
	if !heardLive || in.whitelisted || in.spared || in.blacklisted == nil && in.policy.BansNobody {
		return
	}
	v := r.issue(Unstopped, src.key, e)
	if v == nil {
		return
	}
	v.Latency = r.now.Sub(in.timeOf(e))
	if in.blacklisted != nil {
		v.Element = *in.blacklisted
	} else {
		v.Element = element(src.keyIn(nftstate.Jail), src.before.Jail, src.sentence)
	}
}

// isPardoned reports whether the offender has been freed since some time.
func (r *round) isPardoned(in *input, at time.Time) bool {
	offender := netip.PrefixFrom(in.addr, in.addr.BitLen())
	// An unban pardons in the blacklist too, which so covers the policies that have come since.
	for _, set := range [...]nftstate.Set{{Role: nftstate.Watch, Policy: in.policy.Name}, {Role: nftstate.Jail, Policy: in.policy.Name}, {Role: nftstate.Blacklist}} {
		if r.judge.Pardons.Voids(set, offender, at) {
			return true
		}
	}
	return false
}

func (r *round) step(in *input, src *source, e *entry) {
	steps := in.policy.Policy
	if e.Rule != nil {
		steps = ladder.ForRule(*e.Rule)
	}
	var age time.Duration
	if !e.Time.IsZero() {
		age = max(r.now.Sub(e.Time), 0)
	}
	// A jailed source's failures are of no account, but a guess that was under way at its ban may still hit.
	assessment := &noAssessment
	if jail := src.after.Jail; !jail.Held || jail.Left+age < 0 || e.Kind == watchers.Success {
		assessment = r.assess(in, src, e)
	}
	src.after.Circumstances = assessment.Circumstances
	was := src.after
	repeat := steps.OnParole(&was) && was.Parole.Left+age >= 0
	excuses := len(was.Excuses)
	outcome := Outcome(steps.Step(&src.after, &e.Event, age, ladder.Full{
		Watch:  r.isWatchFull(src, in.policy.MaxWatched, e),
		Parole: r.isFull(src.keyIn(nftstate.Parole), in.policy.Limit(nftstate.Parole), e),
		Jail:   r.isFull(src.keyIn(nftstate.Jail), in.policy.MaxJailed, e),
		Trust:  steps.TrustTime > 0 && r.isFull(src.keyIn(nftstate.Trust), in.policy.MaxWatched, e),
		Excuse: steps.TrustTime > 0 && r.isFull(src.keyIn(nftstate.Excuse), in.policy.MaxWatched, e),
	}))
	r.join(src, nftstate.Watch, !was.Watch.Running() && src.after.Watch.Running())
	r.join(src, nftstate.Jail, outcome == Jailed && src.after.Jail.Running())
	r.join(src, nftstate.Parole, !was.Parole.Running() && src.after.Parole.Running())
	r.join(src, nftstate.Trust, !was.Trust.Running() && src.after.Trust.Running())
	r.join(src, nftstate.Excuse, len(src.after.Excuses) > excuses)

	v := r.issueIfCurrent(outcome, src, e)
	if (outcome == Counted || outcome == Jailed) && r.judge.wants(Edited) {
		r.counts = append(r.counts, countOf(e, src, &was, age, outcome == Jailed, v))
	}
	switch outcome {
	case Counted:
		src.watchNote = noteOf(src.after.Failures, &e.Event, src.after.Watch, r.now)
		if v != nil {
			v.Element = element(src.key, src.after.Watch, src.watchComment())
		}
	case Jailed:
		note := noteOf(src.after.JailedAfter, &e.Event, src.after.Jail, r.now)
		if !repeat { // On parole any failure would have done, and the rule must not seem to lengthen a sentence.
			note.Strict = string(assessment.Rule)
		}
		src.sentence = note.String()
		r.nameAccounts(v, src)
		if v != nil {
			v.Element = element(src.keyIn(nftstate.Jail), src.after.Jail, src.sentence)
			v.Repeat, v.Latency = repeat, r.now.Sub(in.queued)
			v.Harmless = in.policy.BansNobody
			if src.after.Parole != was.Parole {
				v.Parole = src.after.Parole.Length
			}
		}
		if then := in.policy.Then; then != nil {
			r.followUps = append(r.followUps, followUp(&e.Event, then.Name))
		}
	}
}

// issueIfCurrent reports a count or a sentence that is over by now as ignored, so that no output acts on it.
func (r *round) issueIfCurrent(o Outcome, src *source, e *entry) *Verdict {
	if o == Counted && !src.after.Watch.Running() || o == Jailed && !src.after.Jail.Running() {
		r.issue(Ignored, src.key, e)
		return nil
	}
	return r.issue(o, src.key, e)
}

// adoptionSlack keeps one sentence, heard of twice, from being written twice.
const adoptionSlack = 2 * time.Second

func (r *round) adopt(in *input, src *source, e *entry) {
	key, jail := src.keyIn(nftstate.Jail), &src.after.Jail
	offered := ladder.Term{Held: true, Length: e.adopted.Timeout, Left: e.adopted.Left}
	if offered.Length != ladder.Forever { // The wait in the queue is time served.
		offered.Left -= max(r.now.Sub(e.Time), 0).Truncate(time.Millisecond)
	}
	ended := offered.Length != ladder.Forever && offered.Left <= 0
	outlasts := jail.Length != ladder.Forever && (offered.Length == ladder.Forever || offered.Left > jail.Left+adoptionSlack)
	if ended || jail.Held && !outlasts || !jail.Held && r.isFull(key, in.policy.MaxJailed, e) {
		r.issue(Ignored, src.key, e)
		return
	}
	note := e.adopted.Note()
	if note.Strict != "" && !r.isStranger(src) { // The other node does not know who logs in here.
		r.issue(Ignored, src.key, e)
		return
	}
	if byHand := note.Failures == 0; !byHand && r.assess(in, src, e).Office {
		r.issue(Withheld, src.key, e)
		return
	}
	r.join(src, nftstate.Jail, !jail.Held)
	*jail, src.sentence = offered, e.adopted.Comment
	if v := r.issue(Adopted, key, e); v != nil {
		v.Element = element(key, offered, src.sentence)
		r.nameAccounts(v, src)
	}
}
