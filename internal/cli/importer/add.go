package importer

import (
	"slices"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/nftstate"
)

// SkipRedundant skips the bans of whitelisted addresses, and what would shorten an entry that is there already,
// in the kernel or in the batch itself. Thus a file can be imported twice.
func (b *Batch) SkipRedundant(table *nftstate.Table) error {
	whitelist, err := table.Elements(nftstate.Set{Role: nftstate.Whitelist})
	if err != nil {
		return err
	}
	keys := make([]nftstate.Key, len(b.Elements))
	for i, e := range b.Elements {
		keys[i] = e.Key
	}
	live, err := table.Lookup(nil, keys...)
	if err != nil {
		return err
	}
	var kept []nftstate.Element
	taken := map[nftstate.Key]int{}
	for i, e := range b.Elements {
		skip := func(why string) { b.Skipped = append(b.Skipped, Skipped{addrlist.Format(e.Net), why}) }
		covers := func(w nftstate.Element) bool { return w.Net.Bits() <= e.Net.Bits() && w.Net.Contains(e.Net.Addr()) }
		// A lookup in a set of networks tells only of the first address.
		exact := !e.Set.Role.HoldsNetworks() || e.Net.IsSingleIP()
		switch first, repeated := taken[e.Key]; {
		case (e.Set.Role == nftstate.Jail || e.Set.Role == nftstate.Blacklist) && slices.ContainsFunc(whitelist, covers):
			skip("it is whitelisted")
		case exact && live[i].Exists() && !outlasts(e, live[i]):
			skip("it is in " + e.Set.String() + " already")
		case repeated:
			skip("it is named twice, and the longer time counts")
			if outlasts(e, kept[first]) {
				kept[first] = e
			}
		default:
			taken[e.Key] = len(kept)
			kept = append(kept, e)
		}
	}
	b.Elements = kept
	return nil
}

func outlasts(a, b nftstate.Element) bool {
	const slack = 10 * time.Second // The two were not measured at the same time.
	return b.Timeout != 0 && (a.Timeout == 0 || a.Left > b.Left+slack)
}
