package bench_test

import (
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"autoban/tests/rig"
)

// unpolled takes a socket from Go's poller, whose wake-ups cost more than a packet does and differ from host to host.
func unpolled(b *testing.B, socket io.Closer) (fd int) {
	raw, err := socket.(syscall.Conn).SyscallConn()
	rig.Check(b, err)
	rig.Check(b, raw.Control(func(polled uintptr) { fd, err = syscall.Dup(int(polled)) }))
	rig.Check(b, err)
	rig.Check(b, socket.Close())
	b.Cleanup(func() { _ = syscall.Close(fd) })
	rig.Check(b, syscall.SetNonblock(fd, false))
	patience := syscall.NsecToTimeval(rig.Patience.Nanoseconds())
	rig.Check(b, syscall.SetsockoptTimeval(fd, syscall.SOL_SOCKET, syscall.SO_RCVTIMEO, &patience))
	return fd
}

// packetTime returns a function that sends the host some UDP, and gives the nanoseconds for one packet.
// The receiving side of a veth pair runs on the sender's core, so its cost shows in that time.
func packetTime(n *rig.Node, b *testing.B) func() float64 {
	conn, err := n.Clients(rig.Bystander).DialFrom("udp", rig.Bystander, rig.Server4, 9, time.Second)
	rig.Check(b, err)
	sender, sink := unpolled(b, conn), unpolled(b, n.ListenPacket("udp", net.JoinHostPort(rig.Server4, "9")))
	payload := make([]byte, 200)
	const batches, perBatch = 100, 50
	batch := func(call func(int, []byte) (int, error), fd int) {
		for range perBatch {
			if _, err := call(fd, payload); err != nil {
				b.Fatal(err)
			}
		}
	}
	return func() float64 {
		began := time.Now()
		for range batches {
			batch(syscall.Write, sender)
			batch(syscall.Read, sink)
		}
		return float64(time.Since(began).Nanoseconds()) / (batches * perBatch)
	}
}

func BenchmarkPackets(b *testing.B) {
	fmt.Println("\nA packet from a good client, sent and received; large sets are 100,000 jailed and 200,000 networks blacklisted")
	entries := millionEntries(false)
	hosts := []struct {
		name      string
		feed      []string
		largeSets bool
		measure   func() float64
		times     rig.Series
	}{
		{name: "empty sets"},
		{name: "large sets", largeSets: true},
		{name: "a feed of 20", feed: entries[:20]},
		{name: "a feed of 1,000,000", feed: entries},
		{name: "that feed and large sets", feed: entries, largeSets: true},
	}
	for i, h := range hosts {
		n := rig.NewNode(b)
		n.Autoban("restore")
		if h.feed != nil {
			n.Configure(rig.NoSource, "[feed.big]\nfile = "+n.WriteFile("feed.txt", strings.Join(h.feed, "\n")))
			n.Autoban("feed", "update")
		}
		if h.largeSets {
			fillLists(n)
		}
		hosts[i].measure = packetTime(n, b)
	}
	for range 101 {
		for i, h := range hosts {
			hosts[i].times = append(hosts[i].times, h.measure())
		}
	}
	for _, h := range hosts {
		h.times.Print(h.name, "ns")
		printRatio("  rate, to that with empty sets", hosts[0].times.Median()/h.times.Median(), "target: at least 0.9")
	}
}
