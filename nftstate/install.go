package nftstate

import (
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// unfinished names an empty set that exists from when sets are made until they are filled. If the
// process dies in between, the next one knows not to take the sets for the live state.
const unfinished = "restoring"

// Installed reports whether the kernel has all of the ruleset's sets, filled and fit for use.
// It does not look at the rules.
func (t *Table) Installed() (bool, error) {
	for _, f := range families {
		shapes, err := t.shapes(f, t.ruleset.Table)
		if errors.Is(err, ErrMissing) {
			return false, nil
		} else if err != nil {
			return false, err
		}
		if _, ok := shapes[unfinished]; ok {
			return false, nil
		}
		for _, set := range t.ruleset.sets() {
			if !t.place(set, f).fits(shapes[set.String()]) {
				return false, nil
			}
		}
	}
	lone, err := t.loneSets()
	if errors.Is(err, ErrMissing) {
		return false, nil
	}
	return err == nil && len(lone) == 0, err
}

// loneSets returns the sets that only one of the two tables has. That befalls a policy that has left the
// configuration, when the other table is lost.
func (t *Table) loneSets() (lone []Set, err error) {
	var both [len(families)]map[string]shape
	for i, f := range families {
		both[i], err = t.shapes(f, t.ruleset.Table)
		if err != nil {
			return nil, err
		}
	}
	for i, f := range families {
		for name, shape := range both[i] {
			_, paired := both[1-i][name]
			if set, ok := ParseSet(name); ok && !paired && t.place(set, f).fits(shape) {
				lone = append(lone, set)
			}
		}
	}
	return lone, nil
}

// Install makes the tables, sets and rules that are missing, and is safe to repeat. Only if it had to make
// a set does it call saved, for elements to fill the new sets with. It takes over the tables of AutoBan,
// and leaves other chains that exist as they are: see Repair.
func (t *Table) Install(saved func() []Element) error {
	if done, err := t.Installed(); done || err != nil {
		return err
	}
	return withConn(func(conn *nftables.Conn) error {
		stored := saved()
		fill := make([]Element, 0, len(stored))
		for _, f := range families {
			var err error
			fill, err = t.planSets(conn, f, stored, fill)
			if err != nil {
				return err
			}
		}
		if err := conn.Flush(); err != nil {
			return fmt.Errorf("create table %s: %w", t.ruleset.Table, err)
		}
		lone, err := t.loneSets()
		if err != nil {
			return err
		}
		if err := t.AddSets(lone...); err != nil {
			return err
		}
		// No packet meets a blacklist whose whitelist is yet to be filled, and no ban waits for a long list.
		var whitelist []Element
		fill = slices.DeleteFunc(fill, func(e Element) bool {
			if e.Set.Role == Whitelist {
				whitelist = append(whitelist, e)
			}
			return e.Set.Role == Whitelist
		})
		if err := t.Merge(whitelist...); err != nil {
			return err
		}
		for _, f := range families {
			if _, err := t.planChains(conn, f, false); err != nil {
				return err
			}
		}
		if err := conn.Flush(); err != nil {
			return err
		} else if err := t.Merge(fill...); err != nil {
			return err
		}
		for _, f := range families {
			conn.DelSet(&nftables.Set{Table: t.libraryTable(f), Name: unfinished})
		}
		return conn.Flush()
	})
}

// Refill is Merge for the elements of a snapshot, which may be in sets that the tables lack.
func (t *Table) Refill(elements []Element) error {
	if err := t.AddSets(setsOf(elements)...); err != nil {
		return err
	}
	return t.Merge(elements...)
}

// AddSets makes those of the sets that the tables lack. No rule drops by them.
func (t *Table) AddSets(sets ...Set) error {
	err := withConn(func(conn *nftables.Conn) error {
		for _, set := range sets {
			for _, f := range families {
				if err := conn.AddSet(t.place(set, f).librarySet(t.libraryTable(f)), nil); err != nil {
					return err
				}
			}
		}
		return conn.Flush()
	})
	if err != nil {
		return fmt.Errorf("create sets in table %s: %w", t.ruleset.Table, missing(err))
	}
	return nil
}

func setsOf(elements []Element) (sets []Set) {
	for _, e := range elements {
		if !slices.Contains(sets, e.Set) {
			sets = append(sets, e.Set)
		}
	}
	return sets
}

// planSets queues the sets that one table lacks, and appends to fill the elements that belong in them.
func (t *Table) planSets(conn *nftables.Conn, f family, stored, fill []Element) ([]Element, error) {
	table := conn.AddTable(t.libraryTable(f))
	shapes, err := t.shapes(f, table.Name)
	if err != nil && !errors.Is(err, ErrMissing) {
		return nil, err
	}
	_, interrupted := shapes[unfinished]
	var misfits, wanted []*place
	for _, set := range t.ruleset.sets(setsOf(stored)...) {
		p := t.place(set, f)
		shape, exists := shapes[p.name]
		if exists && !p.fits(shape) {
			live, err := t.elements(p.reshaped(shape))
			if err != nil {
				return nil, err
			}
			fill, misfits = append(fill, live...), append(misfits, p)
		} else if !exists || interrupted {
			for _, e := range stored {
				if e.Set == set && familyOf(e.Net) == f {
					fill = append(fill, e)
				}
			}
		}
		if !p.fits(shape) {
			wanted = append(wanted, p)
		}
	}
	if len(misfits) > 0 {
		if err := t.planRemoval(conn, f, misfits); err != nil {
			return nil, err
		}
	}
	for _, p := range wanted {
		if err := conn.AddSet(p.librarySet(table), nil); err != nil {
			return nil, err
		}
	}
	return fill, conn.AddSet(&nftables.Set{Table: table, ID: 1, Name: unfinished, KeyType: nftables.TypeMark}, nil)
}

// planRemoval queues the deletion of sets, and first of the chains that may refer to them.
func (t *Table) planRemoval(conn *nftables.Conn, f family, places []*place) error {
	chains, err := t.ownChains(conn, f)
	deleteChains(conn, chains)
	for _, p := range places {
		conn.DelSet(&nftables.Set{Table: t.libraryTable(f), Name: p.name})
	}
	return err
}

// reshaped is the place as it really is in the kernel.
func (p place) reshaped(s shape) *place {
	p.intervals, p.timeouts = s.has(unix.NFT_SET_INTERVAL), s.has(unix.NFT_SET_TIMEOUT)
	return &p
}

// Uninstall deletes both tables with all that is in them.
func (t *Table) Uninstall() error {
	return withConn(func(conn *nftables.Conn) error {
		for _, f := range families {
			conn.DelTable(conn.AddTable(t.libraryTable(f)))
		}
		return conn.Flush()
	})
}

func withConn(use func(*nftables.Conn) error) error {
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(growBuffers))
	if err != nil {
		return err
	}
	return errors.Join(use(conn), conn.CloseLasting())
}

func (t *Table) libraryTable(f family) *nftables.Table {
	return &nftables.Table{Name: t.ruleset.Table, Family: nftables.TableFamily(f)}
}

func (p *place) librarySet(table *nftables.Table) *nftables.Set {
	// Any ID will do, but without one the library takes it from an unguarded global.
	return &nftables.Set{Table: table, ID: 1, Name: p.name, KeyType: p.keyType(), Interval: p.intervals, HasTimeout: p.timeouts}
}

func (p *place) keyType() nftables.SetDatatype {
	addr := nftables.TypeIPAddr
	if p.v6 {
		addr = nftables.TypeIP6Addr
	}
	switch {
	case p.set.PerPort():
		return nftables.MustConcatSetType(addr, nftables.TypeInetProto, nftables.TypeInetService)
	case p.set.Role.ByAccount():
		return nftables.MustConcatSetType(addr, nftables.TypeMark)
	}
	return addr
}
