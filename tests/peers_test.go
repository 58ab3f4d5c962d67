package tests

import (
	"os"
	"strings"
	"testing"

	"autoban/tests/rig"
)

const withPeers = "[asmanager]\nenabled = no\n[autoban]\nmaxcount = 1\npeers = pbx\n"

func identify(name, match string) string {
	return "[" + name + "]\ntype=identify\nmatch=" + match + "\n"
}

func failOnce(n *node, addrs ...string) {
	n.t.Helper()
	for _, addr := range addrs {
		n.autoban("report", "fail", addr)
	}
}

func TestPeersAreNeverJailed(t *testing.T) {
	t.Parallel()
	const trunk, trunk6, provider, guesser = "203.0.113.5", "2001:db8:600d::5", "203.0.113.20", "203.0.113.66"
	n := newNode(t)
	dns, clients := newNameServer(n), n.clients(trunk, provider, guesser)
	dns.set("_sip._udp.provider.example", "edge.example")
	dns.set("edge.example", provider)
	n.write("pbx/pjsip.conf", "#include /etc/asterisk/trunks/*.conf\n"+identify("anyone", "0.0.0.0/0"))
	n.write("pbx/trunks/a.conf", identify("carrier", "203.0.113.0/29,"+trunk6))
	n.write("pbx/sip.conf", "[general]\nregister => me:hunter2@provider.example/100\n")
	n.configure(withPeers)
	daemon := n.daemon()
	daemon.AwaitLog("resolved a name")
	rig.Eventually(t, "the name's address is saved", func() bool { return strings.Contains(n.autoban("why", provider), "never jailed") })
	daemon.AwaitLog("0.0.0.0/0 is wider than /16")
	check := n.autoban("check")
	contains(t, check, "203.0.113.0/29 from [carrier] in "+n.path("pbx/trunks/a.conf"), "provider.example ("+provider+")", "wider than /16")

	spared := func() {
		t.Helper()
		failOnce(n, trunk, "2001:db8:600d::6", provider, guesser)
		n.holds("jail", guesser)
		contains(t, n.autoban("why", trunk), "never jailed", "[carrier] in "+n.path("pbx/trunks/a.conf"))
		contains(t, n.autoban("why", provider), "provider.example", "[general]")
	}
	spared()
	reaches(clients, trunk)
	reaches(clients, provider)
	dropped(clients, guesser)
	equal(t, daemon.Stop(), 0)
	lacks(t, check+daemon.Stderr.String(), "hunter2")

	dns.silence()
	spared()
	daemon = n.daemon()
	spared()

	n.reload(daemon, withPeers, "peers = no")
	rig.Eventually(t, "the trunk is jailed", func() bool { failOnce(n, trunk); return len(n.set("jail")) == 2 })
}

func TestNewPeerIsFreedEverywhere(t *testing.T) {
	t.Parallel()
	const early, trunk, banned, guesser = "203.0.113.1", "203.0.113.5", "203.0.113.6", "203.0.113.66"
	n := newNode(t)
	clients := n.clients(trunk)
	n.Must("nft", "add table inet own; add set inet own bad { type ipv4_addr; flags timeout; }")
	own := func(n *node) map[string]rig.Member { return n.Set("inet", "own", "bad") }
	n.configure(withPeers, "set4 = inet own bad\ndrop = yes")
	failOnce(n, early, trunk, guesser)
	n.autoban("add", "jail", "=", banned)
	awaitMembers(n, own, early, trunk, banned, guesser)
	dropped(clients, trunk)

	n.write("pbx/pjsip.conf", "#tryinclude later/on/*.conf\n"+identify("early", early))
	daemon := n.daemon()
	awaitMembers(n, own, trunk, banned, guesser)

	n.write("pbx/later/on/a.conf", identify("carrier", "203.0.113.4/30"))
	reaches(clients, trunk)
	awaitMembers(n, own, banned, guesser)
	daemon.AwaitLog("[carrier]")
	n.holds("jail", banned, guesser)
	n.holds("parole", guesser)

	// An editor replaces the file, and the trunk is a peer no more.
	rig.Check(t, os.Rename(n.write("draft", ""), n.path("pbx/later/on/a.conf")))
	rig.Eventually(t, "the trunk is jailed", func() bool { failOnce(n, trunk); return len(n.set("jail")) == 3 })
	n.write("pbx/later/on/a.conf", identify("carrier", trunk))
	n.awaitGone("jail", trunk)
}

func TestResolversAreSpared(t *testing.T) {
	t.Parallel()
	const upstream, next, direct = "203.0.113.53", "203.0.113.54", "203.0.113.55"
	n := newNode(t)
	newNameServer(n)
	n.write("run/systemd/resolve/resolv.conf", "nameserver "+upstream+"\n#nameserver "+next+"\n")
	n.configure(withPeers, "peers = no")
	n.daemon()
	failOnce(n, upstream, next, direct)
	n.holds("jail", next, direct)
	contains(t, n.autoban("why", upstream), "DNS resolvers")

	rig.Check(t, os.Rename(n.write("run/draft", "nameserver "+next), n.path("run/systemd/resolve/resolv.conf")))
	n.awaitGone("jail", next)
	n.write("resolv.conf", "nameserver "+direct)
	n.awaitGone("jail", direct)
}

func TestASBanLeavesPeersOut(t *testing.T) {
	t.Parallel()
	const first, second, other = "203.0.113.5", "203.0.113.6", "203.0.113.66"
	n := newNode(t)
	clients := n.clients(first, second, other)
	n.write("pbx/pjsip.conf", identify("first", first))
	n.configure(withPeers, "[asban]\ngroup = /24")
	n.autoban("add", "asban", "=", "203.0.113.0/24")
	reaches(clients, first)
	dropped(clients, second)

	n.daemon()
	n.write("pbx/pjsip.conf", identify("both", first+","+second))
	reaches(clients, second)
	dropped(clients, other)
}

func TestCheckSaysWhenItFindsNoPeers(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure(withPeers)
	n.refuses(1, []string{"check"}, "FAIL peers", n.path("pbx"))
	n.write("pbx/sip.conf", "[phone]\nhost=dynamic\n")
	contains(t, n.autoban("check"), "found none", "whitelist")
	n.configure(withPeers, "peers = no")
	equal(t, strings.Contains(n.autoban("check"), "peers:"), false)
}

func TestTheFleetsSentencesSkipAPeer(t *testing.T) {
	t.Parallel()
	const trunk, later, guesser = "203.0.113.5", "203.0.113.6", "203.0.113.66"
	h, _ := newFleet(t)
	a, b := h.join("a", enforcing), h.prepare("b", enforcing, "[autoban]\npeers = pbx")
	b.write("pbx/pjsip.conf", identify("carrier", trunk))
	b.up()
	for _, addr := range []string{trunk, later, guesser} {
		a.fail(addr, 10)
		a.await("jail", addr)
	}
	b.await("jail", guesser)
	b.await("jail", later)
	b.holds("jail", later, guesser)

	b.write("pbx/pjsip.conf", identify("carrier", trunk+","+later))
	b.awaitGone("jail", later)
	a.holds("jail", trunk, later, guesser)
}
