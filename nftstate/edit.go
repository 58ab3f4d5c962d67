package nftstate

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"
)

// Add writes elements into any sets. In a set of single sources, one replaces its like. A set of networks
// holds the union: a network absorbs what it covers, and where two timeouts meet the longer wins.
func (t *Table) Add(elements ...Element) error {
	return t.add(elements, func(b *Batch, e Element, present bool) {
		if present {
			b.Replace(e)
		} else {
			b.Create(e)
		}
	})
}

// Merge is Add, except that a source that is already in its set stays as it is.
func (t *Table) Merge(elements ...Element) error {
	return t.add(elements, func(b *Batch, e Element, present bool) {
		if !present {
			b.Create(e)
		}
	})
}

// A plan puts into a batch what is to become of an element.
type plan func(b *Batch, e Element, present bool)

// carryOut looks before it writes, so that a Monitor hears exactly what happened.
func (t *Table) carryOut(elements []Element, do plan) error {
	var keys []Key
	var found []Element
	var b Batch
	for elements := range slices.Chunk(elements, 500) {
		keys = keys[:0]
		for _, e := range elements {
			keys = append(keys, e.Key)
		}
		err := retry(func() (err error) {
			found, err = t.Lookup(found[:0], keys...)
			if err != nil {
				return err
			}
			b.Reset()
			for i, e := range elements {
				do(&b, e, found[i].Exists())
			}
			return t.Commit(&b)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *Table) add(elements []Element, addSource plan) error {
	sizes := map[*place]int{}
	for _, e := range elements {
		sizes[t.placeOf(e.Key)]++
	}
	byPlace := map[*place][]Element{}
	for p, size := range sizes {
		byPlace[p] = make([]Element, 0, size)
	}
	for _, e := range elements {
		p := t.placeOf(e.Key)
		if !p.intervals {
			e.Net = t.Source(e.Set, e.Net.Addr())
		}
		byPlace[p] = append(byPlace[p], e)
	}
	// The whitelist goes first, so that nobody on it is dropped for a moment.
	for _, whitelist := range []bool{true, false} {
		for p, elements := range byPlace {
			var err error
			switch {
			case whitelist != (p.set.Role == Whitelist):
			case whitelist:
				err = t.rewriteNear(p, spansOf(elements), func(old []span) []span {
					now := time.Now()
					claimed, added := splitClaim(append(spansOf(elements), old...), ByConfig, now)
					return joinClaim(claimed, added, now)
				})
			case p.intervals:
				err = t.rewriteNear(p, spansOf(elements), func(old []span) []span { return union(append(spansOf(elements), old...)) })
			default:
				slices.SortFunc(elements, compareElements)
				err = t.carryOut(slices.CompactFunc(elements, func(a, b Element) bool { return a.Key == b.Key }), addSource)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func spansOf(elements []Element) []span {
	spans := make([]span, len(elements))
	for i, e := range elements {
		spans[i] = spanOf(e)
	}
	return spans
}

// Remove takes everything in nets out of a set, and returns it. A network in the set is split if need be;
// a source goes whole if any of its addresses is named.
func (t *Table) Remove(set Set, nets ...netip.Prefix) (removed []Element, err error) {
	for _, f := range families {
		p := t.place(set, f)
		holes := p.merged(nets, life{})
		var cut []Element
		switch {
		case len(holes) == 0:
		case p.intervals:
			err = t.rewriteNear(p, holes, func(old []span) []span {
				kept, spans := subtract(old, holes)
				cut = p.prefixes(spans)
				return kept
			})
		default:
			cut, err = t.removeSources(p, holes)
		}
		if err != nil {
			return removed, err
		}
		removed = append(removed, cut...)
	}
	return removed, nil
}

func (t *Table) removeSources(p *place, holes []span) ([]Element, error) {
	var found []Element
	var err error
	if keys, ok := t.keysOf(p, holes); ok {
		found, err = t.Lookup(nil, keys...)
	} else {
		found, err = t.elements(p)
	}
	if err != nil {
		return nil, err
	}
	found = slices.DeleteFunc(found, func(e Element) bool { return !e.Exists() || !overlaps(holes, spanOf(e)) })
	return found, t.carryOut(found, func(b *Batch, e Element, present bool) {
		if present {
			b.changes = append(b.changes, change{e, remove}) // The observer learns what has gone.
		}
	})
}

// keysOf lists the keys in holes, if there are few enough to spare a dump.
func (t *Table) keysOf(p *place, holes []span) (keys []Key, ok bool) {
	if p.keyLen() != p.addrLen() {
		return nil, false
	}
	for _, hole := range holes {
		for addr := hole.first; addr.IsValid() && !hole.last.Less(addr); {
			source := t.Source(p.set, addr)
			keys = append(keys, Key{Set: p.set, Net: source})
			if len(keys) > len(holes)+1000 {
				return nil, false
			}
			addr = netipx.PrefixLastIP(source).Next()
		}
	}
	return slices.Compact(keys), true
}

func overlaps(spans []span, s span) bool {
	i, _ := slices.BinarySearchFunc(spans, s.first, func(s span, addr netip.Addr) int { return s.last.Compare(addr) })
	return i < len(spans) && !s.last.Less(spans[i].first)
}

// merged returns the fewest spans that cover those of nets that are of the place's family.
func (p *place) merged(nets []netip.Prefix, l life) (spans []span) {
	var builder netipx.IPSetBuilder
	for _, net := range nets {
		if net.Addr().Is6() == p.v6 {
			builder.AddPrefix(net.Masked())
		}
	}
	all, _ := builder.IPSet() // It fails only on an invalid prefix, which covers nothing.
	for _, r := range all.Ranges() {
		spans = append(spans, span{r.From(), r.To(), l})
	}
	return spans
}

// maxStride keeps a ban from waiting long for the kernel's commit lock.
const maxStride = 2000

// rewrite reads an interval set, edits it and writes the difference. The kernel does no arithmetic itself:
// it refuses an interval that overlaps another, and a deletion from inside one.
func (t *Table) rewrite(p *place, edit func([]span) []span) error { return t.rewriteNear(p, nil, edit) }

// rewriteNear is rewrite for an edit that concerns only some ranges, and so may be given only the spans near them.
func (t *Table) rewriteNear(p *place, ranges []span, edit func([]span) []span) error {
	return retry(func() error {
		if p.set.Role == ASBan {
			ranges = nil // Its memo needs all of it.
		}
		old, err := t.spansNear(p, ranges)
		ranges = nil // If this attempt fails, the next one reads the whole set.
		if err != nil {
			return err
		}
		wanted := edit(old)
		gone, come := difference(old, wanted)
		steps := strides(gone, come, min(maxStride, t.socket.rowsPerTransaction()*2/3))
		for _, s := range steps {
			err := t.commitStride(p, s)
			if errors.Is(err, ErrChanged) && len(s.gone) > 0 {
				// The kernel refuses to replace intervals by one that also covers an expired one. Filling the
				// gaps first sweeps those away, and opens nothing. The next attempt then succeeds.
				gaps, _ := subtract(s.come, s.gone)
				_ = t.commitStride(p, stride{come: gaps})
			}
			if err != nil {
				return err
			}
		}
		if p.set.Role == ASBan {
			t.memo.generation += uint64(len(steps))
			t.memo.spans[p] = wanted
		}
		return nil
	})
}

func (t *Table) commitStride(p *place, s stride) error {
	tx := t.socket.begin()
	for _, span := range s.gone {
		tx.span(p, remove, span)
	}
	for _, span := range s.come {
		tx.span(p, create, span)
	}
	err := tx.commit()
	if err == nil && t.observer != nil && t.places[placeName{p.set, p.family}] == p { // A user's set is not observed.
		t.observer(p.editsOf(s.gone, s.come))
	}
	return err
}

// retry reads and writes again for as long as others get in between, within reason.
func retry(attempt func() error) (err error) {
	for range 20 {
		err = attempt()
		if !errors.Is(err, ErrChanged) {
			break
		}
	}
	return err
}
