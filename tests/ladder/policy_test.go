package ladder_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestAPortLimitedBanLeavesOtherPortsOpen(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	const attacker6 = "2001:db8:bad::1"
	clients := n.Clients(rig.Attacker, attacker6)
	p, daemon := n.Guarded("policy = sip", "[autoban]\njailtime = 1h", "[policy.sip]\nmaxcount = 2\nports = tcp/22, udp/5060-5061")
	for _, from := range []string{rig.Attacker, attacker6} {
		to := rig.ServerFor(from)
		n.Echo(to, 22)
		p.Fail(from, 2)
		rig.Equal(t, n.Await("jail_sip", strings.TrimSuffix(from, "1")).Timeout, time.Hour)
		clients.AssertDropped("tcp", from, to, 22)
		clients.AssertDropped("udp", from, to, 5060)
		clients.AssertReaches("udp", from, to, 22)
		clients.AssertReaches("tcp", from, to, 5060)
	}
	rig.Contains(t, n.RunLine("why "+rig.Attacker), "dropped by jail_sip (only tcp/22 udp/5060-5061)", "Next sentence in policy sip: 6h")

	n.Reload(daemon, p.Section())
	rig.Reaches(clients, rig.Attacker)
	rig.Contains(t, n.RunLine("why "+rig.Attacker), "not dropped: no rule")
}

func TestRecidiveEndsInAPermanentBan(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	p, daemon := n.Guarded("[autoban]\nmaxcount = 2\nthen = again",
		"[policy.again]\njailtime = 1d\nthen = last", "[policy.last]\njailtime = forever")
	for _, step := range []struct{ reached, lift string }{{"watch_again", "jail"}, {"watch_last", "jail jail_again"}} {
		p.Fail(rig.Attacker, 2)
		p.Settle()
		n.Await(step.reached, rig.Attacker) // What follows from a jailing is decided after it.
		n.Holds("jail_last")
		n.RunLine("del " + step.lift + " = " + rig.Attacker)
	}
	p.Fail(rig.Attacker, 1)
	if m := n.Await("jail_last", rig.Attacker); m.Timeout != 0 || !strings.HasPrefix(m.Comment, "2 policy.again jailed") {
		t.Fatalf("got %+v", m)
	}
	rig.Equal(t, n.Members("jail_again")[rig.Attacker].Timeout, 6*24*time.Hour)
	n.RunLine("del jail jail_again = all")
	rig.Equal(t, daemon.Stop(), 0)
	n.FlushRules()
	rig.Contains(t, n.RunLine("why "+rig.Attacker), "dropped by jail_last", "for ever")
	rig.Dropped(clients, rig.Attacker)
	n.RunLine("del all = " + rig.Attacker)
	rig.Lacks(t, n.Must("nft", "list", "ruleset"), rig.Attacker)
}

func TestCommandsKnowPolicies(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure("[policy.ssh]\njailtime = 3h")
	rig.Lacks(t, n.RunLine("show")+n.RunLine("list"), "ssh", "asban")
	n.RunLine("add jail = 192.0.2.1 --policy ssh")
	n.RunLine("add jail jail_ssh = 192.0.2.2")
	rig.Equal(t, n.Members("jail_ssh")["192.0.2.1"].Timeout, 3*time.Hour)
	rig.Contains(t, n.RunLine("show"), "whitelist     jail_ssh\n")
	rig.Equal(t, n.RunLine("list --policy ssh"), "watch_ssh: \njail_ssh: 192.0.2.1 192.0.2.2\nparole_ssh: \n")
	rig.Lacks(t, n.RunLine("why 192.0.2.2 --policy ssh"), "jail:")
	n.RunLine("del 192.0.2.2 --policy ssh")
	rig.Equal(t, n.RunLine("list jail jail_ssh"), "jail: 192.0.2.2\njail_ssh: 192.0.2.1\n")
}

func TestTheFloodGuardHoldsAndResumes(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add jail = 192.0.2.1")
	p, daemon := n.Guarded("[autoban]\nmaxjailed = 5\nmaxwatched = 20\nmaxcount = 2", "[metrics]")
	n.AwaitMetrics(`autoban_set_size{set="jail"} 1`)
	var flood strings.Builder
	for i := range 200 {
		flood.WriteString(strings.Repeat(rig.Failure(fmt.Sprint("203.0.113.", i), "100"), 2))
	}
	p.Send(flood.String() + rig.Failure("127.0.0.1", "100"))
	daemon.AwaitLog("never jailed")
	daemon.AwaitLog("reached maxjailed")
	n.AwaitMetrics(`autoban_jail_full{policy="default"} 1`)
	n.Holds("jail", "192.0.2.1", "203.0.113.0", "203.0.113.1", "203.0.113.2", "203.0.113.3")
	rig.Equal(t, len(n.Members("watch")), 20)
	rig.Equal(t, strings.Count(daemon.Stderr.String(), "reached maxjailed"), 1)

	n.Must("nft", "delete element ip autoban jail { 192.0.2.1 }")
	n.AwaitMetrics(`autoban_jail_full{policy="default"} 0`)
	p.Fail("203.0.113.4", 1)
	n.Await("jail", "203.0.113.4")
}

func TestExpiryMakesRoomInAFullJail(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[autoban]\nmaxjailed = 1\njailtime = 2s")
	sent := 0
	rig.Eventually(t, "the jail is full", func() bool {
		sent++
		p.Fail(rig.NthSource(sent), 10)
		return strings.Contains(daemon.Stderr.String(), "reached maxjailed")
	})
	rig.Eventually(t, "another is jailed", func() bool {
		p.Fail(rig.Attacker, 1)
		return strings.Contains(daemon.Stderr.String(), "msg=jailed addr="+rig.Attacker)
	})
}
