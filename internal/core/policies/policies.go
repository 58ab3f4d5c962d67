// Package policies holds what the user has decided about bans: the policies, the whitelist, and where the state
// is kept. The modules fill in the Settings from the configuration, and the rest of core and output goes by them.
package policies

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"autoban/internal/base/hostname"
	"autoban/internal/base/stored"
	"autoban/internal/core/ladder"
	"autoban/internal/core/spared"
	"autoban/internal/input/feed"
	"autoban/nftstate"
)

// DefaultName is what people call the default policy. Its Name is empty.
const DefaultName = "default"

// Label returns what people call the policy with a name.
func Label(name string) string { return cmp.Or(name, DefaultName) }

// A Policy is what is done with the offenders of some watchers.
type Policy struct {
	Name string
	ladder.Policy
	MaxJailed, MaxWatched int                  // 0 for no limit
	Ports                 []nftstate.PortRange // none means all traffic
	Then                  *Policy              // each jailing is one failure there
	NoDrop                bool                 // autoban's own rule does not drop its jail
	BansNobody            bool                 // it is a jail of fail2ban's that nothing enforces

	// These are not counted in this policy. Unlike the whitelist, they may be in others.
	Ignore      []netip.Prefix
	IgnoreNames []hostname.Name
}

// Ignores reports whether an address is one that the policy does not count. The cache may be nil.
func (p *Policy) Ignores(addr netip.Addr, cache *hostname.Cache) bool {
	return slices.ContainsFunc(p.Ignore, func(net netip.Prefix) bool { return net.Contains(addr) }) ||
		cache != nil && slices.ContainsFunc(p.IgnoreNames, func(name hostname.Name) bool { return slices.Contains(cache.Addrs(name), addr) })
}

// PerPort reports whether this is one of the policies that hold blocklistd's entries.
func (p *Policy) PerPort() bool { return nftstate.Set{Policy: p.Name}.PerPort() }

// Settings do not change once they are loaded.
type Settings struct {
	Policies       []*Policy // the default one first
	Whitelist      []netip.Prefix
	WhitelistNames []hostname.Name
	AllowFeeds     []feed.Settings
	PeerDir        string // Asterisk's configuration; empty if its peers are not spared

	Table      string
	Input      bool // hook on input, not prerouting
	IPv6Prefix int
	StateFile  string
	DryRun     bool
	Doubtful   bool // they come from a file with faults, and so must not shape the tables
	Served     bool // a command has these from the running daemon, which keeps the tables whole

	ASBan      bool // whole networks are blocked
	ASBanDrops bool // by autoban's own rule
}

// FindPolicy returns a policy by its name or label.
func (s *Settings) FindPolicy(name string) (*Policy, error) {
	var known []string
	for _, p := range s.Policies {
		label := Label(p.Name)
		// The name of an environment variable cannot hold a hyphen.
		if strings.EqualFold(strings.ReplaceAll(label, "-", "_"), strings.ReplaceAll(Label(name), "-", "_")) {
			return p, nil
		}
		known = append(known, label)
	}
	return nil, fmt.Errorf("there is no policy %q: use one of %s, or add a [policy.NAME] section", name, strings.Join(known, ", "))
}

// Ruleset returns the tables that the settings call for.
func (s *Settings) Ruleset() nftstate.Ruleset {
	r := nftstate.Ruleset{Table: s.Table, Input: s.Input, IPv6Bits: s.IPv6Prefix, ASBan: s.ASBanDrops, NoRules: s.DryRun}
	for _, p := range s.Policies {
		r.Policies = append(r.Policies, nftstate.Policy{Name: p.Name, Ports: p.Ports, NoDrop: p.NoDrop, Trust: p.TrustTime > 0})
	}
	return r
}

// WithTable calls use with a connection of its own to the tables.
func (s *Settings) WithTable(use func(*nftstate.Table) error) error {
	table, err := nftstate.Open(s.Ruleset())
	if err != nil {
		return err
	}
	defer table.Close()
	return use(table)
}

// Beside returns the path of a file that is kept beside the state file, such as a bookmark or a cache.
// It is empty in a dry run.
func (s *Settings) Beside(name stored.Name) string { return name.Beside(s.StateFile) }

// CachedWhitelist returns all that the configuration whitelists, as the daemon last saved it.
func (s *Settings) CachedWhitelist() []netip.Prefix {
	return slices.Concat(s.OwnWhitelist(), s.FedWhitelist())
}

// WhitelistElements is CachedWhitelist as the kernel holds it. Doubtful settings give only the allow feeds,
// which no record has.
func (s *Settings) WhitelistElements() (elements []nftstate.Element) {
	add := func(nets []netip.Prefix, comment string) {
		for _, net := range nets {
			key := nftstate.Key{Set: nftstate.Set{Role: nftstate.Whitelist}, Net: net}
			elements = append(elements, nftstate.Element{Key: key, Comment: comment})
		}
	}
	add(s.FedWhitelist(), nftstate.ByFeed)
	if !s.Doubtful {
		add(s.OwnWhitelist(), nftstate.ByConfig)
	}
	return elements
}

// FedWhitelist returns what the cached copies of the allow feeds list.
func (s *Settings) FedWhitelist() (nets []netip.Prefix) {
	for _, f := range s.AllowFeeds {
		list, _ := f.Cached() // The daemon warns of a damaged one.
		nets = append(nets, list.Prefixes()...)
	}
	return nets
}

// OwnWhitelist returns the whitelist's networks, and the addresses that the daemon last saved for its names.
func (s *Settings) OwnWhitelist() []netip.Prefix {
	cache, _ := hostname.OpenCache(s.Spared().CacheFile) // The daemon warns of a damaged one.
	return slices.Concat(s.Whitelist, cache.Networks(s.WhitelistNames...))
}

// Spared returns where to find the peers, and which other names to resolve.
func (s *Settings) Spared() spared.Settings {
	var ignored []hostname.Name
	for _, p := range s.Policies {
		ignored = append(ignored, p.IgnoreNames...)
	}
	return spared.Settings{Ignored: ignored, PeerDir: s.PeerDir, Whitelist: s.WhitelistNames, CacheFile: s.Beside(stored.HostNames)}
}
