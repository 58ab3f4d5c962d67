package fleet

import (
	"context"
	"net/netip"
	"slices"
	"strings"

	"autoban/internal/core/bans"
	"autoban/nftstate"
)

// An Edit is an add or a del for every enforcing node.
type Edit struct {
	bans.Request // whose sets of origin have been resolved into Nets
	Adds         bool
	// Guard may refuse the elements that an add would come to here.
	Guard func([]nftstate.Element) error
}

// Send gives the order. It returns the nodes that enforce: those that are not up obey when they return.
func (e Edit) Send(ctx context.Context, conf *Settings) (enforcing []Member, err error) {
	for _, net := range e.Nets {
		if err := checkWidth(net); err != nil {
			return nil, bans.Mistakef("%w", err)
		}
	}
	if len(e.Nets) > maxOrderedNets/2 {
		return nil, bans.Mistakef("a fleet takes up to %d networks at once", maxOrderedNets/2)
	}
	var refusal error
	err = withClient(ctx, conf.Redis, func(c *client) error {
		members, err := c.members(ctx, nil)
		if err != nil {
			return err
		}
		enforcing = slices.DeleteFunc(slices.Clone(members), func(m Member) bool { return !m.Enforce })
		var orders []order
		if orders, refusal = e.orders(conf, knownSets(conf, members)); refusal != nil {
			return nil
		}
		for _, o := range orders {
			if err := c.give(ctx, o); err != nil {
				return err
			}
		}
		return nil
	})
	if refusal != nil {
		return nil, refusal
	}
	return enforcing, err
}

func (e Edit) orders(conf *Settings, known []nftstate.Set) (orders []order, err error) {
	names := strings.Fields(strings.ToLower(strings.Join(e.Sets, " ")))
	for _, name := range names {
		if set, ok := nftstate.ParseSet(name); ok && !orderable(set.Role, e.Adds) || e.Adds && name == bans.All {
			return nil, bans.Mistakef("--fleet cannot change %s: it adds to jail and blacklist, and deletes from these, watch and parole", name)
		}
	}
	if len(names) == 0 && e.Adds {
		names = []string{nftstate.Blacklist.String()}
	} else if len(names) == 0 {
		names = []string{bans.All}
	}
	sets, err := bans.FindSets(known, names, e.Policy)
	if err != nil || len(e.Nets) == 0 {
		return nil, err
	}
	o := order{by: conf.Redis.Node, adds: e.Adds, note: e.Note, nets: slices.Compact(slices.SortedFunc(slices.Values(e.Nets), netip.Prefix.Compare))}
	if !e.Adds {
		if e.Policy != "" || !slices.Contains(names, bans.All) { // All includes the policies of nodes that are not known.
			o.sets = sets
		}
		return []order{o}, nil
	} else if e.Policy != "" && !slices.ContainsFunc(sets, func(s nftstate.Set) bool { return s.Role == nftstate.Jail }) {
		return nil, bans.Mistakef("the blacklist belongs to no policy: write add jail = ADDRESS, or leave out --policy")
	}
	for _, set := range sets {
		o.sets = []nftstate.Set{set}
		elements, err := bans.ByHand(conf.Settings, o.sets, e.Nets, e.For)
		if err == nil {
			err = e.Guard(elements)
		}
		if err != nil {
			return nil, err
		}
		o.length = elements[0].Timeout
		orders = append(orders, o)
	}
	return orders, nil
}
