package rig

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

// A Host is a network namespace with its loopback interface up. It lasts as long as its test.
type Host struct {
	t    testing.TB
	ns   *os.File
	work chan func()
}

// NewHost makes a host that is connected to nothing.
func NewHost(t testing.TB) *Host {
	t.Helper()
	h := hostAfter(t, func() error { return unix.Unshare(unix.CLONE_NEWNET) })
	// Duplicate address detection would hold each IPv6 address back for a second.
	h.Sysctl("net/ipv6/conf/default/accept_dad", "0")
	h.Must("ip", "link", "set", "lo", "up")
	return h
}

// Join makes a host of a network namespace that the test has had another program make, such as a container's.
func Join(t testing.TB, namespace string) *Host {
	t.Helper()
	ns, err := os.Open(namespace)
	Check(t, err)
	defer ns.Close()
	return hostAfter(t, func() error { return unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET) })
}

func hostAfter(t testing.TB, enter func() error) *Host {
	t.Helper()
	if os.Getenv(isolatedEnv) == "" {
		t.Fatal("TestMain must call rig.Isolate first")
	}
	h := &Host{t: t, work: make(chan func())}
	born := make(chan error)
	go func() {
		runtime.LockOSThread() // Never unlocked: the thread ends with the host.
		err := enter()
		if err == nil {
			h.ns, err = os.Open("/proc/thread-self/ns/net")
		}
		born <- err
		for f := range h.work {
			f()
		}
	}()
	t.Cleanup(func() {
		close(h.work)
		_ = h.ns.Close()
	})
	Check(t, <-born)
	return h
}

// Do calls f on the host's thread: sockets and processes that f creates belong to the host.
// f must not block for long, nor end the test.
func (h *Host) Do(f func() error) error {
	done := make(chan error)
	h.work <- func() { done <- f() }
	return <-done
}

// Sysctl sets one of the host's network parameters, named by its path under /proc/sys.
func (h *Host) Sysctl(name, value string) {
	h.t.Helper()
	Check(h.t, h.Do(func() error { return os.WriteFile("/proc/sys/"+name, []byte(value), 0) }))
}

// Listen opens a listener on the host until the test ends.
func (h *Host) Listen(network, address string) net.Listener {
	h.t.Helper()
	var l net.Listener
	Check(h.t, h.Do(func() (err error) { l, err = net.Listen(network, address); return err }))
	h.t.Cleanup(func() { _ = l.Close() })
	return l
}

// ListenPacket opens a datagram socket on the host until the test ends.
func (h *Host) ListenPacket(network, address string) net.PacketConn {
	h.t.Helper()
	var c net.PacketConn
	Check(h.t, h.Do(func() (err error) { c, err = net.ListenPacket(network, address); return err }))
	h.t.Cleanup(func() { _ = c.Close() })
	return c
}

// DialContext connects from the host to a literal address. It fits http.Transport and Redis clients.
func (h *Host) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	return h.dial(ctx, &net.Dialer{}, network, address)
}

// dial uses a thread of its own, since connecting to a host that drops us blocks.
func (h *Host) dial(ctx context.Context, d *net.Dialer, network, address string) (conn net.Conn, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		if err = unix.Setns(int(h.ns.Fd()), unix.CLONE_NEWNET); err == nil {
			conn, err = d.DialContext(ctx, network, address)
		}
	}()
	<-done
	return conn, err
}

var cables atomic.Int64

// Connect joins two hosts by a cable, gives each end its addresses, and routes each host's addresses
// to it. Addresses are single ones, so hosts need share no subnet. It returns the name that the
// interface has at both ends.
func Connect(a *Host, aAddrs []string, b *Host, bAddrs []string) string {
	a.t.Helper()
	name := fmt.Sprintf("veth%d", cables.Add(1))
	peer := fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), b.ns.Fd())
	a.Must("ip", "link", "add", name, "type", "veth", "peer", "name", name, "netns", peer)
	a.plug(name, 1, 2, aAddrs, bAddrs)
	b.plug(name, 2, 1, bAddrs, aAddrs)
	for _, h := range []*Host{a, b} {
		Eventually(a.t, "the link is up", func() bool {
			return strings.Contains(h.Must("ip", "link", "show", name), "state UP")
		})
	}
	a.awaitAddresses(aAddrs...)
	b.awaitAddresses(bAddrs...)
	return name
}

// AddAddress gives an interface an address, with or without a prefix length, and returns once it can be used.
// The link of an IPv6 address must be up.
func (h *Host) AddAddress(dev, addr string) {
	h.t.Helper()
	h.Must("ip", "address", "add", addr, "dev", dev)
	addr, _, _ = strings.Cut(addr, "/")
	h.awaitAddresses(addr)
}

// awaitAddresses waits for the kernel's worker that makes an IPv6 address usable. It adds the local route last.
func (h *Host) awaitAddresses(addrs ...string) {
	h.t.Helper()
	for _, text := range addrs {
		if addr := netip.MustParseAddr(text); addr.Is6() {
			Eventually(h.t, text+" can be used", func() bool {
				return h.Must("ip", "-6", "route", "show", "table", "local", addr.String()) != ""
			})
		}
	}
}

// plug fixes the neighbours' hardware addresses, so that no probe waits for ARP or NDP.
func (h *Host) plug(dev string, side, farSide int, own, far []string) {
	h.t.Helper()
	var script strings.Builder
	fmt.Fprintf(&script, "link set %s address 02:00:00:00:00:%02d up\n", dev, side)
	for _, addr := range own {
		fmt.Fprintf(&script, "address add %s dev %s\n", netip.MustParseAddr(addr), dev)
	}
	for _, addr := range far {
		fmt.Fprintf(&script, "route add %s dev %s\n", addr, dev)
		fmt.Fprintf(&script, "neighbour add %s lladdr 02:00:00:00:00:%02d dev %s\n", addr, farSide, dev)
	}
	h.MustInput(script.String(), "ip", "-batch", "-")
}
