package bans

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// Gaps describes the traffic that gets past autoban's rules for some sets, as far as this host shows it.
// With a valid address, it leaves out what cannot come from there.
func Gaps(c *policies.Settings, sets []nftstate.Set, addr netip.Addr) (gaps []string, err error) {
	flowtables, err := nftstate.Flowtables()
	if err != nil {
		return nil, fmt.Errorf("list the flowtables: %w", err)
	}
	for _, name := range flowtables {
		gaps = append(gaps, "a forwarded flow that is already in the flowtable "+name+" goes on until it ends")
	}
	if c.Input {
		return gaps, nil // The rest is about forwarded traffic, which this hook is not meant to see.
	}
	ports, err := portGaps(c, sets)
	if err != nil {
		return nil, fmt.Errorf("list the NAT rules: %w", err)
	}
	bridges, err := bridgeGaps(addr)
	if err != nil {
		return nil, fmt.Errorf("list the bridges: %w", err)
	}
	return slices.Concat(gaps, ports, bridges), nil
}

// portGaps finds the ports that reach a policy's ports by NAT, which comes after autoban's rules.
func portGaps(c *policies.Settings, sets []nftstate.Set) (gaps []string, err error) {
	var limited []*policies.Policy
	for _, p := range c.Policies {
		if len(p.Ports) > 0 && !p.NoDrop && slices.Contains(sets, nftstate.Set{Role: nftstate.Jail, Policy: p.Name}) {
			limited = append(limited, p)
		}
	}
	if len(limited) == 0 {
		return nil, nil
	}
	redirections, err := nftstate.Redirections()
	for _, p := range limited {
		for _, r := range redirections {
			if hasPort(p, r.To) && !hasPort(p, r.From) {
				gaps = append(gaps, fmt.Sprintf("%s is published as %s, which policy %s does not drop: add %[2]s to its ports",
					r.To, r.From, policies.Label(p.Name)))
			}
		}
	}
	return gaps, err
}

func hasPort(p *policies.Policy, port nftstate.Port) bool {
	return slices.ContainsFunc(p.Ports, func(r nftstate.PortRange) bool {
		return r.Protocol == port.Protocol && r.First <= port.Number && port.Number <= r.Last
	})
}

// bridgeGaps finds the bridges that pass frames between their ports without showing them to the IP hooks.
func bridgeGaps(addr netip.Addr) (gaps []string, err error) {
	setting := "bridge-nf-call-iptables"
	if addr.Is6() {
		setting = "bridge-nf-call-ip6tables"
	}
	value, _ := os.ReadFile("/proc/sys/net/bridge/" + setting) // It is missing without br_netfilter.
	if strings.TrimSpace(string(value)) == "1" {
		return nil, nil
	}
	links, err := netlink.LinkList()
	ports := map[int]int{}
	for _, link := range links {
		ports[link.Attrs().MasterIndex]++
	}
	for _, link := range links {
		if link.Type() == "bridge" && ports[link.Attrs().Index] > 1 && mayCarry(link, addr) {
			gaps = append(gaps, fmt.Sprintf("traffic between the ports of bridge %s is not filtered: load br_netfilter, and set net.bridge.%s = 1",
				link.Attrs().Name, setting))
		}
	}
	return gaps, err
}

// mayCarry is false for a bridge that this host routes to, such as Docker's, if the address is reached another way.
func mayCarry(bridge netlink.Link, addr netip.Addr) bool {
	own, _ := netlink.AddrList(bridge, netlink.FAMILY_V4)
	if !addr.IsValid() || len(own) == 0 {
		return true
	}
	routes, err := netlink.RouteGet(addr.AsSlice())
	return err != nil || slices.ContainsFunc(routes, func(r netlink.Route) bool { return r.LinkIndex == bridge.Attrs().Index })
}
