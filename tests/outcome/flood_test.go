package outcome_test

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"testing"

	"autoban/tests/rig"
)

func flood(p *rig.PBX, first, count, times int) {
	var events strings.Builder
	for i := range count {
		events.WriteString(strings.Repeat(rig.Failure(rig.NthSource(first+i), "100"), times))
	}
	p.Send(events.String())
}

func TestASteadyGuesserIsJailedAmidAFloodOfOneOffs(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[autoban]\nmaxwatched = 100")
	n.RunLine("add watch = " + rig.Passerby)
	p.Fail(rig.Other4, 2)
	flood(p, 0, 1000, 1)
	n.Await("watch", rig.NthSource(999))
	rig.Equal(t, daemon.Stop(), 0) // The next daemon has not seen them come.
	n.Daemon()
	p.AwaitLogins(2)
	for round := range 30 {
		p.Fail(rig.Villain4, 1)
		flood(p, 1000+20*round, 20, 1)
	}
	n.Await("jail", rig.Villain4)
	n.Await("watch", rig.NthSource(1599))
	watched := n.Members("watch")
	rig.Equal(t, len(watched) <= 100, true)
	rig.Contains(t, watched[rig.Other4].Comment, "2 ami")
	rig.Contains(t, watched[rig.Passerby].Comment, "manual")
	n.AwaitStatus(0, "All is well")
}

func TestAWatchThatHasNoRoomIsAProblem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, _ := n.Guarded("[autoban]\nmaxwatched = 20")
	flood(p, 0, 100, 2)
	rig.Eventually(t, "status fails", func() bool {
		flood(p, 100, 5, 2)
		return strings.Contains(n.Try("status").Stdout, "no newcomer is counted")
	})
	n.RunLine("del watch = all")
	n.AwaitStatus(0, "All is well")
}

func TestParoleIsBounded(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, _ := n.Guarded("[autoban]\nmaxcount = 1\nmaxjailed = 10\nmaxwatched = 10")
	for round := range 4 {
		flood(p, 8*round, 8, 1)
		n.Await("jail", rig.NthSource(8*round+7))
		n.RunLine("del jail = all")
	}
	rig.Equal(t, len(n.Members("parole")), 20)
	n.AwaitStatus(1, "parole has reached")
}

func TestAStateFileOfAnySizeIsRestored(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Autoban("ban", rig.Villain4)
	header, rest, _ := strings.Cut(n.SavedState(), "\n")
	f, err := os.Create(n.StateFile())
	rig.Check(t, err)
	fmt.Fprintln(f, header)
	padding := "# " + strings.Repeat("x", 1<<20) + "\n"
	for range 257 {
		fmt.Fprint(f, padding)
	}
	fmt.Fprint(f, rest)
	rig.Check(t, f.Close())
	n.FlushRules()
	n.Autoban("restore")
	n.Holds("blacklist", rig.Villain4)
}

func TestANearlyFullTableOfConnectionsIsAProblem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("bad.txt", rig.Listed4+"\n")
	n.Guarded("[feed.bad]\nfile = bad.txt")
	n.AwaitStatus(0, "1 listed")
	most, _ := strconv.Atoi(strings.TrimSpace(n.Must("cat", "/proc/sys/net/netfilter/nf_conntrack_max")))
	if most > 300000 {
		t.Skipf("filling %d entries would take too long", most)
	}
	n.Sysctl("net/netfilter/nf_conntrack_udp_timeout", "300")
	conn := n.ListenPacket("udp", "127.0.0.1:0")
	for i := range most * 92 / 100 {
		_, err := conn.WriteTo(nil, &net.UDPAddr{IP: net.IPv4(127, 0, 0, byte(2+i>>15)), Port: 1 + i&0x7fff})
		rig.Check(t, err)
	}
	n.AwaitStatus(1, "tracked connections is nearly full", "nf_conntrack_max")
}
