// Package bans adds to the sets, deletes from them, lists them and explains them. It owns the grammar of add
// and del, and needs no daemon. The commands and the fleet use it.
package bans

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"

	"autoban/internal/core/policies"
	"autoban/internal/core/state"
	"autoban/nftstate"
)

// An Editor works on the sets of one configuration.
type Editor struct {
	Config *policies.Settings
	Table  *nftstate.Table
	Edits  []nftstate.Edit // what has been changed through Table, apart from a recovery
	store  *state.Store
	stamps nftstate.Stamps // of the tables, while they are taken to be live
}

// Open connects to the kernel. If no daemon serves the tables, it first recovers those that are missing or stale.
func Open(c *policies.Settings, log *slog.Logger) (*Editor, error) {
	table, err := nftstate.Open(c.Ruleset())
	if err != nil {
		return nil, err
	}
	ed := &Editor{Config: c, Table: table, store: state.New(c.StateFile, log)}
	table.Observe(func(edits []nftstate.Edit) {
		ed.Edits = append(ed.Edits, edits...)
		ed.store.Note(edits)
	})
	if err := ed.WhileLive(func() error { return nil }); err != nil {
		_ = ed.Close()
		return nil, err
	}
	return ed, nil
}

// Close ends the connection.
func (ed *Editor) Close() error { return ed.Table.Close() }

// Save writes the state file.
func (ed *Editor) Save() error { return ed.store.Save(ed.Config, ed.Table, nil) }

// Everything returns the networks that cover all addresses.
func Everything() []netip.Prefix {
	return []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
}

// A Mistake is an error in the arguments of a command. Nothing has been changed.
type Mistake struct{ error }

// Mistakef is fmt.Errorf for a Mistake.
func Mistakef(format string, args ...any) error { return Mistake{fmt.Errorf(format, args...)} }

// All stands for every set but asban, which is derived from groups and not edited by address.
const All = "all"

// AllBans stands for the blacklist, and for watch, jail and parole of every policy. Nobody can type it as a set.
const AllBans = "*bans"

// Sets finds sets by name. With a policy, watch, jail, parole and all mean that policy's.
func (ed *Editor) Sets(names []string, policy string) ([]nftstate.Set, error) {
	present, err := ed.Table.Sets()
	if err != nil {
		return nil, err
	}
	return FindSets(present, names, policy)
}

// FindSets is Sets for a given list of the sets that there are.
func FindSets(present []nftstate.Set, names []string, policy string) (sets []nftstate.Set, err error) {
	policy = strings.ToLower(policy)
	ofPolicy := func(s nftstate.Set) bool { return policies.Label(s.Policy) == policy && !s.Role.HoldsNetworks() }
	if policy != "" && !slices.ContainsFunc(present, ofPolicy) {
		return nil, Mistakef("there is no policy %q", policy)
	}
	for _, name := range names {
		wanted, valid := nftstate.ParseSet(strings.ToLower(name))
		all, found := strings.EqualFold(name, All), false
		for _, s := range present {
			var match bool
			switch {
			case name == AllBans:
				match = s.Role <= nftstate.Blacklist
			case all:
				match = policy == "" && s.Role != nftstate.ASBan || ofPolicy(s)
			case policy != "" && wanted.Policy == "" && !wanted.Role.HoldsNetworks():
				match = valid && s.Role == wanted.Role && ofPolicy(s)
			default:
				match = valid && s == wanted
			}
			found = found || match
			if match && !slices.Contains(sets, s) {
				sets = append(sets, s)
			}
		}
		if !found && valid && wanted.Role == nftstate.Trust {
			return nil, Mistakef("there is no set %q: a policy has one only with trusttime, so set that and run autoban reload", name)
		} else if !found {
			return nil, Mistakef("there is no set %q: use one of %s", name, strings.Trim(fmt.Sprint(present), "[]"))
		}
	}
	return sets, nil
}

// Classic reports whether a set is one of AutoBan's five, which are shown even when empty.
func Classic(set nftstate.Set) bool { return set.Policy == "" && set.Role <= nftstate.Whitelist }

// A Listing is a set with its elements.
type Listing struct {
	Set      nftstate.Set
	Elements []nftstate.Element
}

// List reads sets. Of all, it leaves out those that are empty and not classic, and the excuses.
func (ed *Editor) List(names []string, policy string) (listings []Listing, err error) {
	sets, err := ed.Sets(names, policy)
	if err != nil {
		return nil, err
	}
	all := hasAll(names)
	for _, set := range sets {
		if all && set.Role == nftstate.Excuse {
			continue
		}
		elements, err := ed.Table.Elements(set)
		if err != nil {
			return nil, err
		}
		if set.Role == nftstate.Whitelist {
			elements = slices.DeleteFunc(elements, nftstate.Element.FromFeed)
			ed.nameElements(elements)
		}
		if !all || len(elements) > 0 || Classic(set) || policy != "" && set.Role <= nftstate.Parole {
			listings = append(listings, Listing{set, elements})
		}
	}
	return listings, nil
}
