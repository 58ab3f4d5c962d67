package asban

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"autoban/nftstate"
)

// comment marks the elements that come from groups. All others are the user's, and are left alone.
const comment = "asban"

var asbanSet = nftstate.Set{Role: nftstate.ASBan}

// installedTables returns the tables' identity, or zero unless they are installed and filled.
func (b *Blocker) installedTables() nftstate.Identity {
	identity, err := b.table.Identity()
	if installed, _ := b.config.Intact(b.table); err != nil || !installed {
		return nftstate.Identity{}
	}
	return identity
}

// elements reads a set of networks. One that is not installed is empty.
func (b *Blocker) elements(role nftstate.Role) ([]nftstate.Element, error) {
	elements, err := b.table.Elements(nftstate.Set{Role: role})
	if errors.Is(err, nftstate.ErrMissing) {
		return nil, nil
	}
	return elements, err
}

// inRoles reads the sets of all policies in some roles.
func (b *Blocker) inRoles(roles ...nftstate.Role) (all []nftstate.Element, err error) {
	sets, err := b.table.Sets()
	if err != nil && !errors.Is(err, nftstate.ErrMissing) {
		return nil, err
	}
	for _, set := range sets {
		if !slices.Contains(roles, set.Role) {
			continue
		}
		elements, err := b.table.Elements(set)
		if err != nil {
			return nil, err
		}
		all = append(all, elements...)
	}
	return all, nil
}

// sparedUnlessManual returns what only a block by hand may cover.
func (b *Blocker) sparedUnlessManual() (space, error) {
	trusted, err := b.inRoles(nftstate.Trust, nftstate.Customer)
	if b.config.SparedUnlessManual == nil {
		return spaceOfElements(trusted), err
	}
	return union(spaceOfElements(trusted), spaceOf(b.config.SparedUnlessManual()...)), err
}

// Reopen cuts those whom only a block by hand may cover out of the other blocks. It counts nothing, asks no server,
// and blocks nothing new.
func (b *Blocker) Reopen(ctx context.Context) error {
	defer b.store.lock(ctx)()
	tables := b.installedTables()
	_, claimed, err := b.held()
	if err != nil || claimed.empty() {
		return err
	}
	open, err := b.sparedUnlessManual()
	if err != nil {
		return err
	}
	open = open.within(claimed)
	if open.empty() {
		return nil
	}
	manual, err := b.store.manual()
	if err != nil {
		return err
	}
	for _, g := range manual {
		c, _ := b.store.cached(g)
		open = open.without(c.space)
	}
	if open.empty() {
		return nil
	}
	if tables == (nftstate.Identity{}) || tables != b.installedTables() {
		return nftstate.ErrMissing
	}
	wanted := claimed.without(open)
	if err := b.config.Claim(ctx, comment, wanted.set.Prefixes()); err != nil {
		return err
	}
	return b.Mirror()
}

func (b *Blocker) read(role nftstate.Role) (space, error) {
	elements, err := b.elements(role)
	return spaceOfElements(elements), err
}

// held returns all that the asban sets hold, and the part of it that comes from groups.
func (b *Blocker) held() (all, claimed space, err error) {
	elements, err := b.elements(nftstate.ASBan)
	all = spaceOfElements(elements)
	return all, spaceOfElements(slices.DeleteFunc(elements, func(e nftstate.Element) bool { return e.Comment != comment })), err
}

// Mirror copies the asban sets into the user's sets. It cuts the whitelist out, since the user's rule may
// not heed it. Call it when any of these sets has changed; Sync, Add and Delete do so themselves.
// It also removes the blocks from the sets that are no longer named.
func (b *Blocker) Mirror() error {
	err := b.fillUserSets()
	if keepErr := b.store.keepUserSets(b.table, b.config.UserSets); keepErr != nil {
		b.config.Log.Warn("a set that leaves set-name may keep its blocks", "error", keepErr)
	}
	return err
}

func (b *Blocker) fillUserSets() error {
	if len(b.config.UserSets) == 0 {
		return nil
	}
	// A table that has vanished, or is being restored, must not empty the user's sets.
	tables := b.installedTables()
	if tables == (nftstate.Identity{}) {
		return nftstate.ErrMissing
	}
	blocked, err := b.table.Elements(asbanSet)
	whitelist, whitelistErr := b.table.Elements(nftstate.Set{Role: nftstate.Whitelist})
	err = errors.Join(err, whitelistErr)
	if err != nil {
		return err
	} else if b.installedTables() != tables {
		return nftstate.ErrMissing
	}
	wanted := spaceOfElements(blocked).without(spaceOfElements(whitelist))
	for _, name := range b.config.UserSets {
		set, setErr := b.userSet(name)
		if setErr == nil {
			setErr = set.Claim(comment, wanted.set.Prefixes())
		}
		err = errors.Join(err, setErr)
	}
	return err
}

func (b *Blocker) userSet(name nftstate.UserSetName) (*nftstate.UserSet, error) {
	set, err := b.table.UserSet(name)
	if errors.Is(err, nftstate.ErrMissing) {
		return nil, fmt.Errorf("%w: add it to your firewall with flags interval, or remove set-name", err)
	} else if err == nil && !set.Intervals {
		return nil, fmt.Errorf("set %s cannot hold networks: give it flags interval", name)
	}
	return set, err
}

// List returns the blocked groups, each with as much of its space as the kernel really holds. The total
// includes networks that were added with nft.
func (b *Blocker) List() (groups []Entry, total Size, err error) {
	held, err := b.read(nftstate.ASBan)
	if err != nil {
		return nil, Size{}, err
	}
	b.eachBlocked(func(e Entry, s space) {
		e.Size = s.within(held).size()
		groups = append(groups, e)
	})
	return groups, held.size(), nil
}

// Covering returns the blocked groups that have an address. It does not ask the kernel.
func (b *Blocker) Covering(addr netip.Addr) (entries []Entry) {
	b.eachBlocked(func(e Entry, s space) {
		if s.set.Contains(addr) {
			e.Size = s.size()
			entries = append(entries, e)
		}
	})
	return entries
}

func (b *Blocker) eachBlocked(each func(Entry, space)) {
	for _, r := range b.store.blocked() {
		c, _ := b.store.cached(r.Group)
		each(Entry{Group: r.Group, Sources: r.Sources, Manual: r.Manual, Reason: reason(r.Sources, r.Manual)}, c.space)
	}
}
