package state

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// Intact reports whether the tables hold the live state, in all the sets that the settings call for.
func Intact(c *policies.Settings, table *nftstate.Table) (bool, error) {
	stamps, err := table.Stamps()
	if err != nil || !current(c, stamps) {
		return false, err
	}
	return table.Installed()
}

func current(c *policies.Settings, stamps nftstate.Stamps) bool {
	return stamps.Live() && stamps[1].IPv6Bits == c.IPv6Prefix
}

// A Knowledge is what the caller of Recover knows of the tables.
type Knowledge uint8

// The kinds of knowledge. A process that has watched the tables knows that its record is the newest.
const (
	Unwatched Knowledge = iota
	Watched
	Overwritten // it has watched a file being loaded over them, which an older kernel's stamps may not show
)

// Exclude keeps other processes from recovering or saving until done is called, unless one of them is stuck.
func (s *Store) Exclude(patience time.Duration) (done func()) {
	done, _ = s.lock(patience) // Where there can be no lock, there is no state file either.
	return done
}

// Recover makes the tables hold the live state. One that has been in the kernel all along is believed, with any edits
// that nft has made. One that is missing, or was loaded from an older file, gets what the record says.
// The record lacks the allow feeds, so the caller gives the configuration's whitelist, which must be in place before the rules are.
func (s *Store) Recover(c *policies.Settings, table *nftstate.Table, known Knowledge, whitelist func() []nftstate.Element) error {
	if known == Overwritten { // Before the record is read, so that a command whose edit it lacks makes that again.
		if err := table.Unstamp(); err != nil {
			return err
		}
	}
	found, err := table.Identity()
	if err != nil {
		return err
	}
	stamps, err := table.Stamps()
	if err != nil {
		return err
	}
	legacy, err := table.LegacySnapshot()
	if err != nil {
		return err
	}
	var r record
	if !legacy.Legacy || known != Unwatched || s.isTied() {
		r = s.read(c)
	}
	var released int
	r.elements, released = refit(c, r.elements)
	if err := table.Install(func() []nftstate.Element { return append(whitelist(), r.elements...) }); err != nil {
		return err
	}
	if legacy.Legacy && !r.exists {
		s.log.Info("took over the table of AutoBan", "elements", len(legacy.Elements))
		if err := table.Add(converted(c, legacy, 0)...); err != nil {
			return err
		}
	}
	listed := sync.OnceValues(func() ([]nftstate.Element, error) { return listedByHand(table) })
	for i, stamp := range stamps {
		n, err := s.correct(c, table, i == 1, stamp, r, known != Unwatched, listed)
		if err != nil {
			return err
		}
		released = max(released, n)
	}
	if released > 0 {
		s.log.Warn("ipv6prefix has changed, so IPv6 sentences that are limited to ports or enforced elsewhere have ended", "sentences", released)
	}
	if !r.tied {
		if err := NoteSentences(c, table); err != nil {
			return err
		}
	}
	loaded := stamps[0].Origin == nftstate.Loaded || stamps[1].Origin == nftstate.Loaded // with the rules of its day
	if loaded && !c.Doubtful || stamps[1].IPv6Bits != 0 && stamps[1].IPv6Bits != c.IPv6Prefix {
		if _, err := table.RepairRules(); err != nil {
			return err
		}
	}
	return stampIfSame(table, found)
}

// stampIfSame refuses to declare tables live that a firewall has loaded in the place of those that were found.
func stampIfSame(table *nftstate.Table, found nftstate.Identity) error {
	now, errIdentity := table.Identity()
	stamps, errStamps := table.Stamps()
	if err := errors.Join(errIdentity, errStamps); err != nil {
		return err
	}
	for i, stamp := range stamps {
		if now[i] != found[i] && (found[i] != 0 || stamp.Origin == nftstate.Loaded) {
			return fmt.Errorf("someone keeps replacing the tables: %w", nftstate.ErrMissing)
		}
	}
	return table.Stamp(now)
}

// correct brings one table that was found in the kernel up to date. It returns how many sentences it had to end.
func (s *Store) correct(c *policies.Settings, table *nftstate.Table, ipv6 bool, stamp nftstate.Stamp, r record, watched bool,
	listed func() ([]nftstate.Element, error),
) (released int, err error) {
	resized := ipv6 && stamp.IPv6Bits != 0 && stamp.IPv6Bits != c.IPv6Prefix
	believed := r.exists && (watched || r.tied)
	switch stamp.Origin {
	case nftstate.Absent:
		return 0, nil
	case nftstate.Live:
		if !resized {
			return 0, nil
		}
	case nftstate.Loaded:
		// A dump wins only if it is sure to be newer than the record, since it may then have edits by nft that no daemon saw.
		newer := stamp.MaxAge != 0 && stamp.MaxAge < r.age
		if r.exists && (watched || !r.tied || !newer) {
			found, err := listed()
			if err != nil {
				return 0, err
			}
			return 0, table.Overwrite(ipv6, append(slices.Clip(r.elements), s.writtenBeside(found, ipv6, stamp, r)...))
		}
	case nftstate.Unstamped:
		if !believed {
			return 0, nil // It is the first release's, or AutoBan's.
		}
	}

	ruleset := c.Ruleset()
	if resized {
		ruleset.IPv6Bits = stamp.IPv6Bits
	}
	found, err := table.With(ruleset).Snapshot()
	if err != nil {
		return 0, err
	}
	elements := found.After(stamp.Age)
	if stamp.Origin == nftstate.Unstamped {
		var edits []nftstate.Edit
		for _, e := range slices.DeleteFunc(elements, func(e nftstate.Element) bool { return !HandWritten(e) }) {
			edits = append(edits, nftstate.Edit{Element: e})
		}
		elements = nftstate.Replay(slices.Clone(r.elements), edits)
	}
	elements, released = refit(c, elements)
	return released, table.Overwrite(ipv6, elements)
}

// refit deals with the IPv6 sources of another size than the settings have, which no set of sources can hold.
// A sentence on all ports goes on in the blacklist, as wide and as long as it was. It returns how many others ended.
func refit(c *policies.Settings, elements []nftstate.Element) (_ []nftstate.Element, released int) {
	ruleset, kept := c.Ruleset(), elements[:0]
	for _, e := range elements {
		source, stays := clientOf(&ruleset, e)
		if !stays {
			continue
		}
		e.Net = source
		if e.Set.Role.HoldsNetworks() || ruleset.Source(e.Set, e.Net.Addr()) == e.Net {
			kept = append(kept, e)
		} else if e.Set.Role == nftstate.Jail {
			p, err := c.FindPolicy(e.Set.Policy)
			if err != nil || p.NoDrop || p.PerPort() || len(p.Ports) > 0 {
				released++
				continue
			}
			e.Set = nftstate.Set{Role: nftstate.Blacklist}
			kept = append(kept, e)
		}
	}
	return kept, released
}

// NoteSentences writes the last sentence into each parole element that lacks it, as those of the first release do.
// It can be worked out only for as long as watchtime stays what it was.
func NoteSentences(c *policies.Settings, table *nftstate.Table) error {
	for _, p := range c.Policies {
		paroles, err := table.Elements(nftstate.Set{Role: nftstate.Parole, Policy: p.Name})
		if err != nil {
			return err
		}
		paroles = slices.DeleteFunc(paroles, func(e nftstate.Element) bool { return e.Note().Sentence != 0 || e.Timeout == 0 })
		var keys []nftstate.Key
		for _, e := range paroles {
			keys = append(keys, nftstate.Key{Set: nftstate.Set{Role: nftstate.Jail, Policy: p.Name}, Net: e.Net, Port: e.Port})
		}
		jails, err := table.Lookup(nil, keys...)
		if err != nil {
			return err
		}
		for i, e := range paroles {
			note := e.Note()
			note.Sentence = max(e.Timeout-p.WatchTime, time.Millisecond)
			if jails[i].Timeout != 0 {
				note.Sentence = jails[i].Timeout
			}
			paroles[i].Comment = note.String()
		}
		if err := table.Add(paroles...); err != nil {
			return err
		}
	}
	return nil
}

// isTied reports whether the state file has a journal.
func (s *Store) isTied() bool {
	info, err := os.Stat(s.path)
	return err == nil && s.journal.belongsTo(info)
}
