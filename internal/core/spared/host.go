package spared

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Follow keeps the host's addresses, gateways and bridges up to date until the context ends.
func (l *List) Follow(ctx context.Context) error {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{
		Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE,
	})
	if err != nil {
		return fmt.Errorf("follow this host's addresses: %w", err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := conn.SetBPF(addressesAndDefaultRoutes()); err != nil {
		return fmt.Errorf("follow this host's addresses: %w", err)
	}
	for ctx.Err() == nil {
		_ = l.readHost() // It fails only while things change, and then another message follows.
		if _, err := conn.Receive(); err != nil && ctx.Err() == nil && !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("follow this host's addresses: %w", err)
		}
	}
	return nil
}

// addressesAndDefaultRoutes keeps a router's other routes, which may be a million, from waking us.
func addressesAndDefaultRoutes() []bpf.RawInstruction {
	const typeOffset, prefixLengthOffset = 4, unix.NLMSG_HDRLEN + 1
	program, _ := bpf.Assemble([]bpf.Instruction{ // It is constant and valid.
		bpf.LoadAbsolute{Off: typeOffset, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: unix.RTM_NEWROUTE, SkipTrue: 2},
		bpf.LoadAbsolute{Off: prefixLengthOffset, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipFalse: 1},
		bpf.RetConstant{Val: 1 << 30},
		bpf.RetConstant{Val: 0},
	})
	return program
}

func (l *List) readHost() error {
	var own, local, gateways []*Entry
	addrs, err := net.InterfaceAddrs()
	if err != nil {
		return fmt.Errorf("list this host's addresses: %w", err)
	}
	for _, addr := range addrs {
		if network, err := netip.ParsePrefix(addr.String()); err == nil {
			own = append(own, newEntry(Own, "", "this host has an address in it", host(network.Addr())))
			local = append(local, newEntry(LocalNetwork, "", "it is on a local network", network.Masked()))
		}
	}
	addGateway := func(ip net.IP) {
		const reason = "it is the default gateway, which a proxy or NAT can make every client look like"
		if addr, ok := netip.AddrFromSlice(ip); ok {
			gateways = append(gateways, newEntry(Gateway, "", reason, host(addr.Unmap())))
		}
	}
	var uplinks []int
	anyTable := &netlink.Route{Table: unix.RT_TABLE_UNSPEC}
	err = netlink.RouteListFilteredIter(netlink.FAMILY_ALL, anyTable, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
		if !isDefault(r) {
			return true
		}
		for _, hop := range append(r.MultiPath, &netlink.NexthopInfo{Gw: r.Gw, LinkIndex: r.LinkIndex}) {
			addGateway(hop.Gw)
			if r.Table == unix.RT_TABLE_MAIN { // Another table may lead to a VPN's container.
				uplinks = append(uplinks, hop.LinkIndex)
			}
		}
		return true
	})
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("list this host's routes: %w", err)
	}
	bridges, err := readBridges(uplinks)
	if err != nil {
		return err
	}
	l.update(func() {
		l.host = slices.Concat(own, gateways, local)
		l.bridges = bridges
	})
	return nil
}

func isDefault(r netlink.Route) bool {
	if r.Dst == nil {
		return true
	}
	bits, _ := r.Dst.Mask.Size()
	return bits == 0
}
