package asban

import (
	"context"
	"net/netip"
)

// Prefixes returns the networks of those groups that can be looked up. It blocks nothing.
func (b *Blocker) Prefixes(ctx context.Context, groups ...Group) (nets []netip.Prefix) {
	defer b.store.lock(ctx)()
	l := b.lookup()
	l.find(ctx, groups...)
	for _, g := range groups {
		if s, known := l.spaces[g]; known && !s.empty() {
			nets = append(nets, s.set.Prefixes()...)
		}
	}
	return nets
}
