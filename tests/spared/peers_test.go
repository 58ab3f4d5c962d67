package spared_test

import (
	"os"
	"strings"
	"testing"

	"autoban/tests/rig"
)

const withPeers = "[asmanager]\nenabled = no\n[autoban]\nmaxcount = 1\npeers = pbx\n"

func failOnce(n *rig.Node, addrs ...string) {
	n.T.Helper()
	for _, addr := range addrs {
		n.Autoban("report", "fail", addr)
	}
}

func TestPeersAreNeverJailed(t *testing.T) {
	t.Parallel()
	const trunk, trunk6, provider, guesser = "203.0.113.5", "2001:db8:600d::5", "203.0.113.20", "203.0.113.66"
	n := rig.NewNode(t)
	dns, clients := rig.NewNameServer(n), n.Clients(trunk, provider, guesser)
	dns.Set("_sip._udp.provider.example", "edge.example")
	dns.Set("edge.example", provider)
	n.WriteFile("pbx/pjsip.conf", "#include /etc/asterisk/trunks/*.conf\n"+rig.PJSIPIdentify("anyone", "0.0.0.0/0"))
	n.WriteFile("pbx/trunks/a.conf", rig.PJSIPIdentify("carrier", "203.0.113.0/29,"+trunk6))
	n.WriteFile("pbx/sip.conf", "[general]\nregister => me:hunter2@provider.example/100\n")
	n.Configure(withPeers)
	daemon := n.Daemon()
	daemon.AwaitLog("resolved a name")
	rig.Eventually(t, "the name's address is saved", func() bool { return strings.Contains(n.Autoban("why", provider), "never jailed") })
	daemon.AwaitLog("0.0.0.0/0 is wider than /16")
	check := n.Autoban("check")
	rig.Contains(t, check, "203.0.113.0/29 from [carrier] in "+n.Path("pbx/trunks/a.conf"), "provider.example ("+provider+")", "wider than /16")

	spared := func() {
		t.Helper()
		failOnce(n, trunk, "2001:db8:600d::6", provider, guesser)
		n.Holds("jail", guesser)
		rig.Contains(t, n.Autoban("why", trunk), "never jailed", "[carrier] in "+n.Path("pbx/trunks/a.conf"))
		rig.Contains(t, n.Autoban("why", provider), "provider.example", "[general]")
	}
	spared()
	rig.Reaches(clients, trunk)
	rig.Reaches(clients, provider)
	rig.Dropped(clients, guesser)
	rig.Equal(t, daemon.Stop(), 0)
	rig.Lacks(t, check+daemon.Stderr.String(), "hunter2")

	dns.Silence()
	spared()
	daemon = n.Daemon()
	spared()

	n.Reload(daemon, withPeers, "peers = no")
	rig.Eventually(t, "the trunk is jailed", func() bool { failOnce(n, trunk); return len(n.Members("jail")) == 2 })
}

func TestNewPeerIsFreedEverywhere(t *testing.T) {
	t.Parallel()
	const early, trunk, banned, guesser = "203.0.113.1", "203.0.113.5", "203.0.113.6", "203.0.113.66"
	n := rig.NewNode(t)
	clients := n.Clients(trunk)
	n.Must("nft", "add table inet own; add set inet own bad { type ipv4_addr; flags timeout; }")
	own := func(n *rig.Node) map[string]rig.Member { return n.Set("inet", "own", "bad") }
	n.Configure(withPeers, "set4 = inet own bad\ndrop = yes")
	failOnce(n, early, trunk, guesser)
	n.Autoban("add", "jail", "=", banned)
	rig.AwaitMembers(n, own, early, trunk, banned, guesser)
	rig.Dropped(clients, trunk)

	n.WriteFile("pbx/pjsip.conf", "#tryinclude later/on/*.conf\n"+rig.PJSIPIdentify("early", early))
	daemon := n.Daemon()
	rig.AwaitMembers(n, own, trunk, banned, guesser)

	n.WriteFile("pbx/later/on/a.conf", rig.PJSIPIdentify("carrier", "203.0.113.4/30"))
	rig.Reaches(clients, trunk)
	rig.AwaitMembers(n, own, banned, guesser)
	daemon.AwaitLog("[carrier]")
	n.Holds("jail", banned, guesser)
	n.Holds("parole", guesser)

	// An editor replaces the file, and the trunk is a peer no more.
	rig.Check(t, os.Rename(n.WriteFile("draft", ""), n.Path("pbx/later/on/a.conf")))
	rig.Eventually(t, "the trunk is jailed", func() bool { failOnce(n, trunk); return len(n.Members("jail")) == 3 })
	n.WriteFile("pbx/later/on/a.conf", rig.PJSIPIdentify("carrier", trunk))
	n.AwaitGone("jail", trunk)
}

func TestResolversAreSpared(t *testing.T) {
	t.Parallel()
	const upstream, next, direct = "203.0.113.53", "203.0.113.54", "203.0.113.55"
	n := rig.NewNode(t)
	rig.NewNameServer(n)
	n.WriteFile("run/systemd/resolve/resolv.conf", "nameserver "+upstream+"\n#nameserver "+next+"\n")
	n.Configure(withPeers, "peers = no")
	n.Daemon()
	failOnce(n, upstream, next, direct)
	n.Holds("jail", next, direct)
	rig.Contains(t, n.Autoban("why", upstream), "DNS resolvers")

	rig.Check(t, os.Rename(n.WriteFile("run/draft", "nameserver "+next), n.Path("run/systemd/resolve/resolv.conf")))
	n.AwaitGone("jail", next)
	n.WriteFile("resolv.conf", "nameserver "+direct)
	n.AwaitGone("jail", direct)
}

func TestASBanLeavesPeersOut(t *testing.T) {
	t.Parallel()
	const first, second, other = "203.0.113.5", "203.0.113.6", "203.0.113.66"
	n := rig.NewNode(t)
	clients := n.Clients(first, second, other)
	n.WriteFile("pbx/pjsip.conf", rig.PJSIPIdentify("first", first))
	n.Configure(withPeers, "[asban]\ngroup = /24")
	n.Autoban("add", "asban", "=", "203.0.113.0/24")
	rig.Reaches(clients, first)
	rig.Dropped(clients, second)

	n.Daemon()
	n.WriteFile("pbx/pjsip.conf", rig.PJSIPIdentify("both", first+","+second))
	rig.Reaches(clients, second)
	rig.Dropped(clients, other)
}

func TestCheckSaysWhenItFindsNoPeers(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure(withPeers)
	n.Refuses(1, []string{"check"}, "FAIL peers", n.Path("pbx"))
	n.WriteFile("pbx/sip.conf", "[phone]\nhost=dynamic\n")
	rig.Contains(t, n.Autoban("check"), "found none", "whitelist")
	n.Configure(withPeers, "peers = no")
	rig.Equal(t, strings.Contains(n.Autoban("check"), "peers:"), false)
}

func TestTheFleetsSentencesSkipAPeer(t *testing.T) {
	t.Parallel()
	const trunk, later, guesser = "203.0.113.5", "203.0.113.6", "203.0.113.66"
	h, _ := rig.NewFleet(t)
	a, b := h.Join("a", rig.Enforcing), h.Prepare("b", rig.Enforcing, "[autoban]\npeers = pbx")
	b.WriteFile("pbx/pjsip.conf", rig.PJSIPIdentify("carrier", trunk))
	b.Up()
	for _, addr := range []string{trunk, later, guesser} {
		a.Fail(addr, 10)
		a.Await("jail", addr)
	}
	b.Await("jail", guesser)
	b.Await("jail", later)
	b.Holds("jail", later, guesser)

	b.WriteFile("pbx/pjsip.conf", rig.PJSIPIdentify("carrier", trunk+","+later))
	b.AwaitGone("jail", later)
	a.Holds("jail", trunk, later, guesser)
}

func TestAPeersNAPTRRecordsAreFollowed(t *testing.T) {
	t.Parallel()
	const server, guesser = "203.0.113.20", "203.0.113.66"
	n := rig.NewNode(t)
	dns := rig.NewNameServer(n)
	dns.Set("provider.example", "_sip._udp.carrier.example")
	dns.Set("_sip._udp.carrier.example", "edge.example")
	dns.Set("edge.example", server)
	n.WriteFile("pbx/pjsip.conf", "[provider]\ntype = registration\nserver_uri = sip:provider.example\n")
	n.Configure(withPeers)
	n.Daemon()
	rig.Eventually(t, "the server is spared", func() bool { return strings.Contains(n.Autoban("why", server), "never jailed") })
	failOnce(n, server, guesser)
	n.Holds("jail", guesser)
}
