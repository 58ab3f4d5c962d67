package fail2ban_test

import (
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"autoban/tests/loghost"
	"autoban/tests/rig"
)

const (
	section = "[fail2ban]\ndir = f2b\n"
	// echoPort makes the jails' bans close the port that the rig's clients try.
	echoPort = "maxretry = 1\nprotocol = udp\nport = 5060\n"
)

func TestAJailWithNoExpressionHoldsBansByHand(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	useFail2ban(n, echoPort+"[app]\nenabled = true\n[custom]\nenabled = true\nfilter = custom\nlogpath =\nbantime = 180d\n")
	n.WriteFile("f2b/filter.d/custom.conf", "[Definition]\nfailregex =\nignoreregex =\n")
	n.Daemon()
	rig.Contains(t, n.Autoban("import", n.WriteFile("banned", "[{'custom': ['"+rig.Attacker+"']}]")), "took 1 into jail_custom")
	rig.Dropped(clients, rig.Attacker)
	rig.Contains(t, n.Autoban("check"), "ok   fail2ban.custom: has no failregex", "closes udp/5060 for 180d")
	n.AwaitStatus(0)
}

func TestAJailThatBansNobodyIsAProblemUntilItIsCured(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, echoPort+`[panel]
enabled = true
action = panel
[edge]
enabled = true
action = cloudflare-token
[quiet]
enabled = true
action =
[reported]
enabled = true
action = %(action_)s
  abuseipdb
`)
	n.WriteFile("f2b/action.d/panel.conf", "[Definition]\nactionban = /usr/local/panel/bin/add-ban <ip>\n")
	daemon := n.Daemon()
	status := n.AwaitStatus(1, "the jail bans nobody: the action panel is not run", "[policy.panel]", "cloudflare-token is not run")
	rig.Lacks(t, status, "jail quiet", "jail reported")
	rig.Contains(t, n.Autoban("check"), "warn fail2ban.panel: warning: the jail bans nobody", "warn fail2ban.quiet", "ok   fail2ban.reported")

	banned := n.WriteFile("by-command", "")
	n.Reload(daemon, section, "[policy.edge]\ndrop = yes", `[policy.panel]`+"\n"+`ban_command = sh -c 'echo "$1" >>`+banned+`' sh {addr}`)
	n.AwaitStatus(0)
	failIn(n, "panel", "192.0.2.1", 1)
	failIn(n, "edge", "192.0.2.2", 1)
	n.Autoban("import", n.WriteFile("banned", "[{'panel': ['192.0.2.3']}]"))
	n.Await("jail_edge", "192.0.2.2")
	rig.Eventually(t, "the command has banned both", func() bool {
		text := rig.FileText(t, banned)
		return strings.Contains(text, "192.0.2.1") && strings.Contains(text, "192.0.2.3")
	})
	rig.Lacks(t, n.Autoban("check"), "warn fail2ban.panel", "warn fail2ban.edge")
}

func TestAJailThatIsLeftOutGoesOnDropping(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	useFail2ban(n, echoPort+"[app]\nenabled = true\n[other]\nenabled = true\n")
	daemon := n.Daemon()
	failIn(n, "app", rig.Attacker, 1)
	n.Await("jail_app", rig.Attacker)
	for slip, cause := range map[string]string{"maxretry = 3 # three": "maxretry", "filter = gone": "gone.conf", "banaction = nftabels": "nftabels"} {
		daemon.Stop()
		n.WriteFile("f2b/jail.d/slip.local", "[app]\n"+slip)
		daemon = n.Daemon()
		rig.Lacks(t, n.AwaitStatus(1, "jail app", "is left out", cause, "autoban reload"), "configuration fails")
		rig.Dropped(clients, rig.Attacker)
	}
	n.WriteFile("f2b/jail.d/slip.local", "")
	n.Autoban("reload")
	n.AwaitStatus(0)
	rig.Dropped(clients, rig.Attacker)
}

func TestAJailWithNoLogReadsTheJournal(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	loghost.New(t, n.Host).Journald()
	useFail2ban(n, "[sshd]\nenabled = true\nfilter = sshd\nbackend = auto\nlogpath = /no/such.log\nmaxretry = 1\njournalmatch = SYSLOG_IDENTIFIER=sshd\n")
	n.Daemon()
	n.LogAsSSHD(0, "192.0.2.1")
	n.Await("jail_sshd", "192.0.2.1")
}

func TestStockPortsNeedNoServicesFile(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, "enabled = true\n")
	check := n.Command("check")
	cmd := exec.Command("unshare", "--mount", "sh", "-c", `mount --bind "$0" /etc/services && exec "$@"`, n.WriteFile("services", ""), check.Path, "check")
	cmd.Env = check.Env
	out := n.Run(cmd).Stdout
	rig.Contains(t, out, "tcp/25 tcp/465 tcp/587 tcp/143 tcp/993 tcp/110 tcp/995")
	rig.Lacks(t, out, "stays open")
}

func TestManyJailsFitATerminal(t *testing.T) {
	t.Parallel()
	const long = "a-jail-with-the-longest-of-names"
	n := rig.NewNode(t)
	names, jails := []string{"one", "two", "three", "four", "five", long}, "usedns = warn\nmaxretry = 2\n"
	for _, name := range names {
		jails += fmt.Sprintf("[%s]\nenabled = true\n", name)
	}
	useFail2ban(n, jails)
	n.Daemon()
	const header = "           addr        watch         jail       parole    blacklist    whitelist"
	rig.Contains(t, n.Typed("", "show").Stdout, header)
	for _, name := range names {
		failIn(n, name, "192.0.2.1", 2)
		failIn(n, name, "2001:db8:aaaa:bbbb::1", 1)
		n.Await("jail_"+name, "192.0.2.1")
		n.Await("watch_"+name, "2001:db8:aaaa:bbbb::")
	}
	const office = "2001:db8:1111:2222:3333:4444:5555:6666"
	n.Autoban("allow", office)
	for _, line := range []string{"show --policy " + long, "show"} {
		out := regexp.MustCompile("\x1b[^m]*m|\r").ReplaceAllString(n.Typed("", line).Stdout, "")
		for row := range strings.SplitSeq(out, "\n") {
			if len(row) > 100 {
				t.Errorf("%d columns: %s", len(row), row)
			}
		}
		words := strings.Join(strings.Fields(out), " ")
		rig.Contains(t, words, "addr policy watch jail", "192.0.2.1 "+long+" ", "2001:db8:aaaa:bbbb::/64 "+long+" ")
	}
	rig.Contains(t, n.Typed("", "show").Stdout, office)
	rig.Contains(t, n.Autoban("show"), "jail_one", "watch_"+long)
	rig.Equal(t, strings.Count(n.Autoban("check"), "usedns"), 1)
}

func TestAReleaseIsLogged(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, "maxretry = 1\n[short]\nenabled = true\nbantime = 1\n[long]\nenabled = true\nbantime = -1\n")
	daemon := n.Daemon()
	failIn(n, "long", "192.0.2.2", 1)
	failIn(n, "short", "192.0.2.1", 1)
	daemon.AwaitLog("msg=released addr=192.0.2.1 how=served policy=short")
	n.Holds("jail_short")
	n.Await("jail_long", "192.0.2.2")

	daemon.Stop()
	daemon = n.Daemon()
	failIn(n, "short", "192.0.2.3", 1)
	daemon.AwaitLog("msg=released addr=192.0.2.3")
	n.Autoban("unban", "192.0.2.2")
	daemon.AwaitLog("msg=released addr=192.0.2.2 how=lifted policy=long")
}

func TestTheManualsCommandsForFail2banClients(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, "[app]\nenabled = true\n[web]\nenabled = true\n")
	n.Daemon()
	n.RunLine("add --policy app jail = 192.0.2.1 192.0.2.2")
	n.RunLine("add --policy web jail = 192.0.2.3")
	rig.Contains(t, n.RunLine("list"), "192.0.2.1", "192.0.2.3")
	n.RunLine("del --policy app jail = 192.0.2.1")
	rig.Equal(t, n.RunLine("list --policy app jail"), "192.0.2.2\n")
	n.RunLine("del --policy app jail = all")
	n.Holds("jail_app")
	n.Holds("jail_web", "192.0.2.3")
}

func TestAnEditToAnIgnoreipFileIsToldOfUntilItIsLoaded(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, "[app]\nenabled = true\nmaxretry = 1\nignoreip = file:"+n.WriteFile("friends", "192.0.2.1\n")+"\n")
	n.Daemon()
	n.AwaitStatus(0)
	n.WriteFile("friends", "192.0.2.1\n192.0.2.2 # the new office\n")
	n.AwaitStatus(1, "reload")
	n.Autoban("reload")
	n.AwaitStatus(0)
	for _, addr := range []string{"192.0.2.1", "192.0.2.2", "192.0.2.3"} {
		failIn(n, "app", addr, 1)
	}
	n.Await("jail_app", "192.0.2.3")
	n.Holds("jail_app", "192.0.2.3")
}
