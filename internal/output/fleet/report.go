package fleet

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/core/bans"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// A Report is what Redis knows, as --json gives it.
type Report struct {
	Sources []Source `json:"sources"`
	Nodes   []Member `json:"nodes"`
}

// A Source is one address or network, with its standing on each node.
type Source struct {
	Addr     string  `json:"addr"`
	Failures int     `json:"failures"` // over all nodes and policies
	Entries  []Entry `json:"entries"`
}

// An Entry is an element on one node, or what an add --fleet has put on all that enforce.
type Entry struct {
	Node    string `json:"node"`              // for an order, where it was given
	Ordered bool   `json:"ordered,omitempty"` // by add --fleet
	Shared  bool   `json:"shared"`            // enforcing nodes serve it
	bans.Entry
}

// A Query narrows a report. The zero value asks for everything.
type Query struct {
	Addr    netip.Addr
	Policy  string
	Ignored func(error) // is told of input that is not valid
}

// Survey reads the state of the fleet. It needs no privilege here, and only the right to read in Redis.
func Survey(ctx context.Context, conf *Settings, q Query) (report Report, err error) {
	var elements []nodeElement
	var orders []order
	err = withClient(ctx, conf.Redis, func(c *client) (err error) {
		if report.Nodes, err = c.members(ctx, q.Ignored); err != nil {
			return err
		} else if orders, err = c.orders(ctx, func(string) bool { return false }, q.Ignored); err != nil {
			return err
		} else if q.Addr.IsValid() {
			elements, err = c.read(ctx, keysAround(q.Addr), q.Ignored)
			return err
		}
		return c.scan(ctx, q.Ignored, func(page []nodeElement) error {
			elements = append(elements, page...)
			return nil
		})
	})
	if err != nil {
		return report, err
	}
	sets, err := bans.FindSets(knownSets(conf, report.Nodes), []string{bans.All, nftstate.Blacklist.String()}, q.Policy)
	now := time.Now()
	elements = slices.DeleteFunc(append(elements, nodeElementsOf(orders)...), func(r nodeElement) bool {
		return r.over(now) || q.Policy != "" && !slices.Contains(sets, r.Set) || q.Addr.IsValid() && !r.Net.Contains(q.Addr)
	})
	report.Sources = sourcesOf(elements, orders, now)
	return report, err
}

// keysAround returns the key of every network that holds an address, since nodes may differ in what a source is.
func keysAround(addr netip.Addr) (keys []string) {
	for bits := addr.BitLen(); bits >= widest(netip.PrefixFrom(addr, 0)); bits-- {
		keys = append(keys, sourceKey(netip.PrefixFrom(addr, bits).Masked()))
	}
	return keys
}

// knownSets returns the sets of all policies, here and on any node.
func knownSets(c *Settings, members []Member) []nftstate.Set {
	all := slices.Clone(c.Policies)
	for _, m := range members {
		for _, name := range m.Policies {
			if name != policies.DefaultName {
				all = append(all, &policies.Policy{Name: name})
			}
		}
	}
	return slices.Compact(slices.SortedFunc(slices.Values(bans.BanSets(all)), nftstate.Set.Compare))
}

// nodeElementsOf gives adds the form of nodeElements, with byFleet as their source.
func nodeElementsOf(orders []order) (elements []nodeElement) {
	for _, o := range slices.Backward(orders) {
		for _, net := range o.nets {
			if o.adds {
				elements = append(elements, nodeElement{node: o.by, Key: nftstate.Key{Set: o.sets[0], Net: net}, term: o.term, note: nftstate.Note{Source: byFleet}})
			}
		}
	}
	return elements
}

func sourcesOf(elements []nodeElement, orders []order, now time.Time) []Source {
	compare := func(a, b nodeElement) int {
		return cmp.Or(a.Net.Compare(b.Net), strings.Compare(a.node, b.node), a.Set.Compare(b.Set),
			cmp.Compare(a.Port.Number, b.Port.Number), cmp.Compare(a.Port.Protocol, b.Port.Protocol), strings.Compare(a.note.Source, b.note.Source))
	}
	slices.SortStableFunc(elements, compare)
	elements = slices.CompactFunc(elements, func(a, b nodeElement) bool { return compare(a, b) == 0 })
	sources := []Source{}
	for i, r := range elements {
		if i == 0 || elements[i-1].Net != r.Net {
			sources = append(sources, Source{Addr: addrlist.Format(r.Net)})
		}
		e := Entry{Node: r.node, Ordered: r.note.Source == byFleet, Entry: bans.EntryOf(r.element(r.Key, r.note, now), now)}
		e.Shared = e.Ordered || r.isSentence() && !pardoned(r, orders)
		if r.Set.Role != nftstate.Watch {
			e.Failures = r.failures()
		}
		s := &sources[len(sources)-1]
		s.Failures += e.Failures
		s.Entries = append(s.Entries, e)
	}
	return sources
}

// pardoned reports whether a del has come since a nodeElement began. It is still there if its node is down or does not enforce.
func pardoned(r nodeElement, orders []order) bool {
	for i := len(orders) - 1; i >= 0 && orders[i].since.After(r.since); i-- {
		if o := &orders[i]; !o.adds && o.names(r.Set) && slices.ContainsFunc(o.nets, r.Net.Overlaps) {
			return true
		}
	}
	return false
}
