package enforce

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"

	"autoban/internal/base/template"
	"autoban/internal/core/judge"
	"autoban/internal/output/notice"
	"autoban/nftstate"
)

// A jailView knows who should be banned: those in any of some jails, less the whitelist.
// Only the reconciler's goroutine uses it.
type jailView struct {
	table  *nftstate.Table
	intact func(*nftstate.Table) (bool, error)
	feed   *judge.Feed // nil in a single run
	jails  []nftstate.Set
	covers func(netip.Prefix) bool // whether the target takes this address family
	fields []string                // what commands need to know of a jailing

	jailed     map[netip.Prefix]*jailing
	dirty      map[netip.Prefix]bool // the sources to look up in the kernel again
	stale      bool                  // the jails must be read whole
	nextReview time.Time
	identity   nftstate.Identity

	whitelist    *netipx.IPSet
	whitelistEnd time.Time // when it must be read again
}

// A jailing is a source's stay in the jails, which lasts as long as its longest sentence.
type jailing struct {
	until, review  time.Time  // zero for never
	offender       netip.Addr // the address that failed, if that is known
	networkRefused bool       // the target has refused the network
	fields         map[string]string
}

func newJailView(e Enforcer, table *nftstate.Table, intact func(*nftstate.Table) (bool, error), feed *judge.Feed) *jailView {
	v := &jailView{
		table: table, intact: intact, feed: feed, stale: true,
		covers: func(source netip.Prefix) bool { return e.Ban != "" || source.Addr().Is6() == e.IPv6 },
		jailed: map[netip.Prefix]*jailing{}, dirty: map[netip.Prefix]bool{},
	}
	for _, policy := range e.Policies {
		v.jails = append(v.jails, nftstate.Set{Role: nftstate.Jail, Policy: policy})
	}
	return v
}

// ready returns a channel that signals new verdicts, or nil in a single run.
func (v *jailView) ready() <-chan struct{} {
	if v.feed == nil {
		return nil
	}
	return v.feed.Ready()
}

// wanted returns the ban that a source should have. Where its network cannot be banned, because the target
// holds none or a part is whitelisted, the address that failed stands in for it.
func (v *jailView) wanted(source netip.Prefix, networks bool) (b ban, ok bool) {
	j := v.jailed[source]
	if j == nil {
		return b, false
	}
	b = ban{Source: source, Net: source, Until: j.until, Fields: j.fields}
	if !source.IsSingleIP() {
		b.Offender = j.offender
	}
	if !networks || j.networkRefused || v.whitelist.OverlapsPrefix(source) {
		b.Net = host(cmp.Or(j.offender, source.Addr()))
	}
	return b, !v.whitelist.OverlapsPrefix(b.Net)
}

func host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// reviewAt schedules another look at a source.
func (v *jailView) reviewAt(source netip.Prefix, at time.Time) {
	if j := v.jailed[source]; j != nil {
		j.review = earlier(j.review, at)
		v.nextReview = earlier(v.nextReview, at)
	}
}

// restoreOffenders takes from the ledgers what the kernel does not keep: which address of a network failed.
func (v *jailView) restoreOffenders(own map[netip.Prefix]ban, others map[netip.Prefix]netip.Addr) {
	for source, j := range v.jailed {
		j.offender = cmp.Or(j.offender, own[source].offender(), others[source])
	}
}

// takeVerdicts marks as dirty the sources that the feed tells of.
func (v *jailView) takeVerdicts() {
	if v.feed == nil {
		return
	}
	verdicts, missed := v.feed.Take()
	v.stale = v.stale || missed
	for _, verdict := range verdicts {
		source := verdict.Element.Net
		if verdict.Element.Set.Role == nftstate.Whitelist {
			v.whitelistEnd = verdict.Time
		} else if slices.Contains(v.jails, verdict.Element.Set) && v.covers(source) {
			v.dirty[source] = true
			if verdict.Outcome == judge.Jailed {
				j := v.open(source)
				j.offender = cmp.Or(j.offender, verdict.Event.Addr)
				j.fields = v.describe((*notice.Notice)(verdict))
			}
		}
	}
}

func (v *jailView) open(source netip.Prefix) *jailing {
	if v.jailed[source] == nil {
		v.jailed[source] = new(jailing)
	}
	return v.jailed[source]
}

func (v *jailView) describe(n *notice.Notice) map[string]string {
	if len(v.fields) == 0 {
		return nil
	}
	values := map[string]string{}
	for _, name := range v.fields {
		values[name] = template.Plain(n.Field(name))
	}
	return values
}

// review marks as dirty the sources that are due for another look. A long pass delays the next by up to a second.
func (v *jailView) review(now time.Time) {
	if v.nextReview.IsZero() || now.Before(v.nextReview) {
		return
	}
	v.nextReview = v.whitelistEnd
	for source, j := range v.jailed {
		if j.review.IsZero() || j.review.After(now) {
			v.nextReview = earlier(v.nextReview, j.review)
		} else {
			v.dirty[source] = true
		}
	}
	if soonest := now.Add(min(100*time.Since(now), time.Second)); !v.nextReview.IsZero() && v.nextReview.Before(soonest) {
		v.nextReview = soonest
	}
}

// refresh reads what may have changed, and returns the sources to settle. It fails with ErrMissing, and
// changes nothing, while the tables are missing or incomplete: a flush of the firewall must release nobody.
func (v *jailView) refresh() (sources []netip.Prefix, err error) {
	now := time.Now()
	v.takeVerdicts()
	v.review(now)
	listChanged := v.stale || !v.whitelistEnd.IsZero() && !now.Before(v.whitelistEnd)
	if len(v.jails) == 0 || !listChanged && len(v.dirty) == 0 {
		return nil, nil
	}
	identity, err := v.intactIdentity()
	if err != nil {
		return nil, err
	}
	v.stale = v.stale || identity != v.identity
	var whitelist []nftstate.Element
	listChanged = listChanged || v.stale
	if listChanged {
		if whitelist, err = v.table.Elements(nftstate.Set{Role: nftstate.Whitelist}); err != nil {
			return nil, err
		}
		for source := range v.jailed {
			v.dirty[source] = true
		}
	}
	if v.stale {
		if err := v.markAllDirty(); err != nil {
			return nil, err
		}
	}
	sources = slices.Collect(maps.Keys(v.dirty))
	sentences, err := v.sentences(sources)
	if err != nil {
		return nil, err
	} else if after, err := v.intactIdentity(); err != nil || after != identity {
		return nil, cmp.Or(err, nftstate.ErrMissing)
	}
	if listChanged {
		v.setWhitelist(whitelist)
	}
	for i, source := range sources {
		v.update(source, sentences[i])
	}
	v.identity = identity
	v.stale = false
	v.dirty = map[netip.Prefix]bool{}
	return sources, nil
}

// intactIdentity returns the identity of the tables, or ErrMissing unless they are complete.
func (v *jailView) intactIdentity() (nftstate.Identity, error) {
	identity, err := v.table.Identity()
	if err != nil {
		return identity, err
	} else if intact, err := v.intact(v.table); err != nil || !intact {
		return identity, cmp.Or(err, nftstate.ErrMissing)
	}
	return identity, nil
}

// markAllDirty marks as dirty every source in the jails. A dump takes so long that its times cannot be used.
func (v *jailView) markAllDirty() error {
	for _, jail := range v.jails {
		elements, err := v.table.Elements(jail)
		if err != nil {
			return err
		}
		for _, e := range elements {
			if v.covers(e.Net) {
				v.dirty[e.Net] = true
			}
		}
	}
	return nil
}

// A sentence is the longest-lasting of a source's jail elements, if it has any.
type sentence struct {
	nftstate.Element
	until time.Time
}

func (v *jailView) sentences(sources []netip.Prefix) (longest []sentence, err error) {
	var keys []nftstate.Key
	var found []nftstate.Element
	for sources := range slices.Chunk(sources, 200) {
		keys = keys[:0]
		for _, source := range sources {
			for _, jail := range v.jails {
				keys = append(keys, nftstate.Key{Set: jail, Net: source})
			}
		}
		if found, err = v.table.Lookup(found[:0], keys...); err != nil {
			return nil, err
		}
		for elements := range slices.Chunk(found, len(v.jails)) {
			var best sentence
			for _, e := range elements {
				if until := endOf(e); e.Exists() && (!best.Exists() || earlier(until, best.until) != until) {
					best = sentence{e, until}
				}
			}
			longest = append(longest, best)
		}
	}
	return longest, nil
}

// endOf returns when an element that has just been read expires, or the zero time.
func endOf(e nftstate.Element) time.Time {
	if e.Timeout == 0 {
		return time.Time{}
	}
	return time.Now().Add(e.Left)
}

func (v *jailView) update(source netip.Prefix, s sentence) {
	if !s.Exists() {
		delete(v.jailed, source)
		return
	}
	j := v.open(source)
	j.until = s.until
	j.review = time.Time{}
	if j.fields == nil {
		j.fields = v.describe(&notice.Notice{Element: s.Element})
	}
	v.reviewAt(source, s.until)
}

func (v *jailView) setWhitelist(elements []nftstate.Element) {
	var builder netipx.IPSetBuilder
	v.whitelistEnd = time.Time{}
	for _, e := range elements {
		builder.AddPrefix(e.Net)
		v.whitelistEnd = earlier(v.whitelistEnd, endOf(e))
	}
	v.whitelist, _ = builder.IPSet() // It fails only on an invalid prefix.
	v.nextReview = earlier(v.nextReview, v.whitelistEnd)
}
