package health_test

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"autoban/tests/loghost"
	"autoban/tests/rig"
	"autoban/tests/rig/asnode"
	"autoban/tests/standin"
)

func TestAnUnknownKeyOrSectionIsAProblemUntilItIsMended(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	mail := rig.StartMailServer(n, "25")
	const alerts = "[mail]\nserver = 127.0.0.1\ndigest = 50ms\n[autoban]\nmailto = root@example.org\nalert_after = 1s"
	mailed := func(text string) {
		rig.Eventually(t, "a mail says "+text, func() bool { return strings.Contains(fmt.Sprint(mail.Letters()), text) })
	}
	daemon := withLog(n, alerts, "maxcuont = 3\n[reddis]")
	n.Refuses(1, []string{"status"}, `unknown key "maxcuont"`, `unknown section "reddis"`, "autoban check && autoban reload")
	n.AwaitMetrics(gauge("configuration", 0))
	mailed("configuration has been failing")
	n.Autoban("health")
	n.Autoban("ban", rig.Attacker)

	n.Reload(daemon, rig.AuthLogSection, metered, alerts)
	rig.Contains(t, n.Autoban("status"), "All is well.")
	n.AwaitMetrics(gauge("configuration", 1))
	mailed("configuration no longer fails")
}

func TestAFeedWithAnUnknownKeyBlocksNobody(t *testing.T) {
	t.Parallel()
	const office, partner = "203.0.113.5", "203.0.113.9"
	n := rig.NewNode(t)
	clients := n.Clients(office)
	n.WriteFile("offices.txt", office+"\n")
	n.WriteFile("partners.txt", partner+"\n")
	withLog(n, "[feed.offices]\nfile = offices.txt\nactoin = allow", "[feed.partners]\nfile = partners.txt\naction = allow\nintervall = 1h")
	n.Await("whitelist", partner)
	n.Refuses(1, []string{"status"}, `unknown key "actoin"`, "[feed.offices] is left out")
	rig.Lacks(t, n.DumpRules(), "offices")
	rig.Reaches(clients, office)
}

func TestANameThatHasNeverResolvedIsAProblem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	dns := rig.NewNameServer(n)
	n.WriteFile("asterisk/pjsip.conf", rig.PJSIPIdentify("trunk", "trunk.example"))
	n.WriteFile("f2b/filter.d/app.conf", "[Definition]\nfailregex = failed from <HOST>$\n")
	n.WriteFile("f2b/jail.conf", "[app]\nenabled = true\nfilter = app\nbanaction = nftables\nignoreip = admin.example\nlogpath = "+n.WriteFile("app.log", ""))
	daemon := withLog(n, "[autoban]\nwhitelist = office.example\npeers = asterisk\n[fail2ban]\ndir = f2b")
	n.AwaitStatus(1, "name office.example fails: it has never resolved", "name trunk.example sip fails", "name admin.example fails", "Mend the name")
	n.AwaitMetrics(gauge("name office.example", 0))

	dns.Set("office.example", "203.0.113.5")
	dns.Set("trunk.example", "203.0.113.6")
	dns.Set("admin.example", "203.0.113.7")
	n.SignalReload(daemon)
	n.Await("whitelist", "203.0.113.5")
	rig.Eventually(t, "all have resolved", func() bool { return strings.Count(daemon.Stderr.String(), "resolved a name") == 3 })
	rig.Lacks(t, n.Try("status").Stdout, ".example")

	before := strings.Count(daemon.Stderr.String(), "does not resolve")
	dns.Set("office.example")
	n.SignalReload(daemon)
	rig.Eventually(t, "it fails again", func() bool { return strings.Count(daemon.Stderr.String(), "does not resolve") > before })
	rig.Lacks(t, n.Try("status").Stdout, ".example") // It keeps its address.
}

func TestPeersThatCannotBeReadAreAProblem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	daemon := withLog(n, "[autoban]\npeers = asterisk")
	n.AwaitStatus(1, "a peer of Asterisk may not be spared", "no such file")
	n.WriteFile("asterisk/pjsip.conf", rig.PJSIPIdentify("anyone", "0.0.0.0/0"))
	n.SignalReload(daemon)
	daemon.AwaitLog("is wider than")
	n.AwaitStatus(0, "All is well.")
}

func TestJournalEntriesThatNeverCountAreAProblem(t *testing.T) {
	t.Parallel()
	for source, section := range map[string]string{"journal.ssh": "[journal.ssh]\nfilter = sshd", "fail2ban.ssh": "[fail2ban]\ndir = f2b"} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			const user, addr = 1234, "192.0.2.1"
			n := rig.NewNode(t)
			loghost.New(t, n.Host).Journald()
			n.WriteFile("f2b/filter.d/ssh.conf", "[Definition]\nfailregex = Failed password for \\S+ from <HOST> port\n")
			n.WriteFile("f2b/jail.conf", "[ssh]\nenabled = true\nfilter = ssh\nbackend = systemd\njournalmatch = SYSLOG_IDENTIFIER=sshd\n")
			n.Configure(section, metered)
			n.Daemon()
			n.LogAsSSHD(user, addr)
			n.AwaitMetrics(`cause="unvouched"`, gauge(source+" entries", 1))

			n.LogAsSSHD(user, addr)
			n.LogAsSSHD(user, addr)
			n.AwaitStatus(1, source+" entries fails: the failures that it selects do not count", "follow its log file")
			n.AwaitMetrics(gauge(source+" entries", 0))

			n.LogAsSSHD(0, addr)
			n.AwaitMetrics(gauge(source+" entries", 1))
		})
	}
}

func TestFailuresThatNameNoAddressAreAProblem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	filter := n.WriteFile("app.conf", "[Definition]\nfailregex = failed from <HOST>$\n")
	n.WriteFile("app.log", "")
	n.Configure("[log.app]\nfile = app.log\nfilter = fail2ban:" + filter)
	n.Daemon()
	n.AppendLog("app.log", strings.Repeat("failed from client.example\n", 5))
	n.AwaitStatus(1, "name no address", "log.app", "not their host names")
	n.AppendLog("app.log", "failed from 192.0.2.1\n")
	n.AwaitStatus(0, "All is well.")
}

func TestALogThatCannotBeReadBesideOthersIsAProblem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("logs/a.log", "")
	loop := n.Path("logs/b.log")
	rig.Check(t, os.Symlink(loop, loop))
	n.Configure("[log.ssh]\nfile = logs/*.log\nfilter = sshd")
	n.Daemon()
	n.AwaitStatus(1, "log.ssh files fails", "b.log", "log.ssh  up")
	rig.Check(t, os.Remove(loop))
	n.WriteFile("logs/b.log", "")
	n.AwaitStatus(0, "All is well.")
}

func TestADamagedStateFileIsAProblem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	daemon := withLog(n)
	n.Autoban("ban", rig.Attacker)
	rig.Equal(t, daemon.Stop(), 0)
	saved := n.SavedState()
	n.WriteFile("state/autoban.nft", saved[:len(saved)/2])
	n.FlushRules()
	n.Daemon()
	n.AwaitStatus(1, "the state file was damaged", "autoban show")
}

func TestWhatStatusFindsByItselfReachesTheMetrics(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Autoban("ban", rig.Attacker)
	n.Env = []string{"AUTOBAN_NFTABLES_TABLE=renamed"}
	n.Configure("[asmanager]\nenabled = no", metered)
	daemon := n.Daemon()
	n.AwaitMetrics(gauge("sources", 0), gauge("drops", 0), gauge("daemon", 1))
	out := n.Try("status").Stdout
	rig.Equal(t, strings.Count(out, "Table autoban is left"), 1)
	rig.Equal(t, strings.Count(out, "No source is configured"), 1)

	n.Must("nft", "delete table ip autoban; delete table ip6 autoban")
	n.WriteFile("auth.log", "")
	n.Reload(daemon, rig.AuthLogSection, metered)
	n.AwaitMetrics(gauge("sources", 1), gauge("drops", 1))
}

func TestShippingThatFailsIsAProblem(t *testing.T) {
	t.Parallel()
	n := asnode.New(t)
	pbx, _ := n.Guarded(n.Section("ship-index = autoban"))
	n.AwaitStatus(0, "up: nothing has been shipped yet")
	n.Elastic.Spoil(standin.Status(http.StatusInternalServerError))
	pbx.Fail(rig.Attacker, 1)
	n.AwaitStatus(1, "elasticsearch shipping fails: cannot ship events")
	n.Elastic.Spoil(nil)
	n.AwaitStatus(0, "All is well.")
}

func TestAFamilyThatASBanCannotBlockIsAProblem(t *testing.T) {
	t.Parallel()
	n := asnode.New(t)
	standin.WriteMMDB(t, n.Path("country.mmdb"), standin.GeoLite2Country, standin.Network{Prefix: "192.0.2.0/24", Country: "SE"})
	n.Autoban("add", "asban", "=", fmt.Sprint("AS", asnode.BadAS))
	pbx, daemon := n.Guarded(n.Section("mmdb = country.mmdb", "never = SE"))
	n.AwaitStatus(1, "no IPv6 network is blocked")
	n.Reload(daemon, pbx.Section())
	n.AwaitStatus(0, "All is well.")
}
