package state

import (
	"slices"

	"autoban/nftstate"
)

// HandWritten reports whether an element that came with a firewall's file was put there by a person, and not by autoban.
func HandWritten(e nftstate.Element) bool {
	note := e.Note()
	listed := e.Set.Role == nftstate.Blacklist || e.Set.Role == nftstate.Whitelist || e.Set.Role == nftstate.Jail && e.Timeout == 0
	return listed && note.Failures == 0 && note.Source != nftstate.ByHand && note.Source != nftstate.ByConfig && note.Since.IsZero()
}

// listedByHand returns the lasting entries of the two lists that are HandWritten.
func listedByHand(table *nftstate.Table) (listed []nftstate.Element, err error) {
	for _, role := range []nftstate.Role{nftstate.Whitelist, nftstate.Blacklist} {
		found, err := table.Elements(nftstate.Set{Role: role})
		if err != nil {
			return nil, err
		}
		listed = append(listed, slices.DeleteFunc(found, func(e nftstate.Element) bool { return e.Timeout != 0 || !HandWritten(e) })...)
	}
	return listed, nil
}

// writtenBeside returns those of the listed entries that a firewall's file has added to the state file or dump in it.
// Beside any but the current state file, such an entry may also be one that nft added and that was deleted since.
// In that doubt nobody is banned: the whitelist's entries are kept, and the blacklist's are not.
func (s *Store) writtenBeside(listed []nftstate.Element, ipv6 bool, stamp nftstate.Stamp, r record) (kept []nftstate.Element) {
	current := !stamp.Saved.IsZero() && stamp.Saved.Equal(r.saved)
	for _, role := range []nftstate.Role{nftstate.Whitelist, nftstate.Blacklist} {
		set := nftstate.Set{Role: role}
		found := slices.DeleteFunc(slices.Clone(listed), func(e nftstate.Element) bool { return e.Set != set || e.Net.Addr().Is6() != ipv6 })
		if len(found) == 0 {
			continue
		}
		known := slices.Clone(r.removals)
		for _, e := range r.elements {
			if e.Set == set && e.Timeout == 0 {
				known = append(known, nftstate.Edit{Element: e, Removed: true})
			}
		}
		switch extra := nftstate.Replay(found, known); {
		case len(extra) == 0:
		case current || role == nftstate.Whitelist:
			s.log.Info("entries of the firewall's file are kept", "set", set, "first", extra[0].Net, "entries", len(extra))
			kept = append(kept, extra...)
		default:
			s.log.Warn("entries of the firewall's file are left out, since they may have been deleted: use autoban ban if you want them",
				"set", set, "first", extra[0].Net, "entries", len(extra))
		}
	}
	return kept
}
