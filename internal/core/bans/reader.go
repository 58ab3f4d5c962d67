package bans

import (
	"context"
	"net/netip"
	"slices"

	"go4.org/netipx"

	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// A Reader reads the sets through one connection. It is not safe for concurrent use.
type Reader struct {
	Settings *policies.Settings
	Table    *nftstate.Table // for reading only
	service  *Service
}

// A reader is a Reader that is not in use.
type reader struct {
	Reader
	connection *nftstate.Table
}

const maxIdleReaders = 4

// Read calls use until it has run from start to end on the live tables.
func (s *Service) Read(ctx context.Context, use func(Reader) error) error {
	return s.WhileLive(ctx, func() error { return s.withReader(use) })
}

// Peek calls use on the tables as they are, and recovers nothing.
func (s *Service) Peek(use func(Reader) error) error { return s.withReader(use) }

func (s *Service) withReader(use func(Reader) error) (err error) {
	var r reader
	c := s.Settings()
	select {
	case r = <-s.readers:
	default:
		r.connection, err = nftstate.Open(c.Ruleset())
		if err != nil {
			return err
		}
	}
	if r.Settings != c {
		r.Reader = Reader{c, r.connection.With(c.Ruleset()), s}
	}
	err = use(r.Reader)
	select {
	case s.readers <- r:
	default:
		_ = r.connection.Close()
	}
	return err
}

// Spared returns who is spared at present.
func (r Reader) Spared() (*spared.Snapshot, error) {
	list, err := r.service.spared()
	if err != nil {
		return nil, err
	}
	return list.Now(), nil
}

// maxLookups is the most sources that are looked up one by one. For more, the set is dumped.
const maxLookups = 4096

// Overlapping returns the elements of a set that overlap nets. It dumps the set only if it must.
func Overlapping(table *nftstate.Table, set nftstate.Set, nets []netip.Prefix) (elements []nftstate.Element, err error) {
	named := setOf(nets, nil)
	keys, few := sourcesIn(table, set, named)
	if few {
		elements, err = table.Lookup(nil, keys...)
	} else {
		elements, err = table.Elements(set)
	}
	if err != nil {
		return nil, err
	}
	if !few {
		ranges := named.Ranges()
		return slices.DeleteFunc(elements, func(e nftstate.Element) bool { return !overlaps(ranges, e.Net) }), nil
	}
	elements = slices.DeleteFunc(elements, func(e nftstate.Element) bool { return !e.Exists() })
	if set.Role.HoldsNetworks() {
		return wholeNetworks(table, elements)
	}
	return elements, nil
}

// sourcesIn lists the keys within some networks, if there are few.
func sourcesIn(table *nftstate.Table, set nftstate.Set, nets *netipx.IPSet) (keys []nftstate.Key, few bool) {
	for _, r := range nets.Ranges() {
		for addr := r.From(); r.Contains(addr); {
			if set.PerPort() || len(keys) == maxLookups {
				return nil, false
			}
			source := table.Source(set, addr)
			keys = append(keys, nftstate.Key{Set: set, Net: source})
			addr = netipx.PrefixLastIP(source).Next()
		}
	}
	return slices.Compact(keys), true
}

// wholeNetworks returns the elements that some addresses were found in, each once. The addresses are in order.
func wholeNetworks(table *nftstate.Table, found []nftstate.Element) (elements []nftstate.Element, err error) {
	var last nftstate.Element
	for _, e := range found {
		if last.Net.Contains(e.Net.Addr()) {
			continue
		}
		last, err = table.Covering(e.Set, e.Net.Addr())
		if err != nil {
			return nil, err
		}
		if last.Exists() {
			elements = append(elements, last)
		}
	}
	return elements, nil
}
