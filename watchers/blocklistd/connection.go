package blocklistd

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"autoban/watchers/blocklistd/internal/wire"
)

// A connection is the socket that came with a report, as the kernel describes it.
type connection struct {
	protocol uint8
	local    netip.AddrPort
	peer     netip.Addr
	holder   uint32 // the user who made the socket
	sender   uint32 // the user who reported it
}

// A namespace is the inode of a network namespace.
type namespace uint64

func namespaceOf(socket int) (namespace, error) {
	fd, err := unix.IoctlRetInt(socket, unix.SIOCGSKNS)
	if err != nil {
		return 0, fmt.Errorf("find a socket's network namespace, which takes NET_ADMIN: %w", err)
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	err = unix.Fstat(fd, &stat)
	return namespace(stat.Ino), err
}

const notAccepted wire.Flaw = "not_accepted"

// inspect finds out what a descriptor proves, and never changes it: the service is still using it.
// It believes the claimed peer only of an unconnected UDP socket.
func inspect(fd int, guarded namespace, claimed netip.AddrPort) (c connection, err error) {
	option := func(name int) int {
		value, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, name)
		return value
	}
	family, kind, protocol := option(unix.SO_DOMAIN), option(unix.SO_TYPE), option(unix.SO_PROTOCOL)
	switch inet := family == unix.AF_INET || family == unix.AF_INET6; {
	case family == unix.AF_UNSPEC:
		return c, wire.Flaw("not_a_socket")
	case inet && kind == unix.SOCK_STREAM && (protocol == unix.IPPROTO_TCP || protocol == unix.IPPROTO_MPTCP):
		c.protocol = unix.IPPROTO_TCP
	case inet && kind == unix.SOCK_DGRAM && protocol == unix.IPPROTO_UDP:
		c.protocol = unix.IPPROTO_UDP
	default:
		return c, wire.Flaw("not_tcp_or_udp")
	}
	if home, err := namespaceOf(fd); err != nil || home != guarded {
		return c, wire.Flaw("other_namespace")
	}
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return c, err
	}
	c.holder, c.local, c.peer = stat.Uid, localOf(fd), peerOf(fd, family).Addr()
	if c.protocol == unix.IPPROTO_UDP && !c.peer.IsValid() {
		c.peer = claimed.Addr()
	}
	switch local := c.local.Addr(); {
	case c.local.Port() == 0:
		return c, wire.Flaw("no_port")
	case !c.peer.IsValid() || c.peer.Is4() != local.Is4() && local != netip.IPv6Unspecified():
		return c, wire.Flaw("no_peer")
	case c.protocol == unix.IPPROTO_TCP && isOutgoing(fd):
		return c, notAccepted
	}
	return c, nil
}

func localOf(fd int) netip.AddrPort {
	name, _ := unix.Getsockname(fd)
	switch name := name.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(name.Addr), uint16(name.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(name.Addr).Unmap(), uint16(name.Port))
	}
	return netip.AddrPort{}
}

// peerOf uses SO_PEERNAME. With getpeername, a client could escape by resetting its connection first.
func peerOf(fd, family int) netip.AddrPort {
	var name [unix.SizeofSockaddrInet6]byte
	size := uint32(len(name))
	if family == unix.AF_INET {
		size = unix.SizeofSockaddrInet4 // The kernel refuses a larger buffer.
	}
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_PEERNAME,
		uintptr(unsafe.Pointer(&name)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return netip.AddrPort{}
	}
	return wire.ParseSockaddr(name[:size])
}

// isOutgoing is true of a TCP socket that shows it has sent the first SYN: the kernel counts that as a byte
// acknowledged, but not as one sent. False proves nothing.
func isOutgoing(fd int) bool {
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return false
	}
	counted := info.Bytes_sent > 0 || info.Data_segs_out == 0 // Linux before 4.19 does not count bytes sent.
	return info.State == unix.BPF_TCP_SYN_SENT || info.State == unix.BPF_TCP_ESTABLISHED && counted && info.Bytes_acked > info.Bytes_sent
}

// authorize returns nil if the sender may have the peer blocked: from this port if portAlone, or else from all.
// Anyone can open a socket, and a block covers its port on all of the host's addresses.
func (c connection) authorize(trusted, portAlone bool) error {
	var others []server
	if c.protocol == unix.IPPROTO_TCP || !trusted {
		var err error
		others, err = servers(c.protocol, c.local.Port())
		if err != nil && trusted {
			return nil
		} else if err != nil {
			return err
		}
	}
	owner := c.holder
	if c.protocol == unix.IPPROTO_TCP {
		// The listener tells whose port it is: a worker that accepts is often another user.
		i := slices.IndexFunc(others, func(s server) bool { return s.covers(c.local.Addr()) })
		if i < 0 {
			return notAccepted
		}
		owner = others[i].owner
	}
	shared := slices.ContainsFunc(others, func(s server) bool {
		return s.owner != owner && (!s.addr.IsLoopback() || s.covers(c.local.Addr()))
	})
	switch {
	case trusted || portAlone && !shared || privileged(c.local.Port()):
		return nil
	case portAlone:
		return wire.Flaw("shared_port")
	}
	return wire.Flaw("not_an_owner")
}

// privileged reports whether ordinary users are kept from binding a port.
func privileged(port uint16) bool {
	setting, _ := os.ReadFile("/proc/sys/net/ipv4/ip_unprivileged_port_start")
	first, _ := strconv.Atoi(strings.TrimSpace(string(setting)))
	return int(port) < first
}
