package judge

import (
	"net/netip"
	"time"

	"autoban/internal/base/reserved"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/nftstate"
	"autoban/watchers"
)

// A round reads, decides and commits the events that have queued up. Its memory serves the next round too.
type round struct {
	judge    *Judge
	table    *nftstate.Table
	saidFull map[nftstate.Set]bool
	past     past

	// The function is made once, since one for each event would be allocated.
	assessed           *input
	isAssessedPardoned func(since time.Time) bool

	now             time.Time
	policies        []*policies.Policy
	logins, renewed map[nftstate.Key]nftstate.Element // in the login and customer sets, as read and as they are to be
	inputs          []input
	indexes         map[nftstate.Key]int // into sources
	sources         []source
	keys            []nftstate.Key
	askedBy         []int // for each key, the input that wants it
	found           []nftstate.Element
	sizes           map[nftstate.Set]int
	full            []*Verdict
	verdicts        []*Verdict
	followUps       []*group
	counts          []count
	changes         []change
	batch           nftstate.Batch
}

// An input is one group of events in a round. The addresses of one IPv6 network share a source.
type input struct {
	*group
	policy *policies.Policy
	source int

	whitelisted, spared bool
	blacklisted         *nftstate.Element // nil if it is not
}

func (r *round) decide(groups []*group) (followUps []*group, err error) {
	defer r.reset()
	r.now = time.Now()
	if err := r.read(groups); err != nil {
		return nil, err
	}
	for i := range r.inputs {
		in := &r.inputs[i]
		for k := range in.entries {
			r.judgeEntry(in, &in.entries[k])
		}
	}
	if err := r.commit(); err != nil {
		return nil, err
	}
	r.judge.evidence.link(r.counts)
	r.announce()
	r.recordPast()
	return r.followUps, nil
}

func (r *round) reset() {
	clear(r.indexes)
	clear(r.sizes)
	clear(r.logins)
	clear(r.renewed)
	clear(r.inputs)
	clear(r.sources)
	clear(r.verdicts)
	r.inputs, r.sources, r.keys, r.askedBy = r.inputs[:0], r.sources[:0], r.keys[:0], r.askedBy[:0]
	r.verdicts, r.changes, r.full, r.followUps = r.verdicts[:0], r.changes[:0], nil, nil
	clear(r.counts)
	r.counts = r.counts[:0]
	r.batch.Reset()
}

// read asks the kernel about all of the round's sources at once.
func (r *round) read(groups []*group) (err error) {
	settings, never := r.judge.settings.Load(), r.judge.Spared.Now()
	r.policies = settings.Policies
	for _, g := range groups {
		if policy := settings.policy(g.policy); policy != nil { // A reload may have taken it away.
			r.open(g, policy, never)
		}
	}
	r.found, err = r.table.LookupLive(r.found[:0], r.keys...)
	if err != nil {
		return err
	}
	if r.table.SawOthers() && r.judge.CatchUp != nil {
		r.judge.CatchUp()
	}
	for i := range r.found {
		switch e, in := &r.found[i], &r.inputs[r.askedBy[i]]; {
		case !e.Exists():
		case e.Set.Role == nftstate.Whitelist:
			in.whitelisted = true
		case e.Set.Role == nftstate.Blacklist:
			in.blacklisted = e
		case e.Set.Role == nftstate.Login, e.Set.Role == nftstate.Customer:
			r.logins[e.Key] = *e
		default:
			src := &r.sources[in.source]
			src.load(&src.before, e)
		}
	}
	for i := range r.sources {
		r.sources[i].begin()
	}
	r.readPast()
	return nil
}

// readPast gives the sources of a backlog the elements that have run out.
func (r *round) readPast() {
	if len(r.past.elements) == 0 {
		return
	}
	for i, key := range r.keys {
		src := &r.sources[r.inputs[r.askedBy[i]].source]
		if !src.late || r.found[i].Exists() {
			continue
		}
		if e, ok := r.past.ended(key, r.now); ok {
			src.load(&src.after, &e)
		}
	}
}

func (r *round) recordPast() {
	late := false
	for i := range r.sources {
		if src := &r.sources[i]; src.late {
			r.past.record(src, r.now)
			late = true
		}
	}
	if late {
		r.past.keep(r.judge)
	}
}

func (r *round) open(g *group, policy *policies.Policy, never *spared.Snapshot) {
	watch := nftstate.Set{Role: nftstate.Watch, Policy: g.policy}
	key := nftstate.Key{Set: watch, Net: r.table.Source(watch, g.addr), Port: g.port}
	index, known := r.indexes[key]
	if !known {
		index = len(r.sources)
		r.indexes[key], r.sources = index, append(r.sources, source{key: key})
	}
	// A rule's mask may take in this host too, which must not spare its neighbours.
	source := netip.PrefixFrom(g.addr, max(key.Net.Bits(), r.table.Source(nftstate.Set{}, g.addr).Bits())).Masked()
	r.inputs = append(r.inputs, input{
		group: g, policy: policy, source: index, spared: never.Why(source) != "",
		whitelisted: !never.Counts(g.policy, g.addr), // The configuration's whitelist holds even while the kernel's set lacks it.
	})

	src, host := &r.sources[index], netip.PrefixFrom(g.addr, g.addr.BitLen())
	src.late = src.late || !g.entries[0].Time.IsZero()
	r.ask(nftstate.Key{Set: nftstate.Set{Role: nftstate.Whitelist}, Net: host})
	if ipv4, ok := reserved.IPv4Of(host); ok {
		r.ask(nftstate.Key{Set: nftstate.Set{Role: nftstate.Whitelist}, Net: ipv4})
	}
	r.ask(nftstate.Key{Set: nftstate.Set{Role: nftstate.Blacklist}, Net: host})
	if !known {
		// In this order, a source whose sentence ends or is lifted in mid-read is never taken for one on parole.
		r.ask(src.keyIn(nftstate.Jail))
		r.ask(src.keyIn(nftstate.Parole))
		r.ask(key)
	}
	if policy.TrustTime == 0 {
		return
	}
	r.ask(src.keyIn(nftstate.Trust))
	excuse := src.keyIn(nftstate.Excuse)
	for i := range g.entries {
		e := &g.entries[i]
		if e.Kind == watchers.Success {
			login := src.keyIn(nftstate.Login)
			login.Account = ladder.AccountKey(e.Account)
			r.ask(login)
			r.ask(src.keyIn(nftstate.Customer))
		}
		if e.Kind == watchers.Failure && e.Account != "" {
			excuse.Account = ladder.AccountKey(e.Account)
			r.ask(excuse)
		} else if e.Part == watchers.Cancellation {
			excuse.Account = ladder.AccountKey(e.Cancels)
			r.ask(excuse)
		}
	}
}

func (r *round) ask(key nftstate.Key) {
	r.keys, r.askedBy = append(r.keys, key), append(r.askedBy, len(r.inputs)-1)
}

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

// issue returns nil if nobody wants such a verdict.
func (r *round) issue(o Outcome, key nftstate.Key, e *entry) *Verdict {
	if !r.judge.wants(o) {
		return nil
	}
	v := &Verdict{Outcome: o, Element: nftstate.Element{Key: key}, Event: e.Event}
	r.verdicts = append(r.verdicts, v)
	return v
}

func (r *round) commit() error {
	for i := range r.sources {
		r.changes = r.sources[i].appendChanges(r.changes)
	}
	for key, e := range r.renewed {
		r.changes = append(r.changes, change{key, termOf(r.logins[key]), termOf(e), e.Comment})
	}
	if len(r.changes) > r.table.MaxBatch() {
		return errTooLarge
	}
	for i := range r.changes {
		r.changes[i].write(&r.batch)
	}
	return r.table.Commit(&r.batch)
}

// announce tells the census and the feeds of what was committed.
func (r *round) announce() {
	now := time.Now()
	for _, c := range r.changes {
		if c.before.Held {
			r.judge.Census.Deleted(element(c.key, c.before, ""))
		}
		if c.after.Held {
			r.judge.Census.Added(element(c.key, c.after, c.comment))
		}
		if c.key.Set.Role == nftstate.Excuse && c.after.Held {
			r.judge.Accounts.Added(element(c.key, c.after, c.comment), now)
		}
		if role := c.key.Set.Role; (role == nftstate.Trust || role == nftstate.Customer) && !c.before.Held && r.judge.wants(Admitted) {
			r.verdicts = append(r.verdicts, &Verdict{Outcome: Admitted, Element: nftstate.Element{Key: c.key}})
		}
	}
	for _, v := range r.full {
		if set := v.Element.Set; !r.saidFull[set] {
			r.saidFull[set], r.verdicts = true, append(r.verdicts, v)
		}
	}
	for _, v := range r.verdicts {
		v.Time, v.Latency = now, v.Latency+now.Sub(r.now)
	}
	r.judge.publish(r.verdicts, false)
}
