package asban

import (
	"net/netip"
	"slices"

	"go4.org/netipx"

	"autoban/internal/base/geo"
	"autoban/internal/base/reserved"
)

// The widest entries of a file that are believed. Its writer merges neighbours, so they are wider than any route.
const (
	widestEntry4 = 4
	widestEntry6 = 8
)

// filesWith returns the files that have groups of a kind. Some vendors ship IPv4 and IPv6 apart.
func (b *Blocker) filesWith(k kind) (files []geo.File, err error) {
	for _, file := range b.mmdb {
		sample, err := file.Sample()
		if err != nil {
			return nil, err
		}
		if k.groupAt(sample) != (Group{}) {
			files = append(files, file)
		}
	}
	return files, nil
}

// versionOf differs from release 1's even for one file, since the lists that it cached lack the wide entries.
func versionOf(files []geo.File) (versions string, err error) {
	for _, file := range files {
		version, err := file.Version()
		if err != nil {
			return "", err
		}
		versions += version + "\n"
	}
	return versions, nil
}

// walk returns the prefixes of groups. As in geo.Locate, an address belongs where the first file that knows it says.
func walk(files []geo.File, k kind, groups []Group) (map[Group][]netip.Prefix, error) {
	nets := map[Group][]netip.Prefix{}
	var known []netipx.IPRange
	for i, file := range files {
		earlier := spaceOfRanges(known)
		found := map[Group][]netip.Prefix{}
		for _, g := range groups {
			found[g] = nil
		}
		err := file.Walk(func(net netip.Prefix, place geo.Place) bool {
			g := k.groupAt(place)
			if list, wanted := found[g]; wanted {
				found[g] = append(list, net)
			}
			if g != (Group{}) && i < len(files)-1 {
				known = extend(known, netipx.RangeOfPrefix(net))
			}
			return true
		})
		if err != nil {
			return nil, err
		}
		for g, entries := range found {
			nets[g] = append(nets[g], prefixesOf(entries, earlier)...)
		}
	}
	return nets, nil
}

// extend joins a range to the last one where they touch, which keeps a file's million entries out of memory.
func extend(ranges []netipx.IPRange, r netipx.IPRange) []netipx.IPRange {
	if last := len(ranges) - 1; last >= 0 && ranges[last].To().Next() == r.From() {
		ranges[last] = netipx.IPRangeFrom(ranges[last].From(), r.To())
		return ranges
	}
	return append(ranges, r)
}

// prefixesOf cuts entries into blockable prefixes, without what is taken or reserved.
// An entry that is too wide to believe stays whole, so that it is refused with a warning.
func prefixesOf(entries []netip.Prefix, taken space) (nets []netip.Prefix) {
	var believed []netip.Prefix
	for _, net := range entries {
		if widerThan(net, widestEntry4, widestEntry6) {
			nets = append(nets, net)
		} else {
			believed = append(believed, net)
		}
	}
	rest := spaceOf(believed...).without(taken).without(spaceOf(reserved.All...))
	for _, net := range rest.set.Prefixes() {
		nets = append(nets, split(net)...)
	}
	return nets
}

// split halves a prefix until no part is too wide to block.
func split(net netip.Prefix) []netip.Prefix {
	if !widerThan(net, widest4, widest6) {
		return []netip.Prefix{net}
	}
	low := netip.PrefixFrom(net.Addr(), net.Bits()+1)
	high := netip.PrefixFrom(netipx.PrefixLastIP(net), net.Bits()+1).Masked()
	return slices.Concat(split(low), split(high))
}
