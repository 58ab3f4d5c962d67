package bans

import (
	"cmp"
	"context"
	"net/netip"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/reserved"
	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// ByFleet is the Source in the comment of another node's sentence, and of an order to the fleet.
const ByFleet = "fleet"

// isAutomatic reports whether autoban or the fleet has put an element there by itself. One that nft added is known by
// its having neither a comment nor a timeout, since one with only a timeout may be a sentence of AutoBan's.
func isAutomatic(e nftstate.Element) bool {
	switch source := e.Note().Source; e.Set.Role {
	case nftstate.Watch, nftstate.Parole:
		return source != nftstate.ByHand
	case nftstate.Jail:
		return source != nftstate.ByHand && (e.Comment != "" || e.Timeout != 0)
	case nftstate.Blacklist:
		return source == ByFleet
	default:
		return e.Set.Role == nftstate.ASBan
	}
}

// whyLifted returns the reason that an element must not stay, or "" if it may.
func whyLifted(table *nftstate.Table, never *spared.Snapshot, e nftstate.Element) string {
	switch {
	case e.Set.Role == nftstate.ASBan || !isAutomatic(e): // A hole is cut into an AS block instead.
		return ""
	case e.Set.Role == nftstate.Blacklist: // The whitelist's rule overrules it.
		return never.Why(e.Net)
	case e.Net.Bits() < table.Source(nftstate.Set{}, e.Net.Addr()).Bits(): // A blocklistd rule's mask spares no neighbours.
		return never.WhyUncounted(e.Set.Policy, e.Net)
	}
	return cmp.Or(never.Why(e.Net), never.WhyUncounted(e.Set.Policy, e.Net))
}

// keepLifting follows the list of who is spared: into the kernel's whitelist, and by lifting what now covers them.
func (s *Service) keepLifting(ctx context.Context) {
	list := s.judge.Spared
	claimed := list.Now()
	for ctx.Err() == nil {
		changed, before := list.Changed(), s.watch.lifted.Load()
		now := list.Now()
		if now.Differs(claimed, spared.Whitelisted) {
			s.watch.suspect.Send()
		}
		claimed = now
		var retry <-chan time.Time
		if err := s.lift(ctx, now.Beyond(before, (spared.FromBans|spared.FromCounts)&^spared.Unroutable)); err != nil {
			s.log.Debug("cannot free who is spared, and will try again", "error", err)
			retry = time.After(time.Second)
		} else {
			s.watch.lifted.CompareAndSwap(before, now)
		}
		select {
		case <-changed:
		case <-retry:
		case <-ctx.Done():
		}
	}
}

// lift removes what autoban or the fleet has put on those who have come to be spared.
func (s *Service) lift(ctx context.Context, fresh *spared.Snapshot) error {
	if len(fresh.Networks(spared.FromBans|spared.FromCounts)) == 0 {
		return nil
	}
	// A round or a change that is under way may go by the old list. Read waits for the change.
	s.judge.AwaitRound()
	var changes []Change
	err := s.Read(ctx, func(r Reader) (err error) {
		changes, err = r.liftsFor(fresh)
		return err
	})
	if err != nil {
		return err
	}
	for _, c := range changes {
		result, err := s.Apply(ctx, c)
		if err != nil {
			return err
		}
		if set := c.Sets[0]; result.Removed > 0 && c.By != (Author{}) {
			for _, net := range c.Nets {
				s.log.Info("freed", "addr", addrlist.Format(net), "set", set.String(), "because", c.Note)
			}
		}
	}
	return nil
}

// liftsFor returns one change for each set and reason. It reads long sets without holding up other changes.
func (r Reader) liftsFor(fresh *spared.Snapshot) (changes []Change, err error) {
	sets, err := r.Table.Sets()
	if err != nil {
		return nil, err
	}
	stillAutomatic := func(e nftstate.Element, _ time.Time) bool { return isAutomatic(e) }
	fromBans := reserved.WithEmbedded(fresh.Networks(spared.FromBans))
	all := append(reserved.WithEmbedded(fresh.Networks(spared.FromCounts)), fromBans...)
	for _, set := range inRemovalOrder(sets) {
		var nets []netip.Prefix
		switch set.Role {
		case nftstate.Watch, nftstate.Parole, nftstate.Jail:
			nets = all
		case nftstate.Blacklist:
			nets = fromBans
		case nftstate.ASBan:
			nets = fresh.Networks(spared.FromManualGroups)
		}
		elements, err := Overlapping(r.Table, set, nets)
		if err != nil {
			return nil, err
		}
		if set.Role == nftstate.ASBan && r.Settings.ASBan && len(elements) > 0 {
			changes = append(changes, Change{Op: Remove, Sets: []nftstate.Set{set}, Nets: nets})
		}
		byReason := map[string][]netip.Prefix{}
		for _, e := range elements {
			if why := whyLifted(r.Table, fresh, e); why != "" {
				byReason[why] = append(byReason[why], r.partToLift(e, fromBans)...)
			}
		}
		for why, nets := range byReason {
			c := Change{Op: Remove, Sets: []nftstate.Set{set}, Nets: nets, Note: why, Only: stillAutomatic}
			if set.Role == nftstate.Jail || set.Role == nftstate.Blacklist {
				c.By.Program = "autoban"
			}
			changes = append(changes, c)
		}
	}
	return changes, nil
}

// partToLift keeps the rest of a blacklisted network banned, around the sources that are spared.
func (r Reader) partToLift(e nftstate.Element, spared []netip.Prefix) []netip.Prefix {
	if !e.Set.Role.HoldsNetworks() {
		return []netip.Prefix{e.Net}
	}
	var sources []netip.Prefix
	for _, net := range spared {
		sources = append(sources, net, r.Table.Source(nftstate.Set{}, net.Addr()))
	}
	return intersection([]netip.Prefix{e.Net}, sources).Prefixes()
}
