package main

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

const forceUsage = "ban even your SSH login, or this host's gateway, resolver or local network"

// guardBans keeps new elements from cutting off this host, or the one who is typing.
func guardBans(ed *configuredEditor, elements []nftstate.Element, force bool) error {
	if err := refuseLogin(elements, force); err != nil {
		return err
	}
	return guardHost(ed, elements, force)
}

// guardOrder is guardBans for an order to the fleet. No whitelist excuses it, since each node has its own.
func guardOrder(elements []nftstate.Element, force bool) error {
	if err := refuseLogin(elements, force); err != nil {
		return err
	}
	essentials, err := spared.Essentials()
	if err != nil {
		return err
	}
	return objectTo(spared.CutOff(essentials, bans.Banned(elements), nil), force)
}

func refuseLogin(elements []nftstate.Element, force bool) error {
	if addr, ok := loginAddr(); ok && !force {
		for _, e := range elements {
			if bans.Bans(e, addr) {
				return fmt.Errorf("your SSH login comes from %s, and %s in %s would cut it off: add --force if you mean it",
					addr, addrlist.Format(e.Net), e.Set)
			}
		}
	}
	return nil
}

// guardHost objects to elements that ban one of this host's essentials, or one of more. It first sees to it that
// the configuration's whitelist is there to overrule them.
func guardHost(ed *configuredEditor, elements []nftstate.Element, force bool, more ...spared.Essential) error {
	banned := bans.Banned(elements)
	if len(banned) == 0 {
		return nil
	} else if err := ed.RestoreWhitelist(); err != nil {
		return err
	}
	essentials, err := spared.Essentials()
	if err != nil {
		return err
	}
	return guardEssentials(ed, append(essentials, more...), banned, bans.Whitelisted(elements), force)
}

// guardGroups is guardHost for add asban = GROUP.
func (a *app) guardGroups(ctx context.Context, e *edit, args []string) error {
	groups, err := e.groups(args)
	if err != nil {
		return err
	}
	essentials, err := spared.Essentials()
	if err != nil {
		return err
	}
	return a.withEditor(func(ed *configuredEditor) error {
		b, err := newBlocker(ed.whole, ed.Table)
		if err != nil {
			return err
		}
		if ed.Config.ASBanDrops { // That rule lets replies in.
			essentials = slices.DeleteFunc(essentials, func(e spared.Essential) bool { return e.Kind == spared.Resolver })
		}
		return guardEssentials(ed, essentials, b.Prefixes(ctx, groups...), nil, e.force)
	})
}

// guardEssentials adds the kernel's whitelist to the given one, but reads it only if there is something to excuse.
func guardEssentials(ed *configuredEditor, essentials []spared.Essential, banned, whitelisted []netip.Prefix, force bool) error {
	lost := spared.CutOff(essentials, banned, nil)
	if len(lost) == 0 {
		return nil
	}
	live, err := ed.Table.Elements(nftstate.Set{Role: nftstate.Whitelist})
	if err != nil {
		return err
	}
	return objectTo(spared.CutOff(lost, banned, append(whitelisted, bans.Whitelisted(live)...)), force)
}

// objectTo warns of each loss. It refuses only where a person reads the warning, so that scripts keep working.
func objectTo(lost []spared.Essential, force bool) error {
	for _, e := range lost {
		note("warning: the ban holds %s", e)
	}
	if len(lost) > 0 && !force && atTerminal() {
		return errors.New("nothing was changed: whitelist what this host needs first, or add --force if you mean it")
	}
	return nil
}
