package tests

import (
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

const (
	attacker  = "198.51.100.66"
	bystander = "198.51.100.10"
)

func TestTheDefaultLadder(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker)
	p, _ := n.guarded()
	p.fail(attacker, 25)
	for _, sentence := range []time.Duration{20 * time.Minute, 2 * time.Hour, 12 * time.Hour, 72 * time.Hour} {
		p.settle()
		equal(t, n.set("jail")[attacker].Timeout, sentence)
		equal(t, n.set("parole")[attacker].Timeout, sentence+20*time.Minute)
		n.holds("watch")
		dropped(clients, attacker)
		n.Must("nft", "delete element ip autoban jail { "+attacker+" }")
		reaches(clients, attacker)
		p.fail(attacker, 3)
	}
}

func TestTheKernelAloneReleasesParolesAndForgets(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker)
	p, daemon := n.guarded("[autoban]\njailtime = 8\nwatchtime = 8")
	p.fail(attacker, 10)
	p.fail(bystander, 1)
	n.await("watch", bystander)
	daemon.Kill()
	dropped(clients, attacker)
	reaches(clients, attacker)
	n.holds("parole", attacker)
	n.awaitGone("parole", attacker)
	n.holds("watch")
	n.holds("jail")
}

func TestKillNineLosesNoCount(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker)
	p, daemon := n.guarded()
	p.fail(attacker, 9)
	p.settle()
	daemon.Kill()
	reaches(clients, attacker)
	n.daemon()
	p.awaitLogins(2)
	p.fail(attacker, 1)
	equal(t, n.await("jail", attacker).Comment, "10 ami InvalidPassword")
	dropped(clients, attacker)
}

func TestTheNextDecisionSeesEditsByNft(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, _ := n.guarded()
	n.MustInput(`add element ip autoban watch { 198.51.100.1 timeout 1m, 198.51.100.2 comment "9" }
		add element ip autoban parole { 198.51.100.3 timeout 80m }
		add element ip autoban whitelist { 198.51.100.4/31 }
		add element ip autoban blacklist { 198.51.100.6 }
		add element ip6 autoban whitelist { 2001:db8:bad::1 }`, "nft", "-f", "-")
	for _, host := range strings.Fields("1 2 3 5 6") {
		p.fail("198.51.100."+host, 1)
	}
	p.fail("2001:db8:bad::1", 10)
	p.fail("::ffff:198.51.100.1", 1)
	p.settle()
	n.holds("watch", "198.51.100.1")
	n.holds("jail", "198.51.100.2", "198.51.100.3")
	equal(t, n.set("watch")["198.51.100.1"].Comment, "3 ami InvalidPassword")
	equal(t, n.set("jail")["198.51.100.3"].Timeout, 6*time.Hour)
}

func TestOwnAddressesAndGatewaysAreNeverJailed(t *testing.T) {
	t.Parallel()
	const gateway6 = "2001:db8:2::1"
	n := newNode(t)
	p, daemon := n.guarded()
	cable := rig.Connect(n.Host, []string{server4, server6}, rig.NewHost(t), []string{bystander, gateway6})
	n.Must("ip", "route", "add", "default", "via", bystander, "dev", cable, "onlink")
	n.Must("ip", "route", "add", "default", "via", gateway6, "dev", cable, "onlink")
	rig.Eventually(t, "the daemon has heard of the last route", func() bool {
		n.do("del watch = all")
		p.fail(gateway6, 1)
		p.settle()
		return len(n.set("watch")) == 0
	})
	contains(t, n.autoban("why", bystander), "never jailed automatically: it is the default gateway")
	for _, addr := range []string{server4, server6, "2001:db8:1::2", bystander, gateway6, "127.0.0.9", "::1", "fe80::1", "169.254.0.1"} {
		p.fail(addr, 20)
	}
	p.settle()
	n.holds("jail")
	daemon.AwaitLog("never jailed")
	equal(t, strings.Count(daemon.Stderr.String(), "never jailed"), 1)
}

func TestTrustSparesTheStalePhoneButNotAScan(t *testing.T) {
	t.Parallel()
	const office = "198.51.100.20"
	n := newNode(t)
	clients := n.clients(office)
	p, daemon := n.guarded("[autoban]\ntrusttime = 1d")
	p.send(success(office, "101") + strings.Repeat(failure(office, "100"), 50))
	p.settle()
	daemon.Kill()
	daemon = n.daemon()
	p.awaitLogins(2)
	p.fail(office, 440)
	p.fail(attacker, 10)
	p.settle()
	equal(t, n.set("watch")[office].Comment, "1 ami InvalidPassword")
	n.holds("trust", office)
	n.holds("jail", attacker)
	reaches(clients, office)
	daemon.AwaitLog(`mend the device that uses it" addr=198.51.100.20 policy=default source=ami reason=InvalidPassword account=100`)
	contains(t, n.autoban("why", office), `The account "100" keeps failing from here (490 times in the latest watchtime)`)

	p.fail(office, 2) // These are past the allowance.
	for _, account := range strings.Fields("200 201 202 203 204 205") {
		p.send(failure(office, account) + failure(office, account))
	}
	p.settle()
	equal(t, n.set("watch")[office].Comment, "9 ami InvalidPassword")
	p.send(failure(office, "206"))
	n.await("jail", office)
	dropped(clients, office)
}

func TestAFailingAccountsNameStaysText(t *testing.T) {
	t.Parallel()
	const office, account = "198.51.100.20", "a\" } ; flush ruleset \x1b[2J"
	n := newNode(t)
	p, daemon := n.guarded("[autoban]\ntrusttime = 1d")
	p.send(success(office, "101") + failure(office, "typed-once") + strings.Repeat(failure(office, account), 2))
	p.settle()
	equal(t, daemon.Stop(), 0)
	n.Must("nft", "flush ruleset")
	n.Must("nft", "-f", n.stateFile())
	contains(t, n.autoban("why", office), `"a\" } ; flush ruleset \x1b[2J" keeps failing`)
	lacks(t, fileText(t, n.stateFile()), "typed-once", "\x1b")
}
