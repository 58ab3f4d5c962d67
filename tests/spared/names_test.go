package spared_test

import (
	"os"
	"syscall"
	"testing"

	"autoban/tests/rig"
)

const namedWhitelist = "[asmanager]\nenabled = no\n[autoban]\nmaxcount = 1\nwhitelist = 192.0.2.0/28, office.example"

func TestWhitelistedNameFollowsDNS(t *testing.T) {
	t.Parallel()
	const office, office6, moved = "203.0.113.5", "2001:db8:600d::5", "203.0.113.9"
	n := rig.NewNode(t)
	dns, clients := rig.NewNameServer(n), n.Clients(office, office6, moved)
	n.Configure(namedWhitelist)
	daemon := n.Daemon()
	daemon.AwaitLog("does not resolve")
	rig.Contains(t, n.Autoban("check"), "whitelist office.example: warning: it does not resolve")

	dns.Set("office.example", office)
	n.Await("whitelist", office)
	dns.Set("office.example", office, office6)
	n.Reload(daemon, namedWhitelist)
	n.Await("whitelist", office6)
	n.Autoban("report", "fail", office)
	n.Holds("jail")
	n.Autoban("add", "blacklist", "=", "203.0.113.0/24")
	rig.Reaches(clients, office)
	rig.Dropped(clients, moved)
	rig.Contains(t, n.Autoban("why", office), "whitelisted as office.example")
	rig.Contains(t, n.Autoban("show"), office+" is office.example")
	rig.Contains(t, n.Autoban("show", "--json"), "office.example")
	rig.Contains(t, n.Autoban("check"), "whitelist office.example: "+office+" "+office6)

	dns.Set("office.example", moved)
	n.Reload(daemon, namedWhitelist)
	rig.Reaches(clients, moved)
	rig.Dropped(clients, office)

	n.Reload(daemon, "[asmanager]\nenabled = no")
	n.Holds("whitelist")
}

func TestWhitelistedNameOutlastsDNS(t *testing.T) {
	t.Parallel()
	const office, guesser = "203.0.113.5", "203.0.113.66"
	n := rig.NewNode(t)
	dns := rig.NewNameServer(n)
	dns.Set("office.example", office)
	n.Configure(namedWhitelist)
	daemon := n.Daemon()
	n.Await("whitelist", office)
	dns.Set("office.example")
	daemon.Signal(syscall.SIGHUP)
	daemon.AwaitLog("does not resolve")
	n.Holds("whitelist", "192.0.2.0/28", office)
	rig.Equal(t, daemon.Stop(), 0)

	dns.Silence()
	n.Must("nft", "flush", "ruleset")
	rig.Check(t, os.Remove(n.StateFile()))
	asked := dns.Questions()
	n.Autoban("del", "whitelist", "=", "all")
	n.Autoban("report", "fail", office)
	n.Autoban("restore")
	n.Holds("whitelist", "192.0.2.0/28", office)
	n.Holds("jail")
	rig.Equal(t, dns.Questions(), asked)

	daemon = n.Daemon()
	n.Autoban("report", "fail", office)
	n.Autoban("report", "fail", guesser)
	n.Holds("jail", guesser)
	rig.Equal(t, daemon.Stop(), 0)
	rig.Lacks(t, daemon.Stderr.String(), `part="peers and names"`, "does not resolve") // It has not waited for the lookup to time out.
}
