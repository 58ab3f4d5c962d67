package fail2ban_test

import (
	"strings"
	"testing"

	"autoban/tests/rig"
)

func TestAJailThatWasBrokenAtTheStartBlocksNoReload(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, "maxretry = 1\n[app]\nenabled = true\n[unclosed]\nenabled = true\nfailregex = (<HOST>\n")
	n.Daemon()
	n.AwaitStatus(1, "never closed")
	n.WriteFile("f2b/jail.d/more.local", "[web]\nenabled = true\n")
	n.Autoban("reload")
	failIn(n, "web", "192.0.2.1", 1)
	n.Await("jail_web", "192.0.2.1")
	n.AwaitStatus(1, "never closed")

	n.WriteFile("f2b/filter.d/app.local", "[Definition]\nfailregex = ^ <mode> refused <HOST>$\n")
	n.Autoban("reload")
	n.AppendLog("app.log", " app refused 192.0.2.2\n")
	n.Await("jail_app", "192.0.2.2")

	n.WriteFile("f2b/filter.d/app.local", "[Definition]\nfailregex = (<HOST>\n")
	n.Refuses(1, []string{"reload"}, "fail2ban.app", "never closed")
}

func TestWhatWasLoggedWhileTheDaemonIdledIsBacklog(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, "[app]\nenabled = true\nmaxretry = 3\nfindtime = 10m\n")
	daemon := n.Daemon()
	n.Reload(daemon, section, "[autoban]\nenabled = no")
	n.AppendLog("app.log", strings.Repeat("2020-01-02 03:04:05 app failed from 192.0.2.1\n", 3))
	n.Reload(daemon, section)
	failIn(n, "app", "192.0.2.2", 3)
	n.Await("jail_app", "192.0.2.2")
	n.Holds("jail_app", "192.0.2.2")
}
