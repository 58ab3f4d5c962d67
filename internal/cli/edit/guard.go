package edit

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"autoban/internal/base/addrlist"
	"autoban/internal/core/bans"
	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// GuardBans keeps new elements from cutting off this host, or the one who is typing.
func (s *Session) GuardBans(ctx context.Context, elements []nftstate.Element, force bool) error {
	if err := s.user.refuseLogin(elements, force); err != nil {
		return err
	}
	return s.guard(ctx, bans.Banned(elements), bans.Whitelisted(elements), spared.FromMistakes&^spared.Login, force)
}

// GuardRestore is GuardBans for a backup, which may well hold the login's address. A script is only warned of that.
func (s *Session) GuardRestore(ctx context.Context, elements []nftstate.Element, force bool) error {
	return s.guard(ctx, bans.Banned(elements), bans.Whitelisted(elements), spared.FromMistakes, force)
}

// GuardGroups is GuardBans for the prefixes of add asban = GROUP.
func (s *Session) GuardGroups(ctx context.Context, nets []netip.Prefix, force bool) error {
	kinds := spared.FromMistakes &^ spared.Login // The Blocker looks after that.
	if s.Config.ASBanDrops {                     // That rule lets replies in.
		kinds &^= spared.Resolver
	}
	return s.guard(ctx, nets, nil, kinds, force)
}

// GuardOrder is GuardBans for an order to the fleet. No whitelist excuses it, since each node has its own.
func (u User) GuardOrder(elements []nftstate.Element, force bool) error {
	if err := u.refuseLogin(elements, force); err != nil {
		return err
	}
	host, err := spared.Read(spared.Settings{})
	if err != nil {
		return err
	}
	return u.objectTo(spared.CutOff(host.Now().Essentials(), bans.Banned(elements), nil), force)
}

func (u User) refuseLogin(elements []nftstate.Element, force bool) error {
	for _, e := range elements {
		if !force && bans.Bans(e, u.From) {
			return fmt.Errorf("your SSH login comes from %s, and %s in %s would cut it off: add --force if you mean it",
				u.From, addrlist.Format(e.Net), e.Set)
		}
	}
	return nil
}

// guard objects to bans of this host's essentials of some kinds, unless a whitelist overrules them.
func (s *Session) guard(ctx context.Context, banned, whitelisted []netip.Prefix, kinds spared.Kind, force bool) error {
	if len(banned) == 0 {
		return nil
	}
	list, err := s.Spared()
	if err != nil {
		return err
	}
	essentials := list.Now().Essentials()
	if from := s.user.From; from.IsValid() {
		essentials = append(essentials, spared.Essential{Kind: spared.Login, Net: netip.PrefixFrom(from, from.BitLen())})
	}
	essentials = slices.DeleteFunc(essentials, func(e spared.Essential) bool { return e.Kind&kinds == 0 })
	lost := spared.CutOff(essentials, banned, nil)
	if len(lost) == 0 {
		return nil
	}
	live, err := Get(ctx, s, func(r bans.Reader) ([]nftstate.Element, error) { return r.Table.Elements(whitelist) })
	if err != nil {
		return err
	}
	whitelisted = slices.Concat(whitelisted, bans.Whitelisted(live), list.Now().Networks(spared.Whitelisted|spared.AllowFeed))
	return s.user.objectTo(spared.CutOff(lost, banned, whitelisted), force)
}

// objectTo warns of each loss. It refuses only where a person reads the warning, so that scripts keep working.
func (u User) objectTo(lost []spared.Essential, force bool) error {
	for _, e := range lost {
		u.Note("warning: the ban holds %s", e)
	}
	if len(lost) > 0 && !force && u.AtTerminal {
		return errors.New("nothing was changed: whitelist what this host needs first, or add --force if you mean it")
	}
	return nil
}
