// Package spared knows the addresses that are never jailed automatically, since dropping them would cut off
// this host, all of its clients, or the PBX's own peers. It owns the list of them, which the daemon keeps
// up to date and the judge and autoban why consult.
package spared

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"autoban/internal/base/hostname"
	"autoban/internal/base/wake"
)

// A List holds the host's addresses, default gateways and resolvers, and the peers. It is safe for concurrent use.
type List struct {
	Names    *hostname.Cache
	cacheErr error

	current atomic.Pointer[addresses]
	remotes atomic.Pointer[remotes]
	changed wake.Broadcast
}

type addresses struct {
	own, gateways []netip.Addr   // sorted
	local         []netip.Prefix // the networks of the interfaces
}

// Read returns the list as it is now. It asks no DNS server: names have the addresses that the cache holds.
func Read(settings Settings) (*List, error) {
	l := new(List)
	l.Names, l.cacheErr = hostname.OpenCache(settings.CacheFile)
	l.publish(readSurvey(settings.PeerDir))
	return l, l.readHost()
}

// publish reports whether the networks have changed.
func (l *List) publish(s survey) bool {
	now := s.remotes(l.Names)
	before := l.remotes.Swap(now)
	l.changed.Send()
	return before == nil || !slices.Equal(before.nets, now.nets)
}

// Networks returns those of the resolvers and the peers. The caller must not change them.
func (l *List) Networks() []netip.Prefix { return l.remotes.Load().nets }

// Why returns the reason that a source is spared, or "" if it is not. The zero List knows no host.
func (l *List) Why(source netip.Prefix) string {
	now := l.current.Load()
	switch addr := source.Addr(); {
	case addr.IsLoopback() || addr.IsUnspecified(): // The latter is the /64 of ::1.
		return "it is a loopback address"
	case addr.IsLinkLocalUnicast() || addr.IsMulticast():
		return "it is a link-local or multicast address"
	case now == nil:
	case holdsAny(source, now.own):
		return "this host has an address in it"
	case holdsAny(source, now.gateways):
		return "it is the default gateway, which a proxy or NAT can make every client look like"
	default:
		return l.remotes.Load().why(source)
	}
	return ""
}

func holdsAny(source netip.Prefix, sorted []netip.Addr) bool {
	i, _ := slices.BinarySearchFunc(sorted, source.Masked().Addr(), netip.Addr.Compare)
	return i < len(sorted) && source.Contains(sorted[i])
}

// Follow keeps the host's addresses and gateways up to date until the context ends.
func (l *List) Follow(ctx context.Context) error {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{
		Groups: unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE,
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
	var now addresses
	own, err := net.InterfaceAddrs()
	if err != nil {
		return fmt.Errorf("list this host's addresses: %w", err)
	}
	for _, addr := range own {
		if network, ok := addr.(*net.IPNet); ok {
			now.own = appendIP(now.own, network.IP)
		}
		if network, err := netip.ParsePrefix(addr.String()); err == nil {
			now.local = append(now.local, network.Masked())
		}
	}
	anyTable := &netlink.Route{Table: unix.RT_TABLE_UNSPEC}
	err = netlink.RouteListFilteredIter(netlink.FAMILY_ALL, anyTable, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
		if isDefault(r) {
			now.gateways = appendIP(now.gateways, r.Gw)
			for _, hop := range r.MultiPath {
				now.gateways = appendIP(now.gateways, hop.Gw)
			}
		}
		return true
	})
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("list this host's routes: %w", err)
	}
	slices.SortFunc(now.own, netip.Addr.Compare)
	slices.SortFunc(now.gateways, netip.Addr.Compare)
	l.current.Store(&now)
	l.changed.Send()
	return nil
}

func isDefault(r netlink.Route) bool {
	if r.Dst == nil {
		return true
	}
	bits, _ := r.Dst.Mask.Size()
	return bits == 0
}

func appendIP(addrs []netip.Addr, ip net.IP) []netip.Addr {
	if addr, ok := netip.AddrFromSlice(ip); ok {
		return append(addrs, addr.Unmap())
	}
	return addrs
}
