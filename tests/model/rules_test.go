package model_test

import (
	"maps"
	"net/netip"
	"slices"
	"time"
)

// This file is the model: what the manual says that a node holds. It knows nothing of files, journals or
// restarts, since none of those may change the answer.

const (
	modelMaxCount   = 3
	modelRepeatMult = 3600 // turns a brief sentence into a long one
	modelMaxJail    = 100 * time.Hour
	modelTrustTime  = 24 * time.Hour

	// Each term is either brief, or outlasts its round.
	briefTerm = time.Second
	// termSlack allows for the whole seconds in which some ends are stored.
	termSlack = 600 * time.Millisecond
	// enforcerSlack is how far a sentence's end may move before an enforcer's entry is written again.
	enforcerSlack = 2 * time.Second
	// echoTime outlasts the 2 s in which a deletion from a user's set is taken for an unban_command's.
	echoTime = 2500 * time.Millisecond
)

// A truth has a third value, for an entry that is near its end. "And" is min, and "or" is max.
type truth int

const (
	isFalse truth = iota - 1
	isEither
	isTrue
)

func truthOf(b bool) truth {
	if b {
		return isTrue
	}
	return isFalse
}

func (t truth) allows(b bool) bool { return t != -truthOf(b) }

// A period is the time in which something happened.
type period struct{ from, to time.Time }

// A term is an entry of a set. It ends at some time within a period.
type term struct {
	end      period
	failures int           // on watch
	sentence time.Duration // on parole
}

var endOfTime = time.Now().AddDate(100, 0, 0)

// termOf returns a term that began within a period. A length of 0 is for ever.
func termOf(began period, length time.Duration) term {
	if length == 0 {
		return term{end: period{endOfTime, endOfTime}}
	}
	return term{end: period{began.from.Add(length - termSlack), began.to.Add(length + termSlack)}}
}

func (t term) endless() bool { return t.end.to.Equal(endOfTime) }

func (t term) blurred(by time.Duration) term {
	if !t.endless() {
		t.end = period{t.end.from.Add(-by), t.end.to.Add(by)}
	}
	return t
}

func (t term) brief() bool { return time.Until(t.end.to) < 10*time.Minute }

func (t term) runs(during period) truth {
	switch {
	case during.to.Before(t.end.from):
		return isTrue
	case during.from.After(t.end.to):
		return isFalse
	}
	return isEither
}

// modelSettings are the keys that the steps edit.
type modelSettings struct {
	watchTime, jailTime time.Duration
	whitelist           netip.Prefix
	ssh                 bool // there is a second policy, which closes one port
}

// A slot is a source in a set.
type slot struct {
	set    string
	source netip.Prefix
}

// A model is one node. Policies are named by the suffix of their sets, which is "" or "_ssh".
type model struct {
	modelSettings
	terms map[slot]term
}

// term also knows the whitelist of the configuration, which hides what was added by hand but does not replace it.
func (m *model) term(set string, source netip.Prefix) term {
	if set == "whitelist" && m.whitelist.Overlaps(source) {
		return termOf(period{}, 0)
	}
	return m.terms[slot{set, source}]
}

// has is for sources whose brief terms have been waited out.
func (m *model) has(set string, source netip.Prefix) bool { return !m.term(set, source).brief() }

func (m *model) ignores(policy string, source netip.Prefix) bool {
	return m.has("whitelist", source) || m.has("blacklist", source) || m.has("jail"+policy, source)
}

// extend adds a term, unless the one that is there is longer.
func (m *model) extend(set string, source netip.Prefix, t term) {
	old := m.terms[slot{set, source}].end
	t.end.from = slices.MaxFunc([]time.Time{t.end.from, old.from}, time.Time.Compare)
	t.end.to = slices.MaxFunc([]time.Time{t.end.to, old.to}, time.Time.Compare)
	m.terms[slot{set, source}] = t
}

// remove takes a network out of some sets, or out of all.
func (m *model) remove(net netip.Prefix, sets ...string) {
	maps.DeleteFunc(m.terms, func(s slot, _ term) bool {
		return net.Overlaps(s.source) && (len(sets) == 0 || slices.Contains(sets, s.set))
	})
}

// fail climbs the ladder by one failure, and reports whether that jailed the source.
func (m *model) fail(policy string, source netip.Prefix, when period) (jailed bool) {
	if m.ignores(policy, source) {
		return false
	}
	watch, parole := slot{"watch" + policy, source}, slot{"parole" + policy, source}
	failures, onParole := m.terms[watch].failures+1, m.has(parole.set, source)
	if failures < modelMaxCount && (!onParole || m.has("trust"+policy, source)) {
		m.terms[watch] = term{end: termOf(when, m.watchTime).end, failures: failures}
		return false
	}
	sentence := m.jailTime
	if onParole {
		sentence = min(m.terms[parole].sentence*modelRepeatMult, modelMaxJail)
	}
	delete(m.terms, watch)
	m.terms[slot{"jail" + policy, source}] = termOf(when, sentence)
	m.terms[parole] = term{end: termOf(when, sentence+m.watchTime).end, sentence: sentence}
	return true
}

// blur allows for terms being read at one moment of a recovery and written at another.
func (m *model) blur(by time.Duration) {
	for s, t := range m.terms {
		m.terms[s] = t.blurred(by)
	}
}

// enforces tells whether a policy's enforcers should hold a source.
func (m *model) enforces(policy string, source netip.Prefix, during period) truth {
	return min(truthOf(policy == "" || m.ssh), m.term("jail"+policy, source).runs(during), -m.term("whitelist", source).runs(during))
}

// drops tells whether autoban's own rules should drop a source. The default policy leaves that to its enforcer.
func (m *model) drops(source netip.Prefix, port int, during period) truth {
	listed := min(m.term("blacklist", source).runs(during), -m.term("whitelist", source).runs(during))
	return max(listed, min(truthOf(port == modelSSHPort), m.enforces("_ssh", source, during)))
}
