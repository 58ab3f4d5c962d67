package asban

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"autoban/nftstate"
)

// Add blocks groups until they are deleted. If one of them cannot be blocked, nothing changes.
// Nor does it if one would cut off login, the address of whoever asks, which may be the zero Addr.
func (b *Blocker) Add(ctx context.Context, login netip.Addr, groups ...Group) (*Report, error) {
	return b.byHand(ctx, func(r *round, manual []Group) (_ []Group, err error) {
		r.own, err = ownAddrs()
		if err != nil {
			return nil, err
		}
		whitelist, err := b.read(nftstate.Whitelist)
		if err != nil {
			return nil, err
		}
		r.find(ctx, groups...)
		for _, g := range groups {
			switch s, known := r.spaces[g]; {
			case r.whySpared(g) != "":
				return nil, fmt.Errorf("cannot block %s: %s", g, r.whySpared(g))
			case !known:
				return nil, r.failures[g]
			case s.empty():
				return nil, fmt.Errorf("cannot block %s: it has no prefixes", g)
			case s.set.Contains(login) && !whitelist.set.Contains(login):
				return nil, fmt.Errorf("your SSH login comes from %s, and blocking %s would cut it off: add --force if you mean it", login, g)
			case !slices.Contains(manual, g):
				manual = append(manual, g)
			}
		}
		return manual, nil
	})
}

// Delete unblocks groups, as far as no other group covers them. One that is still over the limit comes
// back with the next Sync. No groups stands for all.
func (b *Blocker) Delete(ctx context.Context, groups ...Group) (*Report, error) {
	return b.byHand(ctx, func(r *round, manual []Group) ([]Group, error) {
		known := slices.Clone(manual)
		for _, was := range b.store.blocked() {
			known = append(known, was.Group)
		}
		r.offline = true
		if len(groups) == 0 {
			r.released, r.blockOnly = known, false
			return nil, nil
		}
		// A group that is not blocked has nothing to take away.
		r.released = slices.DeleteFunc(slices.Clone(groups), func(g Group) bool { return !slices.Contains(known, g) })
		r.find(ctx, r.released...)
		for _, g := range r.released {
			r.err = errors.Join(r.err, r.failures[g])
		}
		return slices.DeleteFunc(manual, func(g Group) bool { return slices.Contains(groups, g) }), nil
	})
}

// byHand edits the list of groups blocked by hand, and runs a round that needs no new count.
func (b *Blocker) byHand(ctx context.Context, edit func(*round, []Group) ([]Group, error)) (*Report, error) {
	defer b.store.lock(ctx)()
	old, err := b.store.manual()
	err = errors.Join(err, ctx.Err())
	if err != nil {
		return nil, err
	}
	r := b.newRound()
	r.blockOnly = true
	manual, err := edit(r, slices.Clone(old))
	if err != nil {
		return nil, err
	}
	r.offline = true
	if err := r.decide(ctx, manual); err != nil {
		return nil, err
	}
	if !slices.Equal(manual, old) {
		if err := b.store.setManual(manual); err != nil {
			return nil, err
		}
	}
	if err := r.apply(ctx); err != nil {
		return nil, err
	}
	return r.report(), errors.Join(r.err, b.Mirror())
}
