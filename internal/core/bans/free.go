package bans

import (
	"net/netip"
	"slices"

	"autoban/nftstate"
)

// Free takes the sources in nets off watch, off parole and out of jail, and returns what it took out.
// What a person has put there stays.
func Free(table *nftstate.Table, nets []netip.Prefix) (freed []nftstate.Element, err error) {
	sets, err := table.Sets()
	if err != nil {
		return nil, err
	}
	for _, set := range sets {
		if set.Role != nftstate.Watch && set.Role != nftstate.Jail && set.Role != nftstate.Parole {
			continue
		}
		elements, err := sourcesIn(table, set, nets)
		if err != nil {
			return freed, err
		}
		for chunk := range slices.Chunk(slices.DeleteFunc(elements, byHand), 100) {
			var batch nftstate.Batch
			for _, e := range chunk {
				batch.Discard(e.Key)
			}
			if err := table.Commit(&batch); err != nil {
				return freed, err
			}
			freed = append(freed, chunk...)
		}
	}
	return freed, nil
}

// byHand knows an element that nft added by its having neither a comment nor a timeout.
// One with only a timeout may be a sentence of AutoBan's.
func byHand(e nftstate.Element) bool {
	return e.Note().Source == nftstate.ByHand || e.Set.Role == nftstate.Jail && e.Comment == "" && e.Timeout == 0
}

// sourcesIn returns the elements of a set that are single sources and overlap nets. It dumps the set only if it must.
func sourcesIn(table *nftstate.Table, set nftstate.Set, nets []netip.Prefix) (elements []nftstate.Element, err error) {
	wide := func(net netip.Prefix) bool { return net.Bits() < table.Source(nftstate.Set{}, net.Addr()).Bits() }
	if set.PerPort() || len(nets) > 100 || slices.ContainsFunc(nets, wide) {
		elements, err = table.Elements(set)
	} else {
		var keys []nftstate.Key
		for _, net := range nets {
			if key := (nftstate.Key{Set: set, Net: table.Source(set, net.Addr())}); !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
		elements, err = table.Lookup(nil, keys...)
	}
	return slices.DeleteFunc(elements, func(e nftstate.Element) bool {
		return !e.Exists() || wide(e.Net) || !slices.ContainsFunc(nets, e.Net.Overlaps)
	}), err
}
