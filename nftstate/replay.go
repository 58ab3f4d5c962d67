package nftstate

import (
	"slices"
	"time"
)

// An Edit writes an element over whatever its addresses held, or removes them.
type Edit struct {
	Element
	Removed bool
}

// Observe has f called after each transaction by which t changes elements. f must not keep the slice.
func (t *Table) Observe(f func([]Edit)) { t.observer = f }

func (t *Table) observeBatch(changes []change) {
	t.edits = t.edits[:0]
	for _, c := range changes {
		t.edits = append(t.edits, Edit{c.Element, c.steps&create == 0})
	}
	t.observer(t.edits)
}

// editsOf lists what deleting some spans and then adding others amounts to.
func (p *place) editsOf(gone, come []span) (edits []Edit) {
	for _, e := range p.prefixes(gone) {
		edits = append(edits, Edit{e, true})
	}
	for _, e := range p.prefixes(come) {
		edits = append(edits, Edit{Element: e})
	}
	return edits
}

// removal is the life of a span that stands for a removal.
var removal = life{timeout: -1}

// Replay returns what becomes of elements when edits are made to them, in order. It may change its argument.
func Replay(elements []Element, edits []Edit) []Element {
	latest := map[Key]int{}
	layers := map[placeName][]span{} // the newest first
	for i, edit := range slices.Backward(edits) {
		if !edit.Set.Role.HoldsNetworks() {
			latest[edit.Key] = max(latest[edit.Key], i)
			continue
		}
		s, name := spanOf(edit.Element), placeName{edit.Set, familyOf(edit.Net)}
		if edit.Removed {
			s.life = removal
		}
		layers[name] = append(layers[name], s)
	}
	elements = slices.DeleteFunc(elements, func(e Element) bool {
		if name := (placeName{e.Set, familyOf(e.Net)}); layers[name] != nil {
			layers[name] = append(layers[name], spanOf(e))
			return true
		}
		_, edited := latest[e.Key]
		return edited
	})
	for _, i := range latest {
		if !edits[i].Removed {
			elements = append(elements, edits[i].Element)
		}
	}
	for name, spans := range layers {
		spans = slices.DeleteFunc(overlay(spans), func(s span) bool { return s.life == removal })
		elements = append(elements, (&place{set: name.set}).prefixes(spans)...)
	}
	return elements
}

// Overwrite makes the sets of the IPv4 or the IPv6 table hold just those of the elements that are of its family.
// It writes only the difference, so that what stays blocked is never open.
func (t *Table) Overwrite(ipv6 bool, elements []Element) error {
	f := ip4
	if ipv6 {
		f = ip6
	}
	if err := t.AddSets(setsOf(elements)...); err != nil {
		return err
	}
	sets, err := t.Sets()
	if err != nil {
		return err
	}
	// The whitelist goes first, so that nobody on it is dropped for a moment.
	whitelist := Set{Role: Whitelist}
	for _, set := range append([]Set{whitelist}, slices.DeleteFunc(sets, func(s Set) bool { return s == whitelist })...) {
		var wanted []Element
		for _, e := range elements {
			if e.Set == set && familyOf(e.Net) == f {
				wanted = append(wanted, e)
			}
		}
		if p := t.place(set, f); p.intervals {
			err = t.rewrite(p, func([]span) []span { return union(spansOf(wanted)) })
		} else {
			err = t.overwriteSources(p, wanted)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *Table) overwriteSources(p *place, wanted []Element) error {
	began := time.Now()
	present, err := t.elements(p)
	if err != nil {
		return err
	}
	slices.SortFunc(wanted, compareElements)
	var b Batch
	for _, e := range present {
		if _, stays := slices.BinarySearchFunc(wanted, e, compareElements); !stays {
			b.Discard(e.Key)
		}
	}
	for _, e := range wanted {
		const slack = 100 * time.Millisecond
		i, found := slices.BinarySearchFunc(present, e, compareElements)
		switch aged := (Snapshot{Elements: []Element{e}}).After(time.Since(began)); {
		case len(aged) == 0:
			b.Discard(e.Key)
		case !found || present[i].Comment != e.Comment || present[i].Timeout != e.Timeout || (present[i].Left-e.Left).Abs() > slack:
			b.Put(aged[0])
		}
	}
	return t.Commit(&b)
}
