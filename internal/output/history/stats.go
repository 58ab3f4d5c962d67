package history

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/duration"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// Stats sum up the bans of a time. A change by hand is one ban, however many addresses it names.
type Stats struct {
	Since       time.Time `json:"since"`
	Until       time.Time `json:"until"`
	Bans        int       `json:"bans"`
	ByHand      int       `json:"by_hand"`
	DryRun      int       `json:"dry_run"` // how many of the bans dropped nothing
	SourceCount int       `json:"source_count"`
	Step        float64   `json:"step"` // the length of a period, in seconds
	Periods     []Period  `json:"periods"`
	Sources     []Rank    `json:"sources"`
	Networks    []Rank    `json:"networks"`
	Accounts    []Rank    `json:"accounts"`
	Policies    []Rank    `json:"policies"`
}

// A Period lasts until the next one starts.
type Period struct {
	Start time.Time `json:"start"`
	Bans  int       `json:"bans"`
}

// Stats sums up the bans since a time, as far back as records are kept.
func (s Store) Stats(since, now time.Time) (Stats, error) {
	if oldest := now.Add(-s.MaxAge); since.Before(oldest) {
		since = oldest
	}
	step := stepFor(now.Sub(since))
	st := Stats{Since: since.Truncate(time.Second), Until: now.Truncate(time.Second), Step: step.Seconds(), Periods: periods(since, now, step)}
	var sources, networks tally[netip.Prefix]
	var accounts, policies tally[string]
	slots := s.tallySize()
	sources.resize(slots)
	networks.resize(slots)
	accounts.resize(slots)
	err := s.each(Query{Since: since}, func(m *match) {
		set, banned := m.Ban()
		if !banned {
			return
		}
		st.count(&m.Record)
		policies.add(policyOf(set), strings.Clone)
		for _, name := range m.Accounts {
			accounts.add(name, strings.Clone)
		}
		if len(m.Nets) == 1 {
			sources.add(m.Nets[0], addrlist.Format)
			networks.add(networkOf(m.Nets[0]), addrlist.Format)
		}
	})
	st.SourceCount = sources.distinct
	st.Sources, st.Networks, st.Accounts, st.Policies = sources.ranks(), networks.ranks(), accounts.ranks(), policies.ranks()
	return st, err
}

// tallySize spares the tallies their growing, which takes time and leaves the outgrown tables resident.
func (s Store) tallySize() int {
	const bytesPerSlot, most = 64, 1400000
	segments, _ := s.segments() // The search meets any fault again.
	var size int64
	for _, seg := range segments {
		size += seg.size
	}
	return int(min(size/bytesPerSlot, most))
}

func (st *Stats) count(r *Record) {
	st.Bans++
	if r.Action == Added {
		st.ByHand++
	}
	if r.DryRun {
		st.DryRun++
	}
	i, exact := slices.BinarySearchFunc(st.Periods, r.Time, func(p Period, t time.Time) int { return p.Start.Compare(t) })
	if !exact {
		i = max(i-1, 0)
	}
	st.Periods[i].Bans++
}

func policyOf(set nftstate.Set) string {
	if set.Role.HoldsNetworks() {
		return set.String()
	}
	return policies.Label(set.Policy)
}

// networkOf returns the /24 or the /48, which is the least that is routed by itself.
func networkOf(source netip.Prefix) netip.Prefix {
	bits := 48
	if source.Addr().Is4() {
		bits = 24
	}
	return netip.PrefixFrom(source.Addr(), min(bits, source.Bits())).Masked()
}

// stepFor returns the shortest round step that keeps a chart to one screen.
func stepFor(span time.Duration) time.Duration {
	const most, day = 31, duration.Day
	for _, step := range []time.Duration{time.Minute, 5 * time.Minute, 15 * time.Minute, time.Hour, 3 * time.Hour, 6 * time.Hour, day, 7 * day} {
		if span <= most*step {
			return step
		}
	}
	return (span/most/(7*day) + 1) * 7 * day
}

// periods start at round times of the local clock, so a day is a calendar day even when the clocks change.
func periods(since, until time.Time, step time.Duration) (all []Period) {
	year, month, day := since.Date()
	seconds := int(step / time.Second)
	for n := (since.Hour()*3600 + since.Minute()*60) / seconds; ; n++ {
		start := time.Date(year, month, day, 0, n*(seconds/60), 0, 0, since.Location())
		switch {
		case len(all) == 0:
		case start.After(until):
			return all
		case !start.After(all[len(all)-1].Start):
			continue
		}
		all = append(all, Period{Start: start})
	}
}
