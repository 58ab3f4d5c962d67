package asban

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"autoban/internal/base/geo"
	"autoban/internal/base/reserved"
	"autoban/nftstate"
)

// count returns the number of distinct sources in each group. With an error, it may still return some.
func (b *Blocker) count(ctx context.Context) (map[Group]int, error) {
	if b.config.Count == nil {
		sources, err := b.sources(ctx)
		counts, groupErr := b.group(sources)
		return counts, errors.Join(err, groupErr)
	}
	byKey, err := b.config.Count(ctx)
	if err != nil {
		return nil, err
	}
	var sources []netip.Addr
	var odd []string
	named := map[Group]int{}
	for key, n := range byKey {
		switch g, err := parseKey(key); {
		case err == nil && g.kind() == bySize:
			sources = append(sources, g.net.Addr())
		case err == nil && g.kind() == b.config.Grouping.kind:
			named[g] = max(named[g], n) // "4134" and "AS4134" may count the same sources.
		default:
			odd = append(odd, key)
		}
	}
	if len(odd) > 0 && len(odd) == len(byKey) {
		return nil, fmt.Errorf("values such as %.60q do not fit group = %s: correct aggregate or group", slices.Min(odd), b.config.Grouping)
	} else if len(odd) > 0 {
		b.config.Log.Debug("passing over values that name no group", "count", len(odd), "example", fmt.Sprintf("%.60s", odd[0]))
	}
	counts, err := b.group(sources)
	maps.Copy(counts, named)
	return counts, err
}

// parseKey also takes a number from a floating-point field, and "AS4134 Chinanet".
func parseKey(key string) (Group, error) {
	if g, err := ParseGroup(strings.TrimSpace(key)); err == nil {
		return g, nil
	}
	number, _, _ := strings.Cut(key, " ")
	if g, err := ParseGroup(strings.TrimSuffix(number, ".0")); err == nil && g.kind() == byAS {
		return g, nil
	}
	return Group{}, errors.ErrUnsupported
}

// sources returns those that are watched, jailed or on parole, here and in the fleet.
func (b *Blocker) sources(ctx context.Context) (addrs []netip.Addr, err error) {
	offenders, err := b.inRoles(nftstate.Watch, nftstate.Jail, nftstate.Parole)
	if err != nil {
		return nil, err
	}
	for _, e := range offenders {
		addrs = append(addrs, e.Net.Addr())
	}
	if b.config.Fleet == nil {
		return addrs, nil
	}
	nets, err := b.config.Fleet(ctx)
	if err != nil {
		return addrs, fmt.Errorf("read the fleet's sources: %w", err)
	}
	for _, net := range nets {
		addrs = append(addrs, net.Addr())
	}
	return addrs, nil
}

// group counts sources by their group. All addresses of one IPv6 source count once, and the whitelist's not at all.
func (b *Blocker) group(addrs []netip.Addr) (map[Group]int, error) {
	counts := map[Group]int{}
	whitelist, err := b.read(nftstate.Whitelist)
	if err != nil {
		return counts, err
	}
	addrs = slices.DeleteFunc(addrs, whitelist.set.Contains)
	for i, addr := range addrs {
		addrs[i] = b.table.Source(nftstate.Set{Role: nftstate.Jail}, addr).Addr()
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	addrs = slices.Compact(addrs)

	by := b.config.Grouping
	if by.kind == bySize || len(addrs) == 0 {
		for _, addr := range addrs {
			bits := by.bits4
			if addr.Is6() {
				bits = by.bits6
			}
			if reserved.ClientBits(addr) != 0 {
				continue // Its IPv6 neighbours are strangers from all over the IPv4 internet.
			}
			counts[Group{net: netip.PrefixFrom(addr, bits).Masked()}]++
		}
		return counts, nil
	}
	files, err := b.filesWith(by.kind)
	if err == nil && len(files) == 0 {
		err = errNoFile(by.kind)
	}
	if err != nil {
		return counts, err
	}
	places, err := geo.Locate(files, addrs)
	for _, place := range places {
		counts[by.kind.groupAt(place)]++
	}
	delete(counts, Group{})
	return counts, err
}

// overLimit returns the groups with too many sources, those with the most first.
func (b *Blocker) overLimit(counts map[Group]int) (groups []Group) {
	for g, n := range counts {
		if n > b.config.Limit {
			groups = append(groups, g)
		}
	}
	slices.SortFunc(groups, func(x, y Group) int {
		return cmp.Or(counts[y]-counts[x], cmp.Compare(x.asn, y.asn), cmp.Compare(x.country, y.country), x.net.Compare(y.net))
	})
	return groups
}
