package bans

import (
	"net/netip"
	"slices"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/hostname"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// A Case is all that the kernel has on one address.
type Case struct {
	Addr        netip.Addr
	Elements    []nftstate.Element
	Whitelisted bool
	Names       []string // those on the whitelist that have the address
	DroppedBy   []nftstate.Set
	OldTables   []OldTable  // those that drop it
	Feeds       []FeedMatch // filled in by the caller, which knows the feeds
	Gaps        []string    // what gets past those sets all the same
	Own         bool        // it is this host's, so its packets come by loopback
	Spared      string      // why it is never jailed, if so
	IgnoredBy   []string    // the policies that have it in their ignoreip
	Prospects   []Prospect
	Failing     []FailingAccount
}

// A FeedMatch is a feed that lists an address.
type FeedMatch struct {
	Name   string               `json:"name"`
	Action string               `json:"action"`
	Drops  bool                 `json:"drops"`
	Ports  []nftstate.PortRange `json:"-"`
}

// Droppers names the sets, the feeds and the old tables that drop the address.
func (c Case) Droppers() []string {
	names := []string{}
	for _, set := range c.DroppedBy {
		names = append(names, set.String())
	}
	for _, f := range c.Feeds {
		if f.Drops {
			names = append(names, "feed."+f.Name)
		}
	}
	for _, name := range c.OldTables {
		names = append(names, "table."+string(name))
	}
	return names
}

// A FailingAccount is one that keeps failing from a trusted source.
type FailingAccount struct {
	Addr     string `json:"addr"`
	Account  string `json:"account"`
	Policy   string `json:"policy"`
	Failures int    `json:"failures"` // in the latest watchtime
}

// FailingAccounts lists those that the excuses among some elements name.
func FailingAccounts(elements []nftstate.Element) (failing []FailingAccount) {
	for _, e := range elements {
		if e.Set.Role != nftstate.Excuse {
			continue
		}
		if note := e.Note(); note.Account != "" {
			failing = append(failing, FailingAccount{addrlist.Format(e.Net), note.Account, policies.Label(e.Set.Policy), note.Failures})
		}
	}
	return failing
}

// A Prospect is what a policy would do next.
type Prospect struct {
	Policy   *policies.Policy
	Failures int // that it would take
	Sentence time.Duration
}

// Why looks an address up in every set, or in the lists and the sets of one policy. hasEnforcer tells whether
// something other than autoban's rule drops a policy's jail in one family.
func (ed *Editor) Why(addr netip.Addr, policy string, hasEnforcer func(p *policies.Policy, ipv6 bool) bool) (Case, error) {
	c := Case{Addr: addr}
	sets, err := ed.Sets([]string{All, "blacklist", "whitelist", "asban"}, policy)
	if err != nil {
		return c, err
	}
	for _, set := range sets {
		elements, err := covering(ed.Table, set, addr)
		if err != nil {
			return c, err
		}
		c.Failing = append(c.Failing, FailingAccounts(elements)...)
		if set.Role != nftstate.Excuse {
			c.Elements = append(c.Elements, elements...)
		}
	}
	c.Whitelisted = c.element(nftstate.Set{Role: nftstate.Whitelist}).Exists()
	rules, err := ed.Table.Dropped()
	if err != nil {
		return c, err
	}
	never, err := spared.Read(ed.Config.Spared())
	if err != nil {
		return c, err
	}
	c.Own = never.IsOwn(addr)
	if !c.Own {
		c.OldTables, err = ed.oldTablesDropping(addr)
		if err != nil {
			return c, err
		}
	}
	for _, set := range sets {
		_, drops := rules[set]
		switch set.Role {
		case nftstate.Jail:
			p, err := ed.Config.FindPolicy(set.Policy)
			drops = drops || err == nil && hasEnforcer(p, addr.Is6())
		case nftstate.ASBan:
			drops = drops || ed.Config.ASBan && !ed.Config.ASBanDrops
		}
		if drops && !ed.Config.DryRun && !c.Whitelisted && !c.Own && c.element(set).Exists() {
			c.DroppedBy = append(c.DroppedBy, set)
		}
	}
	if len(c.DroppedBy) > 0 {
		c.Gaps, err = Gaps(ed.Config, c.DroppedBy, addr)
	}
	ed.nameElements(c.Elements)
	c.Names = ed.WhitelistNames()[addr]
	c.Spared = never.Why(ed.Table.Source(nftstate.Set{}, addr))
	for _, p := range ed.Config.Policies {
		if p.Ignores(addr, never.Names) && slices.Contains(sets, nftstate.Set{Role: nftstate.Jail, Policy: p.Name}) {
			c.IgnoredBy = append(c.IgnoredBy, p.Name)
		}
	}
	if c.Spared == "" && !c.Whitelisted {
		c.Prospects = ed.prospects(c, policy)
	}
	return c, err
}

// covering dumps a set only if a lookup cannot tell: for a source's ports or accounts.
func covering(table *nftstate.Table, set nftstate.Set, addr netip.Addr) ([]nftstate.Element, error) {
	if set.Role != nftstate.Excuse && !set.PerPort() {
		e, err := table.Covering(set, addr)
		if !e.Exists() {
			return nil, err
		}
		return []nftstate.Element{e}, nil
	}
	elements, err := table.Elements(set)
	return slices.DeleteFunc(elements, func(e nftstate.Element) bool { return !e.Net.Contains(addr) }), err
}

func (c Case) element(set nftstate.Set) nftstate.Element {
	if i := slices.IndexFunc(c.Elements, func(e nftstate.Element) bool { return e.Set == set }); i >= 0 {
		return c.Elements[i]
	}
	return nftstate.Element{}
}

// prospects covers the policies that know the address, or else the one that was asked about.
func (ed *Editor) prospects(c Case, policy string) (prospects []Prospect) {
	knows := func(policy string) bool {
		return slices.ContainsFunc(c.Elements, func(e nftstate.Element) bool { return !e.Set.Role.HoldsNetworks() && e.Set.Policy == policy })
	}
	names, _ := hostname.OpenCache(ed.Config.Spared().CacheFile) // The daemon warns of a damaged one.
	asked, _ := ed.Config.FindPolicy(policy)
	anyKnows := slices.ContainsFunc(ed.Config.Policies, func(p *policies.Policy) bool { return knows(p.Name) })
	for _, p := range ed.Config.Policies {
		jail := c.element(nftstate.Set{Role: nftstate.Jail, Policy: p.Name})
		if p.PerPort() || !knows(p.Name) && (anyKnows || p != asked) || jail.Exists() && jail.Timeout == ladder.Forever {
			continue
		}
		if p.MaxCount == 0 || p.Ignores(c.Addr, names) {
			continue
		}
		parole := c.element(nftstate.Set{Role: nftstate.Parole, Policy: p.Name})
		standing := ladder.Standing{Parole: ladder.Term{Held: parole.Exists(), Length: parole.Timeout, Left: parole.Left}}
		standing.Sentence, standing.Jailings = parole.Note().Sentence, parole.Note().Jailings
		standing.Trust.Held = c.element(nftstate.Set{Role: nftstate.Trust, Policy: p.Name}).Exists()
		if watch := c.element(nftstate.Set{Role: nftstate.Watch, Policy: p.Name}); watch.Exists() {
			standing.Failures = Failures(watch)
		}
		prospects = append(prospects, Prospect{p, p.FailuresLeft(&standing), p.NextSentence(&standing)})
	}
	return prospects
}
