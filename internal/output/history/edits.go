package history

import (
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"

	"autoban/nftstate"
)

// maxKinds bounds the records of one change, such as an import in which each entry has its own time left.
const maxKinds = 20

// OfEdits returns one record for all that was deleted, and one for each set, term and note that was added.
func OfEdits(edits []nftstate.Edit, by Author, now time.Time) (records []Record) {
	deleted := Record{Time: now, Action: Deleted, Author: by}
	named := map[netip.Prefix]bool{}
	bySet := map[nftstate.Set][]nftstate.Edit{}
	var sets []nftstate.Set
	for _, e := range edits {
		if e.Note().Source == nftstate.ByConfig {
			continue
		} else if bySet[e.Set] == nil {
			sets = append(sets, e.Set)
		}
		bySet[e.Set] = append(bySet[e.Set], e)
	}
	for _, set := range sets {
		gone, come := netEffect(bySet[set])
		if len(gone) > 0 {
			deleted.Sets = append(deleted.Sets, set.String())
		}
		for _, net := range gone {
			if !named[net] {
				named[net], deleted.Nets = true, append(deleted.Nets, net)
			}
		}
		records = append(records, additions(come, by, now)...)
	}
	if len(deleted.Nets) > 0 {
		records = slices.Insert(records, 0, deleted)
	}
	return records
}

// additions returns the records for the new elements of one set.
func additions(elements []nftstate.Element, by Author, now time.Time) (records []Record) {
	for _, e := range elements {
		note, port := e.Note().Text, e.Port.String()
		i := slices.IndexFunc(records, func(r Record) bool { return r.Term == e.Timeout && r.Note == note && r.Port == port })
		if i < 0 && len(records) < maxKinds {
			i = len(records)
			records = append(records, Record{
				Time: now, Action: Added, Sets: []string{e.Set.String()}, Port: port, Term: e.Timeout, Author: by, Note: note,
			})
		}
		if i < 0 {
			records[maxKinds-1].More++
		} else {
			records[i].Nets = append(records[i].Nets, e.Net)
		}
	}
	return records
}

// netEffect returns what a person meant by the edits to one set. To cut a hole in a network, the kernel is told to
// delete all of it and to add the rest again, and that rest is no new ban.
func netEffect(edits []nftstate.Edit) (gone []netip.Prefix, come []nftstate.Element) {
	type life struct {
		comment string
		timeout time.Duration
	}
	var removed, added netipx.IPSetBuilder
	old, pending := map[life]time.Duration{}, map[nftstate.Key]int{}
	for _, e := range edits {
		switch i, undone := pending[e.Key]; {
		case !e.Removed:
			pending[e.Key], come = len(come), append(come, e.Element)
		case undone:
			come[i] = nftstate.Element{}
			delete(pending, e.Key)
		default:
			l := life{e.Comment, e.Timeout}
			old[l], gone = max(old[l], e.Left), append(gone, e.Net)
			removed.AddPrefix(e.Net)
		}
	}
	come = slices.DeleteFunc(come, func(e nftstate.Element) bool { return !e.Exists() })
	if len(gone) == 0 || len(come) == 0 {
		return gone, come
	}
	for _, e := range come {
		added.AddPrefix(e.Net)
	}
	// A builder fails only on an invalid prefix.
	before, _ := removed.IPSet()
	after, _ := added.IPSet()
	removed.RemoveSet(after)
	holes, _ := removed.IPSet()
	gone = holes.Prefixes()
	return gone, slices.DeleteFunc(come, func(e nftstate.Element) bool {
		left, existed := old[life{e.Comment, e.Timeout}]
		renewed := len(gone) == 0 && e.Left > left && e.Age() < time.Second // A rest has no more time left than before.
		return existed && before.ContainsPrefix(e.Net) && !renewed
	})
}
