package nftstate

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Lookup reads single elements, many to a system call. It appends one element to found for each key: the
// zero value if there is none. In a set of networks it finds whatever covers the key's first address.
func (t *Table) Lookup(found []Element, keys ...Key) ([]Element, error) {
	return t.socket.lookup(found, keys, t.placeOf)
}

func (s *socket) lookup(found []Element, keys []Key, placeOf func(Key) *place) ([]Element, error) {
	for keys := range slices.Chunk(keys, maxReplies-1) {
		for i, k := range keys {
			p := placeOf(k)
			msg, list := p.openElements(&s.out, unix.NFT_MSG_GETSETELEM, 0, uint32(i))
			p.encodeRow(&s.out, rowOf(Element{Key: k}))
			s.out.closeElements(msg, list)
		}
		first, answers := len(found), 0
		found = append(found, make([]Element, len(keys))...)
		var refusal error
		err := s.send()
		if err == nil {
			err = s.drain(func(m message) {
				answers++
				if m.kind != unix.NLMSG_ERROR {
					k := keys[m.seq]
					s.generation = m.generation()
					for r := range placeOf(k).rows(m) {
						found[first+int(m.seq)] = Element{k, r.timeout, r.left, r.comment}
					}
				} else if err := m.err(); err != unix.ENOENT { //nolint:errorlint // Bare, and on the ban path.
					refusal = err
				}
			})
		}
		err = cmp.Or(err, refusal)
		if err != nil {
			return nil, fmt.Errorf("read elements: %w", err)
		} else if answers != len(keys) {
			return nil, fmt.Errorf("read elements: %d answers to %d questions", answers, len(keys))
		}
	}
	return found, nil
}

// Elements reads a whole set, in address order. Its cost grows with the square of the set's size.
// A range that is no single prefix comes as several elements.
func (t *Table) Elements(set Set) ([]Element, error) {
	v4, err := t.elements(t.place(set, ip4))
	if err != nil {
		return nil, err
	}
	v6, err := t.elements(t.place(set, ip6))
	return append(v4, v6...), err
}

func (t *Table) elements(p *place) ([]Element, error) {
	if !p.intervals {
		return t.hashElements(p)
	}
	spans, err := t.spans(p)
	return p.prefixes(spans), err
}

// dump passes on each row of a set, and reports whether the dump was steady. The kernel resumes each page by
// counting rows from the start, so a set that changes meanwhile repeats some rows and skips others.
func (t *Table) dump(p *place, each func(row)) (steady bool, err error) {
	before, err := t.generation()
	if err != nil {
		return false, err
	}
	began, pages, soonest := time.Now(), 0, time.Duration(1<<63-1)
	t.socket.out.closeMessage(p.openMessage(&t.socket.out, unix.NFT_MSG_GETSETELEM, unix.NLM_F_DUMP, 0))
	err = t.socket.query(func(m message) {
		pages++
		for r := range p.rows(m) {
			each(r)
			if r.left != 0 {
				soonest = min(soonest, r.left)
			}
		}
	})
	if err != nil {
		return false, fmt.Errorf("read set %s: %w", p, missing(err))
	}
	after, err := t.generation()
	// The last page is an empty one. Expired rows are swept once a second, with no commit to show for it.
	return pages <= 2 || before == after && soonest > time.Since(began)+time.Second, err
}

const maxPasses = 6

// hashElements reads again after a dump that may have skipped elements. Under a flood no dump is steady,
// so it then settles for what several passes saw between them: two, and more while they are seen to skip.
func (t *Table) hashElements(p *place) ([]Element, error) {
	var earlier []Element
	for pass := 1; ; pass++ {
		elements := make([]Element, 0, len(earlier))
		steady, err := t.dump(p, func(r row) { elements = append(elements, p.source(r)) })
		if err != nil {
			return nil, err
		}
		rows := len(elements)
		slices.SortFunc(elements, compareElements)
		elements = slices.CompactFunc(elements, func(a, b Element) bool { return a.Key == b.Key })
		repeats := rows - len(elements)
		if steady && repeats == 0 {
			return elements, nil
		}
		seen := len(elements)
		earlier, err = t.withSkipped(p, elements, earlier)
		if err != nil {
			return nil, err
		}
		resizing, skipping := repeats > rows/100, len(earlier) > seen && pass < 4
		if pass >= 2 && !resizing && !skipping || pass == maxPasses {
			return earlier, nil
		}
	}
}

// withSkipped adds to elements those of an earlier pass that it lacks and the kernel still has.
func (t *Table) withSkipped(p *place, elements, earlier []Element) ([]Element, error) {
	var doubtful []Key
	for _, e := range earlier {
		if _, seen := slices.BinarySearchFunc(elements, e, compareElements); !seen {
			doubtful = append(doubtful, e.Key)
		}
	}
	found, err := t.socket.lookup(nil, doubtful, func(Key) *place { return p })
	elements = append(elements, slices.DeleteFunc(found, func(e Element) bool { return !e.Exists() })...)
	slices.SortFunc(elements, compareElements)
	return elements, err
}

func compareElements(a, b Element) int {
	if c := a.Net.Addr().Compare(b.Net.Addr()); c != 0 {
		return c
	}
	return cmp.Or(cmp.Compare(a.Port.Number, b.Port.Number), cmp.Compare(a.Port.Protocol, b.Port.Protocol),
		cmp.Compare(a.Account, b.Account))
}

// A memo is what the asban sets held at one generation. They are large and nothing in them expires,
// so it spares slow dumps until someone else commits.
type memo struct {
	generation uint64
	spans      map[*place][]span
}

// spans returns the content of an interval set. Do not change it.
func (t *Table) spans(p *place) ([]span, error) {
	if p.set.Role != ASBan {
		return t.dumpSpans(p)
	}
	now, err := t.generation()
	if err != nil {
		return nil, err
	} else if now != t.memo.generation || t.memo.spans == nil {
		t.memo = memo{now, map[*place][]span{}}
	}
	spans, known := t.memo.spans[p]
	if !known {
		spans, err = t.dumpSpans(p)
		if err == nil {
			t.memo.spans[p] = spans
		}
	}
	return spans, err
}

func (t *Table) dumpSpans(p *place) ([]span, error) {
	blocks, err := t.dumpBlocks(p)
	return slices.Concat(blocks...), err
}

// dumpUnordered is dumpSpans for rows that come in any order, which takes more memory.
func (t *Table) dumpUnordered(p *place) ([]span, error) {
	var earlier []span
	for range maxPasses {
		var rows []row
		steady, err := t.dump(p, func(r row) { rows = append(rows, r) })
		if err != nil {
			return nil, err
		}
		spans, unended := pairRows(rows)
		if steady && len(unended) > 0 {
			_ = t.giveEnds(p, unended) // The next pass shows whether it has worked.
		}
		if len(unended) == 0 && (steady || slices.EqualFunc(spans, earlier, span.sameRange)) {
			return spans, nil
		}
		earlier = spans
	}
	return nil, fmt.Errorf("read set %s: %w", p, ErrChanged)
}

// giveEnds mends a set in which nft has added a network around one that ends at the same address. The kernel takes
// the two ends for one, and then has an interval that cannot be deleted.
func (t *Table) giveEnds(p *place, unended []span) error {
	tx := t.socket.begin()
	for _, st := range []step{ensure, remove, create} {
		for _, s := range unended {
			tx.span(p, st, s)
		}
	}
	return tx.commit()
}
