package ladder_test

import (
	"strings"
	"syscall"
	"testing"

	"autoban/tests/rig"
)

func TestEachIPv4ClientOfATranslatorIsASource(t *testing.T) {
	t.Parallel()
	cases := []struct{ guesser, key, neighbour string }{
		{"64:ff9b::c633:6405", "64:ff9b::c633:6405", "64:ff9b::c633:6402"},
		{"64:ff9b:1::c633:6405", "64:ff9b:1::c633:6405", "64:ff9b:1::c633:6402"},
		{"64:ff9b:1:c633::", "64:ff9b:1:c633::", "64:ff9b:1:c633:64:100::"}, // The key is also the neighbour's /64.
		{"2001:0:c000:201:0:63bf:39cc:9bfe", "2001:0:c000:201:0:63bf:39cc:9bfe", "2001:0:c000:201:0:63bf:39cc:9bfd"},
		{"2002:c633:6405:5::1", "2002:c633:6405::", "2002:c633:6402:5::1"},
	}
	const sameSite = "2002:c633:6405:6::1"
	for _, keys := range []string{"", "ipv6prefix = 32", "ports = udp/1-65535"} {
		n := rig.NewNode(t)
		addrs := []string{sameSite}
		for _, c := range cases {
			addrs = append(addrs, c.guesser, c.neighbour)
		}
		clients := n.Clients(addrs...)
		pbx, _ := n.Guarded("[autoban]\n" + keys)
		for _, c := range cases {
			pbx.Fail(c.neighbour, 9)
			pbx.Fail(c.guesser, 10)
			n.Await("jail", c.key)
			rig.Dropped(clients, c.guesser)
			rig.Reaches(clients, c.neighbour)
		}
		rig.Dropped(clients, sameSite)
		for _, c := range cases {
			n.RunLine("unban " + c.guesser)
			rig.Reaches(clients, c.guesser)
		}
	}
}

func TestAnOldSentenceOnATranslatorEnds(t *testing.T) {
	t.Parallel()
	const client, teredo, tunnelled, other = "64:ff9b::c633:6405", "2001:0:c000:201::9", "2002:c633:6405:5::1", "2001:db8:bad::9"
	// The rules and sources of release 2.
	const old = `flush chain ip6 autoban incoming
		delete chain ip6 autoban translated
		delete chain ip6 autoban sixtofour
		add rule ip6 autoban incoming ip6 saddr & ffff:ffff:ffff:ffff:: @jail counter drop
		add element ip6 autoban jail { 64:ff9b:: timeout 1h, 2001:0:c000:201:: timeout 1h, 2002:c633:6405:5:: timeout 1h, 2001:db8:bad:: timeout 1h }`
	for _, from := range []string{"kernel", "state file", "state file, with another ipv6prefix"} {
		n := rig.NewNode(t)
		clients := n.Clients(client, teredo, tunnelled, other)
		_, daemon := n.Guarded()
		daemon.Signal(syscall.SIGTERM)
		daemon.Wait()
		n.MustInput(old, "nft", "-f", "-")
		rig.Dropped(clients, client)
		if from != "kernel" {
			n.RunLine("save")
			rig.Contains(t, n.SavedState(), "64:ff9b:: timeout")
			n.FlushRules()
		}
		if strings.HasSuffix(from, "ipv6prefix") {
			n.Guarded("[autoban]\nipv6prefix = 56")
			n.Holds("jail", "2002:c633:6405::")
			n.Holds("blacklist", "2001:db8:bad::/64")
		} else {
			n.Guarded()
			n.Holds("jail", "2001:db8:bad::", "2002:c633:6405::")
		}
		rig.Reaches(clients, client)
		rig.Reaches(clients, teredo)
		rig.Dropped(clients, tunnelled)
		rig.Dropped(clients, other)
	}
}
