package ladder_test

import (
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestTheDefaultLadder(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	p, _ := n.Guarded()
	p.Fail(rig.Attacker, 25)
	for _, sentence := range []time.Duration{20 * time.Minute, 2 * time.Hour, 12 * time.Hour, 72 * time.Hour} {
		p.Settle()
		rig.Equal(t, n.Members("jail")[rig.Attacker].Timeout, sentence)
		rig.Equal(t, n.Members("parole")[rig.Attacker].Timeout, sentence+20*time.Minute)
		n.Holds("watch")
		rig.Dropped(clients, rig.Attacker)
		n.Must("nft", "delete element ip autoban jail { "+rig.Attacker+" }")
		rig.Reaches(clients, rig.Attacker)
		p.Fail(rig.Attacker, 3)
	}
}

func TestTheKernelAloneReleasesParolesAndForgets(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	p, daemon := n.Guarded("[autoban]\njailtime = 8\nwatchtime = 8")
	p.Fail(rig.Attacker, 10)
	p.Fail(rig.Bystander, 1)
	n.Await("watch", rig.Bystander)
	daemon.Kill()
	rig.Dropped(clients, rig.Attacker)
	rig.Reaches(clients, rig.Attacker)
	n.Holds("parole", rig.Attacker)
	n.AwaitGone("parole", rig.Attacker)
	n.Holds("watch")
	n.Holds("jail")
}

func TestKillNineLosesNoCount(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	p, daemon := n.Guarded()
	p.Fail(rig.Attacker, 9)
	p.Settle()
	daemon.Kill()
	rig.Reaches(clients, rig.Attacker)
	n.Daemon()
	p.AwaitLogins(2)
	p.Fail(rig.Attacker, 1)
	rig.Equal(t, n.Await("jail", rig.Attacker).Comment, "10 ami InvalidPassword")
	rig.Dropped(clients, rig.Attacker)
}

func TestTheNextDecisionSeesEditsByNft(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, _ := n.Guarded()
	n.MustInput(`add element ip autoban watch { 198.51.100.1 timeout 1m, 198.51.100.2 comment "9" }
		add element ip autoban parole { 198.51.100.3 timeout 80m }
		add element ip autoban whitelist { 198.51.100.4/31 }
		add element ip autoban blacklist { 198.51.100.6 }
		add element ip6 autoban whitelist { 2001:db8:bad::1 }`, "nft", "-f", "-")
	for _, host := range strings.Fields("1 2 3 5 6") {
		p.Fail("198.51.100."+host, 1)
	}
	p.Fail("2001:db8:bad::1", 10)
	p.Fail("::ffff:198.51.100.1", 1)
	p.Settle()
	n.Holds("watch", "198.51.100.1")
	n.Holds("jail", "198.51.100.2", "198.51.100.3")
	rig.Equal(t, n.Members("watch")["198.51.100.1"].Comment, "3 ami InvalidPassword")
	rig.Equal(t, n.Members("jail")["198.51.100.3"].Timeout, 6*time.Hour)
}

func TestOwnAddressesAndGatewaysAreNeverJailed(t *testing.T) {
	t.Parallel()
	const gateway6 = "2001:db8:2::1"
	n := rig.NewNode(t)
	p, daemon := n.Guarded()
	cable := rig.Connect(n.Host, []string{rig.Server4, rig.Server6}, rig.NewHost(t), []string{rig.Bystander, gateway6})
	n.Must("ip", "route", "add", "default", "via", rig.Bystander, "dev", cable, "onlink")
	n.Must("ip", "route", "add", "default", "via", gateway6, "dev", cable, "onlink")
	rig.Eventually(t, "the daemon has heard of the last route", func() bool {
		n.RunLine("del watch = all")
		p.Fail(gateway6, 1)
		p.Settle()
		return len(n.Members("watch")) == 0
	})
	rig.Contains(t, n.Autoban("why", rig.Bystander), "never jailed automatically: it is the default gateway")
	for _, addr := range []string{rig.Server4, rig.Server6, "2001:db8:1::2", rig.Bystander, gateway6, "127.0.0.9", "::1", "fe80::1", "169.254.0.1"} {
		p.Fail(addr, 20)
	}
	p.Settle()
	n.Holds("jail")
	daemon.AwaitLog("never jailed")
	rig.Equal(t, strings.Count(daemon.Stderr.String(), "never jailed"), 1)
}

func TestTrustSparesTheStalePhoneButNotAScan(t *testing.T) {
	t.Parallel()
	const office = "198.51.100.20"
	n := rig.NewNode(t)
	clients := n.Clients(office)
	p, daemon := n.Guarded("[autoban]\ntrusttime = 1d")
	p.Send(rig.Success(office, "101") + strings.Repeat(rig.Failure(office, "100"), 50))
	p.Settle()
	daemon.Kill()
	daemon = n.Daemon()
	p.AwaitLogins(2)
	p.Fail(office, 440)
	p.Fail(rig.Attacker, 10)
	p.Settle()
	rig.Equal(t, n.Members("watch")[office].Comment, "1 ami InvalidPassword")
	n.Holds("trust", office)
	n.Holds("jail", rig.Attacker)
	rig.Reaches(clients, office)
	daemon.AwaitLog(`mend the device that uses it" addr=198.51.100.20 policy=default source=ami reason=InvalidPassword account=100`)
	rig.Contains(t, n.Autoban("why", office), `The account "100" keeps failing from here (490 times in the latest watchtime)`)

	p.Fail(office, 2) // These are past the allowance.
	for _, account := range strings.Fields("200 201 202 203 204 205") {
		p.Send(rig.Failure(office, account) + rig.Failure(office, account))
	}
	p.Settle()
	rig.Equal(t, n.Members("watch")[office].Comment, "9 ami InvalidPassword")
	p.Send(rig.Failure(office, "206"))
	n.Await("jail", office)
	rig.Dropped(clients, office)
}

func TestAFailingAccountsNameStaysText(t *testing.T) {
	t.Parallel()
	const office, account = "198.51.100.20", "a\" } ; flush ruleset \x1b[2J"
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[autoban]\ntrusttime = 1d")
	p.Send(rig.Success(office, "101") + rig.Failure(office, "typed-once") + strings.Repeat(rig.Failure(office, account), 2))
	p.Settle()
	rig.Equal(t, daemon.Stop(), 0)
	n.Must("nft", "flush ruleset")
	n.Must("nft", "-f", n.StateFile())
	rig.Contains(t, n.Autoban("why", office), `"a\" } ; flush ruleset \x1b[2J" keeps failing`)
	rig.Lacks(t, rig.FileText(t, n.StateFile()), "typed-once", "\x1b")
}
