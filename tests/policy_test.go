package tests

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestAPortLimitedBanLeavesOtherPortsOpen(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	const attacker6 = "2001:db8:bad::1"
	clients := n.clients(attacker, attacker6)
	p, daemon := n.guarded("policy = sip", "[autoban]\njailtime = 1h", "[policy.sip]\nmaxcount = 2\nports = tcp/22, udp/5060-5061")
	for _, from := range []string{attacker, attacker6} {
		to := serverFor(from)
		n.Echo(to, 22)
		p.fail(from, 2)
		equal(t, n.await("jail_sip", strings.TrimSuffix(from, "1")).Timeout, time.Hour)
		clients.AssertDropped("tcp", from, to, 22)
		clients.AssertDropped("udp", from, to, 5060)
		clients.AssertReaches("udp", from, to, 22)
		clients.AssertReaches("tcp", from, to, 5060)
	}
	contains(t, n.do("why "+attacker), "dropped by jail_sip (only tcp/22 udp/5060-5061)", "Next sentence in policy sip: 6h")

	n.reload(daemon, p.section())
	reaches(clients, attacker)
	contains(t, n.do("why "+attacker), "not dropped: no rule")
}

func TestRecidiveEndsInAPermanentBan(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker)
	p, daemon := n.guarded("[autoban]\nmaxcount = 2\nthen = again",
		"[policy.again]\njailtime = 1d\nthen = last", "[policy.last]\njailtime = forever")
	for _, step := range []struct{ reached, lift string }{{"watch_again", "jail"}, {"watch_last", "jail jail_again"}} {
		p.fail(attacker, 2)
		p.settle()
		n.await(step.reached, attacker) // What follows from a jailing is decided after it.
		n.holds("jail_last")
		n.do("del " + step.lift + " = " + attacker)
	}
	p.fail(attacker, 1)
	if m := n.await("jail_last", attacker); m.Timeout != 0 || !strings.HasPrefix(m.Comment, "2 policy.again jailed") {
		t.Fatalf("got %+v", m)
	}
	equal(t, n.set("jail_again")[attacker].Timeout, 6*24*time.Hour)
	n.do("del jail jail_again = all")
	equal(t, daemon.Stop(), 0)
	n.flush()
	contains(t, n.do("why "+attacker), "dropped by jail_last", "for ever")
	dropped(clients, attacker)
	n.do("del all = " + attacker)
	lacks(t, n.Must("nft", "list", "ruleset"), attacker)
}

func TestCommandsKnowPolicies(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure("[policy.ssh]\njailtime = 3h")
	lacks(t, n.do("show")+n.do("list"), "ssh", "asban")
	n.do("add jail = 192.0.2.1 --policy ssh")
	n.do("add jail jail_ssh = 192.0.2.2")
	equal(t, n.set("jail_ssh")["192.0.2.1"].Timeout, 3*time.Hour)
	contains(t, n.do("show"), "whitelist     jail_ssh\n")
	equal(t, n.do("list --policy ssh"), "watch_ssh: \njail_ssh: 192.0.2.1 192.0.2.2\nparole_ssh: \n")
	lacks(t, n.do("why 192.0.2.2 --policy ssh"), "jail:")
	n.do("del 192.0.2.2 --policy ssh")
	equal(t, n.do("list jail jail_ssh"), "jail: 192.0.2.2\njail_ssh: 192.0.2.1\n")
}

func TestTheFloodGuardHoldsAndResumes(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("add jail = 192.0.2.1")
	p, daemon := n.guarded("[autoban]\nmaxjailed = 5\nmaxwatched = 20\nmaxcount = 2", "[metrics]")
	n.awaitMetrics(`autoban_set_size{set="jail"} 1`)
	var flood strings.Builder
	for i := range 200 {
		flood.WriteString(strings.Repeat(failure(fmt.Sprint("203.0.113.", i), "100"), 2))
	}
	p.send(flood.String() + failure("127.0.0.1", "100"))
	daemon.AwaitLog("never jailed")
	daemon.AwaitLog("reached maxjailed")
	n.awaitMetrics(`autoban_jail_full{policy="default"} 1`)
	n.holds("jail", "192.0.2.1", "203.0.113.0", "203.0.113.1", "203.0.113.2", "203.0.113.3")
	equal(t, len(n.set("watch")), 20)
	equal(t, strings.Count(daemon.Stderr.String(), "reached maxjailed"), 1)

	n.Must("nft", "delete element ip autoban jail { 192.0.2.1 }")
	n.awaitMetrics(`autoban_jail_full{policy="default"} 0`)
	p.fail("203.0.113.4", 1)
	n.await("jail", "203.0.113.4")
}

func TestExpiryMakesRoomInAFullJail(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded("[autoban]\nmaxjailed = 1\njailtime = 2s")
	sent := 0
	rig.Eventually(t, "the jail is full", func() bool {
		sent++
		p.fail(source(sent), 10)
		return strings.Contains(daemon.Stderr.String(), "reached maxjailed")
	})
	rig.Eventually(t, "another is jailed", func() bool {
		p.fail(attacker, 1)
		return strings.Contains(daemon.Stderr.String(), "msg=jailed addr="+attacker)
	})
}
