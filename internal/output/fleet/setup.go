package fleet

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"autoban/internal/core/pardons"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// A setup is the part of a configuration that decides what the records in Redis mean to this node.
// The memory keeps the last one, so that a new configuration gives old records no new meaning.
type setup struct {
	node       string
	ipv6Prefix int
	policies   []string // their labels
}

func setupOf(c *Settings) setup {
	s := setup{node: c.Redis.Node, ipv6Prefix: c.IPv6Prefix}
	for _, p := range c.Policies {
		s.policies = append(s.policies, policies.Label(p.Name))
	}
	return s
}

func (s setup) line() string {
	return fmt.Sprintln("setup", s.node, s.ipv6Prefix, strings.Join(s.policies, ","))
}

var (
	allIPv4 = netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	allIPv6 = netip.PrefixFrom(netip.IPv6Unspecified(), 0)
)

// configure notes what has changed since the node last ran, and returns the lines to append to the file.
func (m *memory) configure(c *Settings, freed *pardons.Log) (lines []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	old, next, now := m.setup, setupOf(c), time.Now()
	if old.line() == next.line() {
		return nil
	}
	add := func(jail nftstate.Set, at time.Time, nets ...netip.Prefix) { freed.Add([]nftstate.Set{jail}, nets, at) }
	earlier := freed.All()
	for _, policy := range c.Policies {
		jail := nftstate.Set{Role: nftstate.Jail, Policy: policy.Name}
		if policy.Name != "" && !slices.Contains(old.policies, policy.Name) {
			for p, at := range earlier {
				if p.Set == defaultJail { // It has held this policy's sentences until now.
					add(jail, at, p.Net)
				}
			}
		}
		if next.ipv6Prefix < old.ipv6Prefix { // Running sentences would be adopted again, for wider networks.
			add(jail, now, allIPv6)
		}
	}
	for _, name := range old.policies {
		if !slices.Contains(next.policies, name) { // Its sentences must not move to the default jail.
			jail := nftstate.Set{Role: nftstate.Jail, Policy: name}
			add(jail, now, allIPv4, allIPv6)
		}
	}
	if old.node != "" && old.node != next.node {
		m.formerNames[old.node] = now
		lines = append(lines, renamedLine(old.node, now))
	}
	if _, was := m.formerNames[next.node]; was {
		delete(m.formerNames, next.node)
		lines = append(lines, retiredLine(next.node))
	}
	m.setup = next
	return append(lines, next.line())
}
