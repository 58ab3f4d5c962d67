package changes_test

import (
	"testing"

	"autoban/tests/rig"
)

const farGateway = "link add wan type veth peer name switch\nlink set wan up\nroute add default via 203.0.113.1 dev wan onlink\n"

func TestWhoeverComesToBeSparedIsFreedFromTheFleetsOrders(t *testing.T) {
	t.Parallel()
	const trunk, gateway, own, stranger = "203.0.113.5", "203.0.113.1", "203.0.113.77", "203.0.113.66"
	h, _ := rig.NewFleet(t)
	h.Admin().Autoban("ban", "--fleet", trunk, gateway, own, stranger)
	b := h.Prepare("b", rig.Enforcing, "[autoban]\npeers = pbx")
	b.WriteFile("pbx/pjsip.conf", "")
	b.Up()
	b.Autoban("ban", rig.Other4)
	b.Holds("blacklist", trunk, gateway, own, stranger, rig.Other4)

	b.WriteFile("pbx/pjsip.conf", rig.PJSIPIdentify("carrier", trunk+","+rig.Other4))
	b.AwaitGone("blacklist", trunk)
	b.MustInput(farGateway, "ip", "-batch", "-")
	b.AwaitGone("blacklist", gateway)
	b.Must("ip", "address", "add", own, "dev", "wan")
	b.AwaitGone("blacklist", own)
	b.Holds("blacklist", stranger, rig.Other4) // A person's ban stays.
	rig.Contains(t, b.Autoban("history", trunk), "deleted from blacklist", "a peer of Asterisk")
}

func TestTheConfigurationsWhitelistLiftsSentences(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("offices.txt", "192.0.2.1\n")
	const feed = "[feed.offices]\nfile = offices.txt\naction = allow"
	p, daemon := n.Guarded(feed)
	for _, addr := range []string{rig.Roamer1, rig.Roamer2, rig.Roamer3, rig.Villain6} {
		p.Fail(addr, 10)
	}
	p.Settle()
	n.Autoban("allow", rig.Roamer3, "--for", "1h") // This only overrules the sentence.
	n.Reload(daemon, p.Section(), feed, "[autoban]\nwhitelist = "+rig.Roamer1+" "+rig.Sibling6)
	n.AwaitGone("jail", rig.Roamer1)
	n.WriteFile("offices.txt", rig.Roamer2+"\n")
	n.RunLine("feed update")
	n.AwaitGone("jail", rig.Roamer2)
	n.Holds("jail", rig.Roamer3, "2001:db8:bad:1::")
	n.Holds("parole", rig.Roamer3, "2001:db8:bad:1::")
}

func TestAnOldBackupDoesNotJailAPeer(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure(noSource)
	n.RunLine("report abuse " + rig.Villain4)
	n.RunLine("report abuse " + rig.Other4)
	n.Autoban("save", n.Path("backup"))
	n.RunLine("del all = all")
	n.WriteFile("pbx/pjsip.conf", rig.PJSIPIdentify("carrier", rig.Villain4))
	n.Configure(noSource, "[autoban]\npeers = pbx")
	rig.Contains(t, n.Try("restore", n.Path("backup")).Stderr, rig.Villain4+"/32 is not jailed")
	n.Holds("jail", rig.Other4)
}

func TestAnAutomaticBlockLeavesTheGatewayAndCustomersOpen(t *testing.T) {
	t.Parallel()
	const customer = "203.0.113.9"
	n := rig.NewNode(t)
	n.Configure(noSource, "[autoban]\ntrusttime = 1d", "[asban]\ngroup = /24\nlimit = 1")
	n.RunLine("report ok " + customer)
	n.RunLine("report fail " + rig.Villain4)
	n.RunLine("report fail " + rig.Other4)
	n.Daemon()
	n.Await("asban", "203.0.113.0-203.0.113.8")
	n.MustInput(farGateway, "ip", "-batch", "-")
	n.Await("asban", "203.0.113.2-203.0.113.8")
	n.Holds("asban", "203.0.113.0", "203.0.113.2-203.0.113.8", "203.0.113.10-203.0.113.255")
}

func TestLiftingAnOrderKeepsItsRestAndBansByHand(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	b := h.Prepare("b", rig.Enforcing, "[autoban]\npeers = pbx")
	b.WriteFile("pbx/pjsip.conf", "")
	b.Up()
	b.Autoban("ban", "203.0.113.4")
	b.Autoban("ban", "--fleet", "203.0.113.4/30")
	b.Process.AwaitLog("obeyed")
	b.WriteFile("pbx/pjsip.conf", rig.PJSIPIdentify("carrier", "203.0.113.4,203.0.113.7"))
	b.Process.AwaitLog("freed")
	b.Holds("blacklist", "203.0.113.4", "203.0.113.5", "203.0.113.6")
}
