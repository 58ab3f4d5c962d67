package spared

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"

	"autoban/internal/base/reserved"
)

// guestPorts are the types of port that lead to a container or a virtual machine of this host, or nowhere.
// Any other may lead to other machines: a network card, a bond, a VLAN or a tunnel.
var guestPorts = []string{"veth", "netkit", "tuntap", "dummy"}

// readBridges returns the private networks of the container bridges. Uplinks are the links that have a default route in the main table.
func readBridges(uplinks []int) ([]*Entry, error) {
	links, err := wholeDump(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list this host's bridges: %w", err)
	}
	bridges := containerBridges(links, uplinks)
	if len(bridges) == 0 {
		return nil, nil
	}
	addrs, err := wholeDump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list the addresses of this host's bridges: %w", err)
	}
	var entries []*Entry
	for _, addr := range addrs {
		name, onBridge := bridges[addr.LinkIndex]
		if net, ok := netipx.FromStdIPNet(addr.IPNet); ok && onBridge && isPrivate(net) {
			reason := "it is on the container bridge " + name + ", where a proxy can stand for every client"
			entries = append(entries, newEntry(Container, name, reason, net.Masked()))
		}
	}
	return entries, nil
}

// wholeDump asks again if the list has changed in mid-read, since a port that was skipped may be a physical one.
func wholeDump[T any](dump func() ([]T, error)) ([]T, error) {
	for try := 1; ; try++ {
		list, err := dump()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			return list, err
		}
		if try == 10 {
			return list, nil // The daemon hears of the change, and reads again.
		}
	}
}

// containerBridges returns, by index, the names of the bridges that lead to no other machine.
func containerBridges(links []netlink.Link, uplinks []int) map[int]string {
	bridges := map[int]string{}
	masters := map[int]int{}
	for _, link := range links {
		a := link.Attrs()
		masters[a.Index] = a.MasterIndex
		if link.Type() == "bridge" && !slices.Contains(uplinks, a.Index) {
			bridges[a.Index] = a.Name
		}
	}
	leadsOut := func(port netlink.Link) bool {
		a := port.Attrs()
		if port.Type() != "veth" || a.NetNsID >= 0 {
			return !slices.Contains(guestPorts, port.Type())
		}
		// Both ends are here, so the pair may join two bridges.
		other := masters[a.ParentIndex]
		return other != 0 && bridges[other] == ""
	}
	for before := -1; before != len(bridges); {
		before = len(bridges)
		for _, link := range links {
			if leadsOut(link) {
				delete(bridges, link.Attrs().MasterIndex)
			}
		}
	}
	return bridges
}

func isPrivate(net netip.Prefix) bool {
	return reserved.ClientBits(net.Addr()) == 0 && covers(reserved.Private, net.Masked())
}
