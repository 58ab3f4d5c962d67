package fail2ban_test

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/tests/loghost"
	"autoban/tests/rig"
)

// useFail2ban gives the node a copy of the installed configuration, in which every jail reads app.log unless it says otherwise.
func useFail2ban(n *rig.Node, jails string) {
	n.T.Helper()
	rig.Check(n.T, os.CopyFS(n.Path("f2b"), os.DirFS("/etc/fail2ban")))
	rig.Check(n.T, os.RemoveAll(n.Path("f2b/jail.d")))
	n.WriteFile("f2b/fail2ban.local", fmt.Sprintf("[Definition]\nlogtarget = %s\ndbfile = %s\nsocket = %s\npidfile = %s\n",
		n.WriteFile("fail2ban.log", ""), n.Path("db"), n.Path("socket"), n.Path("pid")))
	n.WriteFile("f2b/filter.d/app.conf", "[Definition]\nfailregex = ^ <mode> failed from <HOST>$\n")
	n.WriteFile("f2b/jail.local", "[DEFAULT]\nusedns = no\nbanaction = nftables\nbanaction_allports = nftables[type=allports]\n"+
		"filter = app[mode=%(__name__)s]\nlogpath = "+n.WriteFile("app.log", "")+"\n"+jails)
	n.Configure("[fail2ban]\ndir = f2b")
}

// failIn writes lines without a time, which count when they are read, however slow the daemon is.
func failIn(n *rig.Node, jail, addr string, times int) {
	n.AppendLog("app.log", strings.Repeat(fmt.Sprintf(" %s failed from %s\n", jail, addr), times))
}

// failedAgo writes one failure for each age, all at once.
func failedAgo(n *rig.Node, jail, addr string, ages ...time.Duration) {
	var lines string
	for _, age := range ages {
		lines += fmt.Sprintf("%s %s failed from %s\n", time.Now().Add(-age).Format("2006-01-02 15:04:05.000-0700"), jail, addr)
	}
	n.AppendLog("app.log", lines)
}

func TestSideBySideWithFail2ban(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, `ignoreip = 192.0.2.128/25
maxretry = 3
[sshd]
enabled = true
logpath = %(default/logpath)s
filter = sshd
[web]
enabled = true
port = http,https
ignoreip = 192.0.2.4
[slow]
enabled = true
findtime = 10
ignoreip = 192.0.2.8
[recidive]
enabled = true
filter = recidive
maxretry = 2
logpath = `+n.Path("fail2ban.log"))
	other := rig.NewHost(t)
	other.Start(exec.Command("fail2ban-server", "-f", "-c", n.Path("f2b"), "start"))
	client := func(args ...string) string {
		return other.Run(exec.Command("fail2ban-client", append([]string{"-c", n.Path("f2b")}, args...)...)).Stdout
	}
	rig.Eventually(t, "fail2ban runs", func() bool { return strings.Count(rig.FileText(t, n.Path("fail2ban.log")), "' started") == 4 })
	daemon := n.Daemon()
	// fail2ban takes all lines for a backlog until it has read some, and then the end of the file.
	rig.Eventually(t, "fail2ban follows the log", func() bool {
		failedAgo(n, "slow", "192.0.2.8", time.Hour)
		return strings.Contains(rig.FileText(t, n.Path("fail2ban.log")), "[slow] Ignore 192.0.2.8")
	})

	// The program has delayed its log. Each line would renew a watchtime, but no three are within findtime.
	failedAgo(n, "slow", "192.0.2.9", 28*time.Second, 21*time.Second, 14*time.Second, 7*time.Second)
	for addr, times := range map[string]int{"192.0.2.1": 3, "192.0.2.2": 2, "192.0.2.4": 3, "192.0.2.200": 9} {
		n.AppendLog("app.log", strings.Repeat(rig.SSHDFailure(addr), times))
	}
	failedAgo(n, "web", "192.0.2.4", 0, 0, 0, 0)
	failedAgo(n, "web", "192.0.2.200", 20*time.Second, 20*time.Second, 20*time.Second)
	failedAgo(n, "web", "192.0.2.1", 0, 0, 0)
	failedAgo(n, "slow", "192.0.2.10", 9*time.Minute, 6*time.Minute, 3*time.Minute) // So late, they count as new.
	for jail, want := range map[string][]string{
		"sshd": {"192.0.2.1", "192.0.2.4"}, "web": {"192.0.2.1", "192.0.2.200"}, "slow": {"192.0.2.10"}, "recidive": {"192.0.2.1"},
	} {
		rig.Eventually(t, "both have banned the same in "+jail, func() bool {
			return slices.Equal(slices.Sorted(slices.Values(strings.Fields(client("get", jail, "banip")))), want) &&
				slices.Equal(slices.Sorted(maps.Keys(n.Members("jail_"+jail))), want)
		})
	}
	rig.Equal(t, n.Members("jail_sshd")["192.0.2.1"].Timeout, 10*time.Minute)
	if left := n.Members("jail_web")["192.0.2.200"].Expires; left > 10*time.Minute-20*time.Second {
		t.Errorf("%v are left of a ban that began 20s ago", left)
	}
	rig.Equal(t, n.Members("jail_recidive")["192.0.2.1"].Timeout, 7*24*time.Hour)
	rig.Lacks(t, n.Autoban("check"), "still running")
	rig.Contains(t, other.Run(n.Command("check")).Stdout, "warning: fail2ban itself is still running")

	daemon.Stop()
	n.Autoban("del", "192.0.2.1", "192.0.2.200")
	n.Holds("jail_web")
	rig.Contains(t, n.Autoban("import", n.WriteFile("banned", client("banned"))), "took 2 into jail_web", "took 1 into jail_recidive")
	n.Holds("jail_web", "192.0.2.1", "192.0.2.200")
}

func TestAJailClosesItsPortsAndNoOthers(t *testing.T) {
	t.Parallel()
	const elsewhere, mailed, scripted, unarmed = "198.51.100.71", "198.51.100.72", "198.51.100.73", "198.51.100.74"
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker, elsewhere, mailed, scripted, unarmed)
	useFail2ban(n, `maxretry = 1
protocol = udp
port = 5060
[sip]
enabled = true
[Other.Port]
enabled = true
port = 5061:5070
[mailed]
enabled = true
action = sendmail-whois[dest=ops@example.org]
[scripted]
enabled = true
ignorecommand = /bin/false
[unarmed]
enabled = true
action = dummy
`)
	n.Configure("[fail2ban]\ndir = f2b\n[mail]\nsendmail = sh -c 'cat >>" + n.WriteFile("mail", "") + "'")
	n.Daemon()
	for jail, addr := range map[string]string{"sip": rig.Attacker, "Other.Port": elsewhere, "mailed": mailed, "scripted": scripted, "unarmed": unarmed} {
		failIn(n, jail, addr, 3)
	}
	n.Await("jail_sip", rig.Attacker)
	n.Await("jail_other-port", elsewhere)
	n.Await("watch_unarmed", unarmed)
	rig.Eventually(t, "the mail has come", func() bool { return strings.Contains(rig.FileText(t, n.Path("mail")), "which bans nobody") })
	rig.Contains(t, rig.FileText(t, n.Path("mail")), "ops@example.org", mailed)
	rig.Dropped(clients, rig.Attacker)
	for _, addr := range []string{elsewhere, mailed, scripted, unarmed} {
		rig.Reaches(clients, addr)
	}
	n.Holds("jail_scripted")
	n.Holds("jail_unarmed")
	rig.Contains(t, n.Autoban("check"), "5 enabled jails", "after 1 failure in 10m, closes udp/5061-5070 for 10m",
		"not carried over: ignorecommand is not run", "the action dummy is not run", "no firewall action")
}

func TestAJailsBansGrowWithoutParole(t *testing.T) {
	t.Parallel()
	const addr = "192.0.2.1"
	n := rig.NewNode(t)
	useFail2ban(n, "[app]\nenabled = true\nmaxretry = 2\nbantime = 1\nbantime.increment = true\nbantime.multipliers = 1 1 3600\n")
	daemon := n.Daemon()
	for i := range 2 {
		failIn(n, "app", addr, 2)
		daemon.AwaitLog(fmt.Sprint("sentence=1s failures=2 repeat=", i > 0))
		n.AwaitGone("jail_app", addr)
	}
	failIn(n, "app", addr, 1)
	n.Await("watch_app", addr)
	daemon.Stop()
	n.Daemon()
	n.Holds("jail_app")
	failIn(n, "app", addr, 1)
	rig.Equal(t, n.Await("jail_app", addr).Timeout, time.Hour)
}

func TestAJailIgnoresHostsByName(t *testing.T) {
	t.Parallel()
	const office = "192.0.2.7"
	n := rig.NewNode(t)
	useFail2ban(n, "maxretry = 1\n[app]\nenabled = true\nignoreip = office.example.net\n[strict]\nenabled = true\n")
	hosts := n.WriteFile("hosts", office+" office.example.net\n")
	run := n.Command("run")
	cmd := exec.Command("unshare", "--mount", "sh", "-c", `mount --bind "$0" /etc/hosts && exec "$@"`, hosts, run.Path, "run")
	cmd.Env = run.Env
	daemon := n.Start(cmd)
	daemon.AwaitLog("msg=running")
	daemon.AwaitLog("resolved a name")
	failIn(n, "app", office, 1)
	failIn(n, "app", "192.0.2.8", 1)
	failIn(n, "strict", office, 1)
	n.Await("jail_app", "192.0.2.8")
	n.Await("jail_strict", office)
	n.Holds("jail_app", "192.0.2.8")
	n.Holds("whitelist")
}

func TestAJailOnTheJournal(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	loghost.New(t, n.Host).Journald()
	useFail2ban(n, "[sshd]\nenabled = true\nfilter = sshd\nbackend = systemd\nmaxretry = 1\njournalmatch = %(known/journalmatch)s + SYSLOG_IDENTIFIER=sshd\n")
	n.Daemon()
	n.LogAsSSHD(0, "192.0.2.1")
	n.Await("jail_sshd", "192.0.2.1")
	rig.Contains(t, n.Autoban("check"), "matches 1 of the last 1 line of the journal")
}

func TestEditsToFail2banWaitForAReload(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, "[app]\nenabled = true\n")
	n.Daemon()
	n.WriteFile("f2b/jail.d/more.local", "[app]\nbantime = 3h\n[more]\nenabled = true\n")
	n.WriteFile("f2b/filter.d/app.local", "no INI")
	n.Refuses(2, []string{"add", "--policy", "more", "jail", "=", "192.0.2.1"}, `no policy "more"`)
	n.Autoban("add", "--policy", "app", "jail", "=", "192.0.2.1")
	rig.Equal(t, n.Members("jail_app")["192.0.2.1"].Timeout, 10*time.Minute)
	n.Refuses(1, []string{"check"}, "app.local:1")

	n.WriteFile("f2b/filter.d/app.local", "[Definition]\nfailregex = (<HOST>")
	n.Refuses(1, []string{"reload"}, "never closed")
	n.WriteFile("f2b/filter.d/app.local", "")
	n.Configure("[fail2ban]\ndir = f2b\n[policy.more]\nmaxcount = 1")
	n.Autoban("reload")
	failIn(n, "more", "192.0.2.2", 1)
	n.Await("jail_more", "192.0.2.2")
	n.Holds("jail_app", "192.0.2.1")
}

func TestOneJailsSlipLeavesTheOthersRunning(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, `maxretry = 1
[app]
enabled = true
ignoreip = 192.0.2.14 # 192.0.2.15
[slip]
enabled = true
maxretry = 3 # three
[unclosed]
enabled = true
failregex = (<HOST>
[option]
enabled = true
filter = app[mode=x, mod=y]
`)
	n.Daemon()
	failIn(n, "app", "192.0.2.1", 1)
	n.Await("jail_app", "192.0.2.1")
	n.AwaitStatus(1, "never closed")
	check := n.Try("check")
	rig.Equal(t, check.Code, 1)
	rig.Contains(t, check.Stdout, "jail slip is left out: maxretry", "# starts no comment", `app has no option "mod"`)

	n.WriteFile("f2b/jail.d/more.local", "[unclosed]\nenabled = false\n[app]\nfindtime = soon\n")
	n.Refuses(1, []string{"reload"}, "fail2ban.app: findtime")
}

func TestIgnoreipHoldsForImportAndWhy(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, "[app]\nenabled = true\nignoreip = 192.0.2.14\n")
	n.Daemon()
	rig.Contains(t, n.Autoban("import", n.WriteFile("banned", "[{'app': ['192.0.2.1', '192.0.2.14', '127.0.0.1']}]")), "ignoreip of app", "loopback")
	n.Holds("jail_app", "192.0.2.1")
	rig.Contains(t, n.Autoban("why", "192.0.2.14"), "ignoreip of app")
	rig.Lacks(t, n.Autoban("why", "192.0.2.1"), "ignoreip")
}

func TestCheckFindsSourcesThatCountTheSameLines(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, "[app]\nenabled = true\n")
	failIn(n, "app", "192.0.2.1", 1)
	failIn(n, "other", "192.0.2.1", 1)
	n.Configure("[fail2ban]\ndir = f2b\n[log.same]\nfile = app.*\nmatch = app failed from <ADDR>\n[log.other]\nfile = app.log\nmatch = other failed from <ADDR>")
	out := n.Try("check").Stdout
	rig.Contains(t, out, "fail2ban.app and log.same: warning")
	rig.Lacks(t, out, "and log.other")
}

func TestSlipsInFiltersAreNamed(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	useFail2ban(n, "")
	log := n.Path("app.log")
	n.Refuses(2, []string{"scan", "--match", "bad <F-ID>x</F-ID> from <ADDR>", log}, "takes <F-ID> for plain text")
	rig.Contains(t, n.Try("scan", "--filter", "fail2ban:sshd[mod=aggressive]", log).Stderr, `no option "mod"`)
	rig.Lacks(t, n.Try("scan", "--filter", "fail2ban:sshd[mode=aggressive]", log).Stderr, "no option")
	rig.Lacks(t, n.Try("scan", "--match", `(?P<HOST>\S+) (?<DNS>a) <F-USER>x</F-USER> <ADDR>`, log).Stderr, "plain text")
	n.Configure("[log.app]\nfile = app.log\nmatch = <HOST> <ADDR>")
	n.Refuses(1, []string{"check"}, "takes <HOST> for plain text")
}

func TestAJailThatBansNobodyTellsTheFleetNothing(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a := h.Prepare("a", "[fail2ban]\ndir = f2b\n[mail]\nsendmail = true")
	settings := rig.FileText(t, a.Path("autoban.conf"))
	useFail2ban(a.Node, "maxretry = 1\n[mailed]\nenabled = true\naction = sendmail[dest=ops]\n[scripted]\nenabled = true\naction = dummy\n[app]\nenabled = true\n")
	a.Configure(settings)
	a.Up()
	failIn(a.Node, "mailed", rig.Roamer1, 1)
	failIn(a.Node, "scripted", rig.Roamer2, 1)
	a.Await("jail_mailed", rig.Roamer1)
	a.Await("watch_scripted", rig.Roamer2)
	failIn(a.Node, "app", rig.Roamer3, 1)
	h.AwaitRecord(rig.Roamer3, "a:jail_app", 1)
	rig.Lacks(t, a.Autoban("show", "--fleet"), rig.Roamer1, rig.Roamer2)
}
