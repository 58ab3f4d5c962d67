package judge

import (
	"net/netip"
	"time"

	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/nftstate"
	"autoban/watchers"
)

// A session is one round of reading, deciding and committing. Its memory serves the next round too.
type session struct {
	judge    *Judge
	table    *nftstate.Table
	saidFull map[nftstate.Set]bool

	now      time.Time
	hearings []hearing
	records  map[nftstate.Key]int // indexes of files
	files    []record
	keys     []nftstate.Key
	askers   []int // for each key, the hearing that wants it
	found    []nftstate.Element
	sizes    map[nftstate.Set]int
	full     []*Verdict
	verdicts []*Verdict
	sequels  []*backlog
	changes  []change
	batch    nftstate.Batch
}

// A hearing is one backlog in a round. The addresses of one IPv6 network share a record.
type hearing struct {
	*backlog
	rules  *policies.Policy
	record int
	listed bool // on the whitelist or the blacklist
	spared bool
}

func (s *session) decide(backlogs []*backlog) (sequels []*backlog, err error) {
	defer s.reset()
	s.now = time.Now()
	if err := s.read(backlogs); err != nil {
		return nil, err
	}
	for i := range s.hearings {
		h := &s.hearings[i]
		for k := range h.entries {
			s.hear(h, &h.entries[k])
		}
	}
	if err := s.commit(); err != nil {
		return nil, err
	}
	s.announce()
	return s.sequels, nil
}

func (s *session) reset() {
	clear(s.records)
	clear(s.sizes)
	clear(s.hearings)
	clear(s.files)
	clear(s.verdicts)
	s.hearings, s.files, s.keys, s.askers = s.hearings[:0], s.files[:0], s.keys[:0], s.askers[:0]
	s.verdicts, s.changes, s.full, s.sequels = s.verdicts[:0], s.changes[:0], nil, nil
	s.batch.Reset()
}

// read asks the kernel about all of the round's sources at once.
func (s *session) read(backlogs []*backlog) (err error) {
	settings := s.judge.settings.Load()
	for _, d := range backlogs {
		if rules := settings.policy(d.policy); rules != nil { // A reload may have taken it away.
			s.open(d, rules)
		}
	}
	if s.found, err = s.table.Lookup(s.found[:0], s.keys...); err != nil {
		return err
	}
	for i := range s.found {
		switch e, h := &s.found[i], &s.hearings[s.askers[i]]; {
		case !e.Exists():
		case e.Set.Role.HoldsNetworks():
			h.listed = true
		default:
			s.files[h.record].load(e)
		}
	}
	for i := range s.files {
		s.files[i].begin()
	}
	return nil
}

func (s *session) open(d *backlog, rules *policies.Policy) {
	watch := nftstate.Set{Role: nftstate.Watch, Policy: d.policy}
	key := nftstate.Key{Set: watch, Net: s.table.Source(watch, d.addr), Port: d.port}
	index, known := s.records[key]
	if !known {
		index = len(s.files)
		s.records[key], s.files = index, append(s.files, record{key: key})
	}
	// A rule's mask may take in this host too, which must not spare its neighbours.
	source := netip.PrefixFrom(d.addr, max(key.Net.Bits(), s.table.Source(nftstate.Set{}, d.addr).Bits())).Masked()
	s.hearings = append(s.hearings, hearing{backlog: d, rules: rules, record: index, spared: s.judge.Spared.Why(source) != ""})

	r, host := &s.files[index], netip.PrefixFrom(d.addr, d.addr.BitLen())
	s.ask(nftstate.Key{Set: nftstate.Set{Role: nftstate.Whitelist}, Net: host})
	s.ask(nftstate.Key{Set: nftstate.Set{Role: nftstate.Blacklist}, Net: host})
	if !known {
		// In this order, a source whose sentence ends or is lifted in mid-read is never taken for one on parole.
		s.ask(r.keyIn(nftstate.Jail))
		s.ask(r.keyIn(nftstate.Parole))
		s.ask(key)
	}
	if rules.TrustTime == 0 {
		return
	}
	s.ask(r.keyIn(nftstate.Trust))
	excuse := r.keyIn(nftstate.Excuse)
	for i := range d.entries {
		if e := &d.entries[i]; e.Kind == watchers.Failure && e.Account != "" {
			excuse.Account = ladder.AccountKey(e.Account)
			s.ask(excuse)
		} else if e.Part == watchers.Cancellation {
			excuse.Account = ladder.AccountKey(e.Cancels)
			s.ask(excuse)
		}
	}
}

func (s *session) ask(key nftstate.Key) {
	s.keys, s.askers = append(s.keys, key), append(s.askers, len(s.hearings)-1)
}

func (s *session) hear(h *hearing, e *entry) {
	r := &s.files[h.record]
	switch {
	case h.listed || h.spared && e.Kind == watchers.Success:
		s.issue(Ignored, r.key, e)
	case h.spared:
		s.issue(Spared, r.key, e)
	case e.adopted != nil:
		s.adopt(h, r, e)
	default:
		s.climb(h, r, e)
	}
}

func (s *session) climb(h *hearing, r *record, e *entry) {
	steps := h.rules.Policy
	if e.Rule != nil {
		steps = ladder.ForRule(*e.Rule)
	}
	var age time.Duration
	if !e.Time.IsZero() {
		age = max(s.now.Sub(e.Time), 0)
	}
	was := r.after
	excuses := len(was.Excuses)
	outcome := Outcome(steps.Step(&r.after, &e.Event, age, ladder.Full{
		Watch:  s.isFull(r.keyIn(nftstate.Watch), h.rules.MaxWatched, e),
		Jail:   s.isFull(r.keyIn(nftstate.Jail), h.rules.MaxJailed, e),
		Trust:  steps.TrustTime > 0 && s.isFull(r.keyIn(nftstate.Trust), h.rules.MaxWatched, e),
		Excuse: steps.TrustTime > 0 && s.isFull(r.keyIn(nftstate.Excuse), h.rules.MaxWatched, e),
	}))
	s.join(r, nftstate.Watch, !was.Watch.Held && r.after.Watch.Held)
	s.join(r, nftstate.Jail, outcome == Jailed)
	s.join(r, nftstate.Trust, !was.Trust.Held && r.after.Trust.Held)
	s.join(r, nftstate.Excuse, len(r.after.Excuses) > excuses)

	v := s.issue(outcome, r.key, e)
	switch outcome {
	case Counted:
		r.watchNote = noteOf(r.after.Failures, &e.Event, r.after.Watch, s.now)
		if v != nil {
			v.Element = element(r.key, r.after.Watch, r.watchComment())
		}
	case Jailed:
		r.sentence = noteOf(r.after.JailedAfter, &e.Event, r.after.Jail, s.now).String()
		if v != nil {
			v.Element = element(r.keyIn(nftstate.Jail), r.after.Jail, r.sentence)
			v.Repeat, v.Latency = steps.OnParole(&was), s.now.Sub(h.queued)
			if r.after.Parole != was.Parole {
				v.Parole = r.after.Parole.Length
			}
		}
		if then := h.rules.Then; then != nil {
			s.sequels = append(s.sequels, sequel(&e.Event, then.Name))
		}
	}
}

// adoptionSlack keeps one sentence, heard of twice, from being written twice.
const adoptionSlack = 2 * time.Second

func (s *session) adopt(h *hearing, r *record, e *entry) {
	key, jail := r.keyIn(nftstate.Jail), &r.after.Jail
	offered := ladder.Term{Held: true, Length: e.adopted.Timeout, Left: e.adopted.Left}
	outlasts := jail.Length != ladder.Forever && (offered.Length == ladder.Forever || offered.Left > jail.Left+adoptionSlack)
	if jail.Held && !outlasts || !jail.Held && s.isFull(key, h.rules.MaxJailed, e) {
		s.issue(Ignored, r.key, e)
		return
	}
	s.join(r, nftstate.Jail, !jail.Held)
	*jail, r.sentence = offered, e.adopted.Comment
	if v := s.issue(Adopted, key, e); v != nil {
		v.Element = element(key, offered, r.sentence)
	}
}

// issue returns nil if nobody wants such a verdict.
func (s *session) issue(o Outcome, key nftstate.Key, e *entry) *Verdict {
	if !s.judge.wants(o) {
		return nil
	}
	v := &Verdict{Outcome: o, Element: nftstate.Element{Key: key}, Event: e.Event}
	s.verdicts = append(s.verdicts, v)
	return v
}

func (s *session) commit() error {
	for i := range s.files {
		s.changes = s.files[i].appendChanges(s.changes)
	}
	if len(s.changes) > s.table.MaxBatch() {
		return errTooLarge
	}
	for i := range s.changes {
		s.changes[i].write(&s.batch)
	}
	return s.table.Commit(&s.batch)
}

// announce tells the census and the feeds of what was committed.
func (s *session) announce() {
	now := time.Now()
	for _, c := range s.changes {
		if c.before.Held {
			s.judge.Census.Deleted(element(c.key, c.before, ""))
		}
		if c.after.Held {
			s.judge.Census.Added(element(c.key, c.after, ""))
		}
	}
	for _, v := range s.full {
		if set := v.Element.Set; !s.saidFull[set] {
			s.saidFull[set], s.verdicts = true, append(s.verdicts, v)
		}
	}
	for _, v := range s.verdicts {
		v.Time, v.Latency = now, v.Latency+now.Sub(s.now)
	}
	s.judge.publish(s.verdicts, false)
}
