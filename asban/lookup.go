package asban

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/base/geo"
)

const (
	refreshAfter = duration.Day
	// keepLastFor is how long an AS keeps its last prefixes when RIPEstat lists none, as it also does in an outage.
	keepLastFor = 3 * duration.Day
)

// An origin is where the prefixes of one kind of group come from.
type origin struct {
	files   []geo.File // none for RIPEstat
	version string     // changes with the origin, and holds no secret
}

func errNoFile(k kind) error {
	return fmt.Errorf("set mmdb to a file that has %s, such as one from GeoLite2, DB-IP or IPinfo", k)
}

func (b *Blocker) originOf(k kind) (o origin, err error) {
	if k == byCountry || b.config.PrefixURL == "" {
		o.files, err = b.filesWith(k)
	}
	version := b.config.PrefixURL
	switch {
	case err != nil:
	case len(o.files) > 0:
		version, err = versionOf(o.files)
	case k == byCountry:
		err = errNoFile(k)
	}
	o.version = fmt.Sprintf("%.8x", sha256.Sum256([]byte(version)))
	return o, err
}

// A lookup finds the address space of groups, each at most once.
type lookup struct {
	*Blocker
	offline     bool            // take the cache however old it is
	spaces      map[Group]space // has no entry for a group whose prefixes are unknown
	failures    map[Group]error // if a failed group is in spaces too, its prefixes there are outdated
	unavailable error           // why RIPEstat is not asked any more
}

func (b *Blocker) lookup() *lookup {
	return &lookup{Blocker: b, spaces: map[Group]space{}, failures: map[Group]error{}}
}

// find takes many groups at once, since one walk through an mmdb file serves them all.
func (l *lookup) find(ctx context.Context, groups ...Group) {
	var wanted [bySize][]Group
	for _, g := range groups {
		if _, known := l.spaces[g]; known || l.failures[g] != nil {
			continue
		} else if k := g.kind(); k == bySize {
			l.spaces[g] = spaceOf(g.net)
		} else if !slices.Contains(wanted[k], g) {
			wanted[k] = append(wanted[k], g)
		}
	}
	for k, groups := range wanted {
		if len(groups) > 0 {
			l.findKind(ctx, kind(k), groups)
		}
	}
}

func (l *lookup) findKind(ctx context.Context, k kind, groups []Group) {
	o, err := l.originOf(k)
	ages := map[Group]time.Duration{}
	groups = slices.DeleteFunc(groups, func(g Group) bool {
		c, ok := l.store.cached(g)
		if ok {
			l.spaces[g], ages[g] = c.space, c.age
		}
		return ok && (l.offline || err == nil && c.version == o.version && c.age < refreshAfter)
	})
	var walked map[Group][]netip.Prefix
	if err == nil && len(o.files) > 0 && len(groups) > 0 {
		walked, err = walk(o.files, k, groups)
	}
	for _, g := range groups {
		nets, err := walked[g], err
		if err == nil && len(o.files) == 0 {
			nets, err = l.ask(ctx, g)
			if err == nil && len(nets) == 0 && !l.spaces[g].empty() && ages[g] < keepLastFor {
				err = fmt.Errorf("RIPEstat suddenly lists none: keeping the last list for up to %s", duration.Format(keepLastFor))
			}
		}
		if err != nil {
			l.failures[g] = fmt.Errorf("prefixes of %s: %w", g, err)
			continue
		}
		nets = l.dropUnblockable(g, nets)
		l.spaces[g] = spaceOf(nets...)
		if err := l.store.cache(ctx, g, o.version, nets); err != nil {
			l.config.Log.Warn("cannot cache prefixes", "group", g, "error", err)
		}
	}
}

func (l *lookup) ask(ctx context.Context, g Group) (nets []netip.Prefix, err error) {
	if l.unavailable == nil {
		nets, err = l.ripe.announced(ctx, g.asn)
		if errors.Is(err, errRIPEUnavailable) {
			l.unavailable = err
		}
	}
	return nets, cmp.Or(err, l.unavailable)
}

// dropUnblockable drops the prefixes that no group can rightly have.
func (l *lookup) dropUnblockable(g Group, nets []netip.Prefix) []netip.Prefix {
	var refused []netip.Prefix
	nets = slices.DeleteFunc(nets, func(net netip.Prefix) bool {
		ok := blockable(net)
		if !ok {
			refused = append(refused, net)
		}
		return !ok
	})
	if len(refused) > 0 {
		l.config.Log.Warn("refusing prefixes that are too wide or not public",
			"group", g, "count", len(refused), "first", fmt.Sprint(refused[:min(len(refused), 5)]))
	}
	return nets
}
