package nftstate

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A feed is a list of addresses that may not open connections. It lives in autoban's tables, but is no part of the
// Ruleset and has no Role, so no snapshot holds it. Nothing dumps its sets, which may have a million elements.
//
// In each table it has a base chain, feed_NAME, and two sets: feed_NAME/hosts_a is a hash of single addresses, and
// feed_NAME/nets_a has the intervals. A whole new copy is filled into the sets that end in _b, and the next in _a again.
// If a firewall's file has put both pairs to use, _c follows.
const feedPrefix = "feed_"

// feedSets are one copy of a feed in one table.
type feedSets struct{ hosts, nets *place }

func (r *Ruleset) feedSets(name string, f family, side string) feedSets {
	hosts := place{family: f, table: r.Table, name: feedPrefix + name + "/hosts" + side, v6: f == ip6}
	hosts.bits = 8 * hosts.addrLen()
	nets := hosts
	nets.name, nets.intervals = feedPrefix+name+"/nets"+side, true
	return feedSets{&hosts, &nets}
}

func (s feedSets) both() []*place { return []*place{s.hosts, s.nets} }

// feedOf returns the name of the feed that a chain or a set belongs to.
func feedOf(object string) (name string, ok bool) {
	name, ok = strings.CutPrefix(object, feedPrefix)
	name, _, _ = strings.Cut(name, "/")
	return name, ok
}

// feedChain comes after connection tracking, as asbanChain does. In a dry run it has no hook, so no packet meets it.
func (t *Table) feedChain(name string, f family) *nftables.Chain {
	if t.ruleset.NoRules {
		return &nftables.Chain{Table: t.libraryTable(f), Name: feedPrefix + name}
	}
	return t.libraryChain(f, chain{name: feedPrefix + name, priority: -150})
}

// feedRules look at the whitelist last, so that only a listed source pays for it.
func (r *Ruleset) feedRules(sets feedSets, ports []PortRange) [][]expr.Any {
	f := sets.hosts.family
	rules := [][]expr.Any{rule{}.expressions()}
	if f == ip6 {
		for _, pass := range neighbourDiscovery {
			rules = append(rules, pass.expressions())
		}
	}
	if len(ports) == 0 {
		ports = []PortRange{{}}
	}
	for _, p := range sets.both() {
		for _, ports := range ports {
			unlisted := r.place(Set{Role: Whitelist}, f).matchSource()
			unlisted[len(unlisted)-1].(*expr.Lookup).Invert = true
			drop := rule{place: p, ports: ports, opening: !r.NoRules, drop: true}.expressions()
			const counterAndVerdict = 2
			rules = append(rules, slices.Insert(drop, len(drop)-counterAndVerdict, unlisted...))
		}
	}
	return rules
}

// A liveFeed is a feed's chain in one table, as the kernel has it.
type liveFeed struct {
	name    string
	chain   *nftables.Chain
	rules   [][]expr.Any // with their counters at zero
	sets    []string     // those of the feed that the rules use
	dropped uint64
}

func (t *Table) liveFeeds(conn *nftables.Conn, f family) (feeds []liveFeed, err error) {
	chains, err := conn.ListChainsOfTableFamily(nftables.TableFamily(f))
	if err != nil {
		return nil, err
	}
	for _, c := range chains {
		name, isFeed := feedOf(c.Name)
		if !isFeed || c.Table.Name != t.ruleset.Table {
			continue
		}
		rules, err := conn.GetRules(c.Table, c)
		if err != nil {
			return nil, err
		}
		live := liveFeed{name: name, chain: c}
		for _, r := range rules {
			live.note(r.Exprs)
		}
		feeds = append(feeds, live)
	}
	return feeds, nil
}

func (l *liveFeed) note(rule []expr.Any) {
	l.rules = append(l.rules, rule)
	for _, e := range rule {
		switch e := e.(type) {
		case *expr.Lookup:
			if !e.Invert && !slices.Contains(l.sets, e.SetName) {
				l.sets = append(l.sets, e.SetName)
			}
		case *expr.Counter:
			l.dropped += e.Packets
			*e = expr.Counter{}
		}
	}
}

// FeedDrops returns the number of packets dropped for each feed that is in the kernel, by its name.
func (t *Table) FeedDrops() (map[string]uint64, error) {
	packets := map[string]uint64{}
	return packets, withConn(func(conn *nftables.Conn) error {
		for _, f := range families {
			feeds, err := t.liveFeeds(conn, f)
			if err != nil {
				return err
			}
			for _, live := range feeds {
				packets[live.name] += live.dropped
			}
		}
		return nil
	})
}

// FeedsWith names the feeds in the kernel that list an address, whether or not it is whitelisted.
func (t *Table) FeedsWith(addr netip.Addr) (names []string, err error) {
	f := familyOf(netip.PrefixFrom(addr, 0))
	var feeds []liveFeed
	err = withConn(func(conn *nftables.Conn) (err error) {
		feeds, err = t.liveFeeds(conn, f)
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, live := range feeds {
		for _, set := range live.sets {
			listed, err := t.socket.holds(&place{family: f, table: t.ruleset.Table, name: set, v6: f == ip6}, addr)
			if err != nil {
				return nil, err
			} else if listed {
				names = append(names, live.name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// LookupAddr is LookupLive for one address. In the same round trip it finds which of some feeds list that.
func (t *Table) LookupAddr(addr netip.Addr, keys []Key, feeds []string) (found []Element, listedBy []string, err error) {
	host := netip.PrefixFrom(addr, addr.BitLen())
	var others []*place
	for _, name := range feeds {
		for _, side := range []string{"_a", "_b"} { // A set that is not there holds nothing.
			others = append(others, t.ruleset.feedSets(name, familyOf(host), side).both()...)
		}
	}
	// These sets have no Role, so their keys carry an index.
	const other = Role(0xff)
	all := append(make([]Key, 0, len(keys)+len(others)+1), keys...)
	for i := range others {
		all = append(all, Key{Set: Set{Role: other}, Net: host, Account: uint32(i)})
	}
	// Only what is found bears the generation. Without a stamp, each address that is in no set would take two more trips.
	all = append(all, Key{Set: Set{Role: other}, Net: liveStamp, Account: uint32(len(others))})
	others = append(others, t.ruleset.stampPlace(ip4))
	found, err = t.lookupLive(nil, all, func(k Key) *place {
		if k.Set.Role == other {
			return others[k.Account]
		}
		return t.placeOf(k)
	})
	if err != nil {
		return nil, nil, err
	}
	for i, e := range found[len(keys) : len(found)-1] {
		if e.Exists() {
			name, _ := feedOf(others[i].name)
			listedBy = append(listedBy, name)
		}
	}
	return found[:len(keys)], slices.Compact(listedBy), nil
}

func (s *socket) holds(p *place, addr netip.Addr) (bool, error) {
	found, err := s.lookup(nil, []Key{{Net: netip.PrefixFrom(addr, addr.BitLen())}}, func(Key) *place { return p })
	return err == nil && found[0].Exists(), err
}

// PruneFeeds deletes all feeds but the named ones from the kernel.
func (t *Table) PruneFeeds(keep ...string) error {
	unwanted := func(object string) bool {
		name, isFeed := feedOf(object)
		return isFeed && !slices.Contains(keep, name)
	}
	err := withConn(func(conn *nftables.Conn) error {
		for _, f := range families {
			if _, err := t.planChainRemoval(conn, f, unwanted); err != nil && !errors.Is(err, ErrMissing) {
				return err
			}
		}
		return conn.Flush()
	})
	if err == nil {
		err = t.removeFeedSets(func(_ family, set string) bool { return unwanted(set) })
	}
	if err != nil {
		return fmt.Errorf("delete old feeds from table %s: %w", t.ruleset.Table, missing(err))
	}
	return nil
}

// planChainRemoval queues the deletion of some feeds' chains. It returns how much they have dropped.
func (t *Table) planChainRemoval(conn *nftables.Conn, f family, unwanted func(chain string) bool) (dropped uint64, err error) {
	feeds, err := t.liveFeeds(conn, f)
	for _, live := range feeds {
		if unwanted(live.chain.Name) {
			dropped += live.dropped
			conn.FlushChain(live.chain)
			conn.DelChain(live.chain)
		}
	}
	return dropped, err
}

// removeFeedSets deletes sets whose chains are gone. One that a rule of the user's refers to must stay, and is
// emptied, since nothing will keep it up to date.
func (t *Table) removeFeedSets(unwanted func(f family, set string) bool) error {
	for _, f := range families {
		shapes, err := t.shapes(f, t.ruleset.Table)
		if err != nil && !errors.Is(err, ErrMissing) {
			return err
		}
		for name := range shapes {
			if !unwanted(f, name) {
				continue
			}
			set := &nftables.Set{Table: t.libraryTable(f), Name: name}
			err := withConn(func(conn *nftables.Conn) error { conn.DelSet(set); return conn.Flush() })
			if errors.Is(err, unix.EBUSY) {
				_ = withConn(func(conn *nftables.Conn) error { conn.FlushSet(set); return conn.Flush() }) // It may be constant.
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}
