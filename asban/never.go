package asban

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"autoban/internal/base/geo"
	"autoban/internal/base/health"
)

// never returns the addresses that must stay open. It accepts outdated prefixes, but fails if a group has none.
func (r *round) never(ctx context.Context) (space, error) {
	if len(r.entries) == 0 && len(r.before) == 0 && r.err == nil {
		return space{}, nil // Nothing is to be blocked, so RIPEstat need not be asked.
	} else if r.gapsErr != nil && !r.offline {
		return space{}, fmt.Errorf("changing nothing, since never cannot be honoured: %w", r.gapsErr)
	}
	r.find(ctx, r.config.Never...)
	var spaces []space
	if r.config.Spared != nil {
		spaces = append(spaces, spaceOf(r.config.Spared()...))
	}
	var gaps error
	for _, gap := range r.gaps {
		gaps = cmp.Or(gaps, error(gap))
		r.config.Log.Warn(gap.Error())
		spaces = append(spaces, spaceOf(gap.family()))
	}
	health.New(r.config.Log, "never").Set(health.Logged(gaps, "Do that, or take those groups out of never."))
	for _, g := range r.config.Never {
		s, known := r.spaces[g]
		if !known {
			return space{}, fmt.Errorf("changing nothing, since never cannot be honoured: %w", r.failures[g])
		}
		spaces = append(spaces, s)
		r.err = errors.Join(r.err, r.failures[g])
	}
	return union(spaces...), nil
}

// neverOf returns the groups of one kind that are in never.
func (b *Blocker) neverOf(k kind) []Group {
	return slices.DeleteFunc(slices.Clone(b.config.Never), func(g Group) bool { return g.kind() != k })
}

// A gap is an IP version that the files lack for a kind of group in never. Any address of it may be in such a group.
type gap struct {
	kind    kind
	version int
}

func (g gap) Error() string {
	return fmt.Sprintf("no mmdb file has %s for IPv%d, which never needs, so no IPv%[2]d network is blocked: add such a file to mmdb", g.kind, g.version)
}

func (g gap) family() netip.Prefix {
	if g.version == 4 {
		return netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	}
	return netip.PrefixFrom(netip.IPv6Unspecified(), 0)
}

func (b *Blocker) findGaps() (gaps []gap, err error) {
	for _, k := range []kind{byAS, byCountry} {
		if len(b.neverOf(k)) == 0 {
			continue
		}
		o, err := b.originOf(k)
		if err != nil {
			return nil, err
		} else if len(o.files) == 0 { // RIPEstat knows both versions.
			continue
		}
		for _, version := range []int{4, 6} {
			if covered, err := anyCovers(o.files, version); err != nil {
				return nil, err
			} else if !covered {
				gaps = append(gaps, gap{k, version})
			}
		}
	}
	return gaps, nil
}

func anyCovers(files []geo.File, version int) (bool, error) {
	for _, file := range files {
		if covers, err := file.Covers(version); covers || err != nil {
			return covers, err
		}
	}
	return false, nil
}

// checkNever returns an error if the files cannot tell which addresses never spares.
func (b *Blocker) checkNever() error {
	gaps, err := b.findGaps()
	if len(gaps) > 0 {
		return gaps[0]
	}
	countries := b.neverOf(byCountry)
	if err != nil || len(countries) == 0 {
		return err
	}
	files, err := b.filesWith(byCountry)
	if err != nil {
		return err
	}
	nets, err := walk(files, byCountry, countries)
	if i := slices.IndexFunc(countries, func(g Group) bool { return len(nets[g]) == 0 }); err == nil && i >= 0 {
		return fmt.Errorf("never lists %s, which no mmdb file has: write the country's ISO 3166 code, such as GB", countries[i])
	}
	return err
}
