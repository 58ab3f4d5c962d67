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

// A docket knows who should be banned: those in any of some jails, less the whitelist.
type docket struct {
	table  *nftstate.Table
	intact func(*nftstate.Table) (bool, error)
	feed   *judge.Feed
	jails  []nftstate.Set
	covers func(netip.Prefix) bool
	fields []string // what commands need to know of a jailing

	cases      map[netip.Prefix]*jailing
	nextReview time.Time
	identity   nftstate.Identity

	whitelist    *netipx.IPSet
	whitelistEnd time.Time // when it must be read again
	doubted      map[netip.Prefix]bool
	stale        bool // the jails must be read whole
}

// A jailing is a source's stay in the jails, which lasts as long as its longest sentence.
type jailing struct {
	until, review time.Time  // zero for never
	offender      netip.Addr // the address that failed, if that is known
	crowded       bool       // the target has refused the network
	fields        map[string]string
}

func newDocket(e Enforcer, table *nftstate.Table, intact func(*nftstate.Table) (bool, error), feed *judge.Feed) *docket {
	d := &docket{
		table: table, intact: intact, feed: feed, stale: true,
		covers: func(source netip.Prefix) bool { return e.Ban != "" || source.Addr().Is6() == e.IPv6 },
		cases:  map[netip.Prefix]*jailing{}, doubted: map[netip.Prefix]bool{},
	}
	for _, policy := range e.Policies {
		d.jails = append(d.jails, nftstate.Set{Role: nftstate.Jail, Policy: policy})
	}
	return d
}

func (d *docket) news() <-chan struct{} {
	if d.feed == nil {
		return nil
	}
	return d.feed.Ready()
}

// wanted returns the ban that a source should have. Where its network cannot be banned, because the target
// holds none or a part is whitelisted, the address that failed stands in for it.
func (d *docket) wanted(source netip.Prefix, networks bool) (b ban, ok bool) {
	j := d.cases[source]
	if j == nil {
		return b, false
	}
	b = ban{Source: source, Net: source, Until: j.until, Fields: j.fields}
	if !networks || j.crowded || d.whitelist.OverlapsPrefix(source) {
		b.Net = host(cmp.Or(j.offender, source.Addr()))
	}
	return b, !d.whitelist.OverlapsPrefix(b.Net)
}

func host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// remind has a source settled again at some time.
func (d *docket) remind(source netip.Prefix, at time.Time) {
	if j := d.cases[source]; j != nil {
		j.review, d.nextReview = earlier(j.review, at), earlier(d.nextReview, at)
	}
}

// recall takes from an earlier run what the kernel does not keep: which address of a network failed.
func (d *docket) recall(bans map[netip.Prefix]ban) {
	for source, b := range bans {
		if j := d.cases[source]; j != nil && b.Net != source {
			j.offender = b.Net.Addr()
		}
	}
}

func (d *docket) hear() {
	if d.feed == nil {
		return
	}
	verdicts, missed := d.feed.Take()
	d.stale = d.stale || missed
	for _, v := range verdicts {
		source := v.Element.Net
		if v.Element.Set.Role == nftstate.Whitelist {
			d.whitelistEnd = v.Time
		} else if slices.Contains(d.jails, v.Element.Set) && d.covers(source) {
			if d.doubted[source] = true; v.Outcome == judge.Jailed {
				j := d.open(source)
				j.offender, j.fields = cmp.Or(j.offender, v.Event.Addr), d.describe((*notice.Notice)(v))
			}
		}
	}
}

func (d *docket) open(source netip.Prefix) *jailing {
	if d.cases[source] == nil {
		d.cases[source] = new(jailing)
	}
	return d.cases[source]
}

func (d *docket) describe(n *notice.Notice) map[string]string {
	if len(d.fields) == 0 {
		return nil
	}
	values := map[string]string{}
	for _, name := range d.fields {
		values[name] = template.Plain(n.Field(name))
	}
	return values
}

// review doubts the sources whose time has come. Where there are many, it lets them gather.
func (d *docket) review(now time.Time) {
	if d.nextReview.IsZero() || now.Before(d.nextReview) {
		return
	}
	d.nextReview = d.whitelistEnd
	for source, j := range d.cases {
		if j.review.IsZero() || j.review.After(now) {
			d.nextReview = earlier(d.nextReview, j.review)
		} else {
			d.doubted[source] = true
		}
	}
	if rested := now.Add(min(100*time.Since(now), time.Second)); !d.nextReview.IsZero() && d.nextReview.Before(rested) {
		d.nextReview = rested
	}
}

// refresh reads what may have changed, and returns the sources to settle. It fails with ErrMissing, and
// changes no case, while the tables cannot be believed: a flush of the firewall must release nobody.
func (d *docket) refresh() (sources []netip.Prefix, err error) {
	now := time.Now()
	d.hear()
	d.review(now)
	listChanged := d.stale || !d.whitelistEnd.IsZero() && !now.Before(d.whitelistEnd)
	if len(d.jails) == 0 || !listChanged && len(d.doubted) == 0 {
		return nil, nil
	}
	identity, err := d.believe()
	if err != nil {
		return nil, err
	}
	d.stale = d.stale || identity != d.identity
	var whitelist []nftstate.Element
	if listChanged = listChanged || d.stale; listChanged {
		if whitelist, err = d.table.Elements(nftstate.Set{Role: nftstate.Whitelist}); err != nil {
			return nil, err
		}
		for source := range d.cases {
			d.doubted[source] = true
		}
	}
	if d.stale {
		if err := d.doubtAll(); err != nil {
			return nil, err
		}
	}
	sources = slices.Collect(maps.Keys(d.doubted))
	sentences, err := d.sentences(sources)
	if err != nil {
		return nil, err
	} else if after, err := d.believe(); err != nil || after != identity {
		return nil, cmp.Or(err, nftstate.ErrMissing)
	}
	if listChanged {
		d.setWhitelist(whitelist)
	}
	for i, source := range sources {
		d.update(source, sentences[i])
	}
	d.identity, d.stale, d.doubted = identity, false, map[netip.Prefix]bool{}
	return sources, nil
}

func (d *docket) believe() (nftstate.Identity, error) {
	identity, err := d.table.Identity()
	if err != nil {
		return identity, err
	} else if intact, err := d.intact(d.table); err != nil || !intact {
		return identity, cmp.Or(err, nftstate.ErrMissing)
	}
	return identity, nil
}

// doubtAll finds the sources in the jails. A dump is too slow to tell their time left by.
func (d *docket) doubtAll() error {
	for _, jail := range d.jails {
		elements, err := d.table.Elements(jail)
		if err != nil {
			return err
		}
		for _, e := range elements {
			if d.covers(e.Net) {
				d.doubted[e.Net] = true
			}
		}
	}
	return nil
}

// A sentence is the element that lasts longest of a source's, if it has any.
type sentence struct {
	nftstate.Element
	until time.Time
}

func (d *docket) sentences(sources []netip.Prefix) (longest []sentence, err error) {
	var keys []nftstate.Key
	var found []nftstate.Element
	for sources := range slices.Chunk(sources, 200) {
		keys = keys[:0]
		for _, source := range sources {
			for _, jail := range d.jails {
				keys = append(keys, nftstate.Key{Set: jail, Net: source})
			}
		}
		if found, err = d.table.Lookup(found[:0], keys...); err != nil {
			return nil, err
		}
		for elements := range slices.Chunk(found, len(d.jails)) {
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

func (d *docket) update(source netip.Prefix, s sentence) {
	if !s.Exists() {
		delete(d.cases, source)
		return
	}
	j := d.open(source)
	if j.until, j.review = s.until, (time.Time{}); j.fields == nil {
		j.fields = d.describe(&notice.Notice{Element: s.Element})
	}
	d.remind(source, s.until)
}

func (d *docket) setWhitelist(elements []nftstate.Element) {
	var builder netipx.IPSetBuilder
	d.whitelistEnd = time.Time{}
	for _, e := range elements {
		builder.AddPrefix(e.Net)
		d.whitelistEnd = earlier(d.whitelistEnd, endOf(e))
	}
	d.whitelist, _ = builder.IPSet() // It fails only on an invalid prefix.
	d.nextReview = earlier(d.nextReview, d.whitelistEnd)
}
