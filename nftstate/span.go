package nftstate

import (
	"cmp"
	"container/heap"
	"net/netip"
	"slices"

	"go4.org/netipx"
)

// A span is one interval of a set. Lists of spans are of one family, sorted and free of overlaps,
// unless a function says otherwise.
type span struct {
	first, last netip.Addr
	life
}

func spanOf(e Element) span {
	r := netipx.RangeOfPrefix(e.Net.Masked())
	return span{r.From(), r.To(), lifeOf(e)}
}

func wholeFamily(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, 0) }

func (s span) sameRange(other span) bool { return s.first == other.first && s.last == other.last }

func (p *place) prefixes(spans []span) []Element {
	elements := make([]Element, 0, len(spans))
	var nets []netip.Prefix
	for _, s := range spans {
		nets = netipx.IPRangeFrom(s.first, s.last).AppendPrefixes(nets[:0])
		for _, net := range nets {
			elements = append(elements, p.element(row{addr: net.Addr(), life: s.life}, net.Bits()))
		}
	}
	return elements
}

// pairRows joins each start to its end, or else to the next start. An end without a start is
// normal: nft writes one at the lowest address, and an expired interval leaves one for a while.
func pairRows(rows []row) (spans, unended []span) {
	slices.SortFunc(rows, func(a, b row) int {
		if c := a.addr.Compare(b.addr); c != 0 || a.end == b.end {
			return c
		} else if a.end {
			return -1
		}
		return 1
	})
	for i, r := range rows {
		switch {
		case r.end:
		case i == len(rows)-1:
			spans = append(spans, span{r.addr, netipx.PrefixLastIP(wholeFamily(r.addr)), r.life})
		case rows[i+1].end:
			spans = append(spans, span{r.addr, rows[i+1].addr.Prev(), r.life})
		default:
			unended = append(unended, span{r.addr, rows[i+1].addr.Prev(), r.life})
		}
	}
	return spans, unended
}

// union merges spans that may overlap. Where they do, the one that lasts longer wins, and else the one that
// starts sooner and ends later: a network absorbs what it covers. Of equal ones, the first wins.
func union(spans []span) []span {
	slices.SortStableFunc(spans, func(a, b span) int {
		return cmp.Or(compareEnds(b.life, a.life), a.first.Compare(b.first), b.last.Compare(a.last))
	})
	return overlay(spans)
}

// compareEnds orders lives by when they end. A time left of 0, for ever, wraps round to the largest.
func compareEnds(a, b life) int { return cmp.Compare(uint64(a.left-1), uint64(b.left-1)) }

// overlay gives each address to the first of the layers that has it. Layers may come in any address order.
func overlay(layers []span) (spans []span) {
	spans = slices.Grow(spans, len(layers))
	waiting := make([]int, len(layers))
	for i := range waiting {
		waiting[i] = i
	}
	slices.SortFunc(waiting, func(a, b int) int { return layers[a].first.Compare(layers[b].first) })

	var open layerHeap
	var at netip.Addr
	for previous := -1; len(waiting) > 0 || len(open) > 0; {
		if len(open) == 0 {
			at = layers[waiting[0]].first
		}
		for ; len(waiting) > 0 && layers[waiting[0]].first == at; waiting = waiting[1:] {
			heap.Push(&open, waiting[0])
		}
		piece := layers[open[0]]
		piece.first = at
		if len(waiting) > 0 && !piece.last.Less(layers[waiting[0]].first) {
			piece.last = layers[waiting[0]].first.Prev()
		}
		if open[0] == previous {
			spans[len(spans)-1].last = piece.last
		} else {
			spans, previous = append(spans, piece), open[0]
		}
		for len(open) > 0 && !piece.last.Less(layers[open[0]].last) {
			heap.Pop(&open)
		}
		at = piece.last.Next()
	}
	return spans
}

// A layerHeap holds indexes of layers, the lowest on top.
type layerHeap []int

func (h layerHeap) Len() int           { return len(h) }
func (h layerHeap) Less(i, j int) bool { return h[i] < h[j] }
func (h layerHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *layerHeap) Push(x any)        { *h = append(*h, x.(int)) }
func (h *layerHeap) Pop() any          { *h = (*h)[:len(*h)-1]; return nil }

// subtract cuts holes out of spans, and returns what is left and what was cut.
func subtract(spans, holes []span) (kept, cut []span) {
	for _, s := range spans {
		for len(holes) > 0 && holes[0].last.Less(s.first) {
			holes = holes[1:]
		}
		whollyCut := false
		for _, hole := range holes {
			if s.last.Less(hole.first) {
				break
			}
			if s.first.Less(hole.first) {
				kept = append(kept, span{s.first, hole.first.Prev(), s.life})
				s.first = hole.first
			}
			whollyCut = !hole.last.Less(s.last)
			if whollyCut {
				cut = append(cut, s)
				break
			}
			cut = append(cut, span{s.first, hole.last, s.life})
			s.first = hole.last.Next()
		}
		if !whollyCut {
			kept = append(kept, s)
		}
	}
	return kept, cut
}

// difference returns the spans that only old has, and those that only wanted has.
func difference(old, wanted []span) (gone, come []span) {
	if len(old) == 0 {
		return nil, wanted
	}
	for len(old) > 0 && len(wanted) > 0 {
		switch {
		case old[0] == wanted[0]:
			old, wanted = old[1:], wanted[1:]
		case old[0].first.Less(wanted[0].first):
			gone, old = append(gone, old[0]), old[1:]
		default:
			come, wanted = append(come, wanted[0]), wanted[1:]
		}
	}
	return append(gone, old...), append(come, wanted...)
}

// A stride is a change to a set: spans to delete, then spans to add.
type stride struct{ gone, come []span }

// strides cuts a change into ones of about limit spans each. After each, the set is the new one up to some
// address and the old one above it, so an address that is in both is never out in between.
func strides(gone, come []span, limit int) (all []stride) {
	for len(gone) > limit || len(come) > limit {
		var edge netip.Addr
		for _, spans := range [][]span{gone, come} {
			if len(spans) > limit && (!edge.IsValid() || spans[limit-1].last.Less(edge)) {
				edge = spans[limit-1].last
			}
		}
		var s stride
		s.gone, gone = splitAt(gone, edge)
		s.come, come = splitAt(come, edge)
		if n := len(s.gone) - 1; n >= 0 && edge.Less(s.gone[n].last) {
			rest := span{edge.Next(), s.gone[n].last, s.gone[n].life}
			s.come, gone = append(s.come, rest), slices.Insert(gone, 0, rest)
		} else if n := len(s.come) - 1; n >= 0 && edge.Less(s.come[n].last) {
			come = slices.Insert(come, 0, s.come[n])
			s.come[n].last = edge
			gone = slices.Insert(gone, 0, s.come[n])
		}
		all = append(all, s)
	}
	if len(gone)+len(come) > 0 {
		all = append(all, stride{gone, come})
	}
	return all
}

// splitAt returns a copy of the spans that start at or below edge, and the others.
func splitAt(spans []span, edge netip.Addr) (below, above []span) {
	n := 0
	for n < len(spans) && !edge.Less(spans[n].first) {
		n++
	}
	return slices.Clone(spans[:n]), spans[n:]
}
