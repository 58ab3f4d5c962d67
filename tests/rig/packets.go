package rig

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"strconv"
	"syscall"
	"time"
)

// Echo answers TCP and UDP on a port of one of the host's addresses until the test ends.
func (h *Host) Echo(addr string, port int) {
	h.t.Helper()
	address := net.JoinHostPort(addr, strconv.Itoa(port))
	listener, socket := h.Listen("tcp", address), h.ListenPacket("udp", address)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				_, _ = io.Copy(conn, conn)
				_ = conn.Close()
			}()
		}
	}()
	go func() {
		buf := make([]byte, 1500)
		for {
			n, from, err := socket.ReadFrom(buf)
			if err != nil {
				return
			}
			_, _ = socket.WriteTo(buf[:n], from)
		}
	}()
}

// DialFrom connects over "tcp" or "udp" from one of the host's addresses.
func (h *Host) DialFrom(network, from, to string, port int, timeout time.Duration) (net.Conn, error) {
	local := netip.AddrPortFrom(netip.MustParseAddr(from), 0)
	d := &net.Dialer{Timeout: timeout, LocalAddr: net.TCPAddrFromAddrPort(local)}
	if network == "udp" {
		d.LocalAddr = net.UDPAddrFromAddrPort(local)
	}
	return h.dial(context.Background(), d, network, net.JoinHostPort(to, strconv.Itoa(port)))
}

// Silence is how long an answer must fail to come for a packet to count as dropped.
const Silence = 250 * time.Millisecond

// Answers reports whether an Echo at the other end of conn answers in time.
func Answers(conn net.Conn) bool {
	_ = conn.SetDeadline(time.Now().Add(Silence))
	if _, err := conn.Write([]byte{'?'}); err != nil {
		return false
	}
	_, err := conn.Read(make([]byte, 1))
	return err == nil
}

// Reaches makes one attempt to reach an Echo. A busy machine can make it fail, so assert with
// AssertReaches and AssertDropped.
func (h *Host) Reaches(network, from, to string, port int) bool {
	h.t.Helper()
	reached, err := h.try(network, from, to, port)
	Check(h.t, err) // A refusal or a missing route is a fault in the test, not a drop.
	return reached
}

func (h *Host) try(network, from, to string, port int) (reached bool, err error) {
	conn, err := h.DialFrom(network, from, to, port, Silence)
	if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer func() { _ = conn.Close() }()
	return network == "tcp" || Answers(conn), nil
}

// AssertReaches waits until packets get through to an Echo, which may have yet to listen.
func (h *Host) AssertReaches(network, from, to string, port int) {
	h.t.Helper()
	Eventually(h.t, from+" reaches "+to, func() bool {
		reached, err := h.try(network, from, to, port)
		if !errors.Is(err, syscall.ECONNREFUSED) {
			Check(h.t, err)
		}
		return reached
	})
}

// AssertDropped fails the test if packets get through to an Echo now.
func (h *Host) AssertDropped(network, from, to string, port int) {
	h.t.Helper()
	if h.Reaches(network, from, to, port) {
		h.t.Fatalf("%s still reaches %s on %s/%d", from, to, network, port)
	}
}
