package tests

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
func (n *node) useFail2ban(jails string) {
	n.t.Helper()
	rig.Check(n.t, os.CopyFS(n.path("f2b"), os.DirFS("/etc/fail2ban")))
	rig.Check(n.t, os.RemoveAll(n.path("f2b/jail.d")))
	n.write("f2b/fail2ban.local", fmt.Sprintf("[Definition]\nlogtarget = %s\ndbfile = %s\nsocket = %s\npidfile = %s\n",
		n.write("fail2ban.log", ""), n.path("db"), n.path("socket"), n.path("pid")))
	n.write("f2b/filter.d/app.conf", "[Definition]\nfailregex = ^ <mode> failed from <HOST>$\n")
	n.write("f2b/jail.local", "[DEFAULT]\nusedns = no\nbanaction = nftables\nbanaction_allports = nftables[type=allports]\n"+
		"filter = app[mode=%(__name__)s]\nlogpath = "+n.write("app.log", "")+"\n"+jails)
	n.configure("[fail2ban]\ndir = f2b")
}

// failIn writes lines without a time, which count when they are read, however slow the daemon is.
func (n *node) failIn(jail, addr string, times int) {
	n.appendLog("app.log", strings.Repeat(fmt.Sprintf(" %s failed from %s\n", jail, addr), times))
}

// failedAgo writes one failure for each age, all at once.
func (n *node) failedAgo(jail, addr string, ages ...time.Duration) {
	var lines string
	for _, age := range ages {
		lines += fmt.Sprintf("%s %s failed from %s\n", time.Now().Add(-age).Format("2006-01-02 15:04:05.000-0700"), jail, addr)
	}
	n.appendLog("app.log", lines)
}

func TestSideBySideWithFail2ban(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.useFail2ban(`ignoreip = 192.0.2.128/25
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
logpath = ` + n.path("fail2ban.log"))
	other := rig.NewHost(t)
	other.Start(exec.Command("fail2ban-server", "-f", "-c", n.path("f2b"), "start"))
	client := func(args ...string) string {
		return other.Run(exec.Command("fail2ban-client", append([]string{"-c", n.path("f2b")}, args...)...)).Stdout
	}
	rig.Eventually(t, "fail2ban runs", func() bool { return strings.Count(fileText(t, n.path("fail2ban.log")), "' started") == 4 })
	daemon := n.daemon()
	// fail2ban takes all lines for a backlog until it has read some, and then the end of the file.
	rig.Eventually(t, "fail2ban follows the log", func() bool {
		n.failedAgo("slow", "192.0.2.8", time.Hour)
		return strings.Contains(fileText(t, n.path("fail2ban.log")), "[slow] Ignore 192.0.2.8")
	})

	// The program has delayed its log. Each line would renew a watchtime, but no three are within findtime.
	n.failedAgo("slow", "192.0.2.9", 28*time.Second, 21*time.Second, 14*time.Second, 7*time.Second)
	for addr, times := range map[string]int{"192.0.2.1": 3, "192.0.2.2": 2, "192.0.2.4": 3, "192.0.2.200": 9} {
		n.appendLog("app.log", strings.Repeat(sshdFailure(addr), times))
	}
	n.failedAgo("web", "192.0.2.4", 0, 0, 0, 0)
	n.failedAgo("web", "192.0.2.200", 20*time.Second, 20*time.Second, 20*time.Second)
	n.failedAgo("web", "192.0.2.1", 0, 0, 0)
	n.failedAgo("slow", "192.0.2.10", 9*time.Minute, 6*time.Minute, 3*time.Minute) // So late, they count as new.
	for jail, want := range map[string][]string{
		"sshd": {"192.0.2.1", "192.0.2.4"}, "web": {"192.0.2.1", "192.0.2.200"}, "slow": {"192.0.2.10"}, "recidive": {"192.0.2.1"},
	} {
		rig.Eventually(t, "both have banned the same in "+jail, func() bool {
			return slices.Equal(slices.Sorted(slices.Values(strings.Fields(client("get", jail, "banip")))), want) &&
				slices.Equal(slices.Sorted(maps.Keys(n.set("jail_"+jail))), want)
		})
	}
	equal(t, n.set("jail_sshd")["192.0.2.1"].Timeout, 10*time.Minute)
	if left := n.set("jail_web")["192.0.2.200"].Expires; left > 10*time.Minute-20*time.Second {
		t.Errorf("%v are left of a ban that began 20s ago", left)
	}
	equal(t, n.set("jail_recidive")["192.0.2.1"].Timeout, 7*24*time.Hour)
	lacks(t, n.autoban("check"), "still running")
	contains(t, other.Run(n.command("check")).Stdout, "warning: fail2ban itself is still running")

	daemon.Stop()
	n.autoban("del", "192.0.2.1", "192.0.2.200")
	n.holds("jail_web")
	contains(t, n.autoban("import", n.write("banned", client("banned"))), "took 2 into jail_web", "took 1 into jail_recidive")
	n.holds("jail_web", "192.0.2.1", "192.0.2.200")
}

func TestAJailClosesItsPortsAndNoOthers(t *testing.T) {
	t.Parallel()
	const elsewhere, mailed, scripted, unarmed = "198.51.100.71", "198.51.100.72", "198.51.100.73", "198.51.100.74"
	n := newNode(t)
	clients := n.clients(attacker, elsewhere, mailed, scripted, unarmed)
	n.useFail2ban(`maxretry = 1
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
	n.configure("[fail2ban]\ndir = f2b\n[mail]\nsendmail = sh -c 'cat >>" + n.write("mail", "") + "'")
	n.daemon()
	for jail, addr := range map[string]string{"sip": attacker, "Other.Port": elsewhere, "mailed": mailed, "scripted": scripted, "unarmed": unarmed} {
		n.failIn(jail, addr, 3)
	}
	n.await("jail_sip", attacker)
	n.await("jail_other-port", elsewhere)
	n.await("watch_unarmed", unarmed)
	rig.Eventually(t, "the mail has come", func() bool { return strings.Contains(fileText(t, n.path("mail")), "which bans nobody") })
	contains(t, fileText(t, n.path("mail")), "ops@example.org", mailed)
	dropped(clients, attacker)
	for _, addr := range []string{elsewhere, mailed, scripted, unarmed} {
		reaches(clients, addr)
	}
	n.holds("jail_scripted")
	n.holds("jail_unarmed")
	contains(t, n.autoban("check"), "5 enabled jails", "after 1 failure in 10m, closes udp/5061-5070 for 10m",
		"not carried over: ignorecommand is not run", "the action dummy is not run", "no firewall action")
}

func TestAJailsBansGrowWithoutParole(t *testing.T) {
	t.Parallel()
	const addr = "192.0.2.1"
	n := newNode(t)
	n.useFail2ban("[app]\nenabled = true\nmaxretry = 2\nbantime = 1\nbantime.increment = true\nbantime.multipliers = 1 1 3600\n")
	daemon := n.daemon()
	for i := range 2 {
		n.failIn("app", addr, 2)
		daemon.AwaitLog(fmt.Sprint("sentence=1s failures=2 repeat=", i > 0))
		n.awaitGone("jail_app", addr)
	}
	n.failIn("app", addr, 1)
	n.await("watch_app", addr)
	daemon.Stop()
	n.daemon()
	n.holds("jail_app")
	n.failIn("app", addr, 1)
	equal(t, n.await("jail_app", addr).Timeout, time.Hour)
}

func TestAJailIgnoresHostsByName(t *testing.T) {
	t.Parallel()
	const office = "192.0.2.7"
	n := newNode(t)
	n.useFail2ban("maxretry = 1\n[app]\nenabled = true\nignoreip = office.example.net\n[strict]\nenabled = true\n")
	hosts := n.write("hosts", office+" office.example.net\n")
	run := n.command("run")
	cmd := exec.Command("unshare", "--mount", "sh", "-c", `mount --bind "$0" /etc/hosts && exec "$@"`, hosts, run.Path, "run")
	cmd.Env = run.Env
	daemon := n.Start(cmd)
	daemon.AwaitLog("msg=running")
	daemon.AwaitLog("resolved a name")
	n.failIn("app", office, 1)
	n.failIn("app", "192.0.2.8", 1)
	n.failIn("strict", office, 1)
	n.await("jail_app", "192.0.2.8")
	n.await("jail_strict", office)
	n.holds("jail_app", "192.0.2.8")
	n.holds("whitelist")
}

func TestAJailOnTheJournal(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	loghost.New(t, n.Host).Journald()
	n.useFail2ban("[sshd]\nenabled = true\nfilter = sshd\nbackend = systemd\nmaxretry = 1\njournalmatch = %(known/journalmatch)s + SYSLOG_IDENTIFIER=sshd\n")
	n.daemon()
	n.logAsSSHD(0, "192.0.2.1")
	n.await("jail_sshd", "192.0.2.1")
	contains(t, n.autoban("check"), "matches 1 of the last 1 line of the journal")
}

func TestEditsToFail2banWaitForAReload(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.useFail2ban("[app]\nenabled = true\n")
	n.daemon()
	n.write("f2b/jail.d/more.local", "[app]\nbantime = 3h\n[more]\nenabled = true\n")
	n.write("f2b/filter.d/app.local", "no INI")
	n.refuses(2, []string{"add", "--policy", "more", "jail", "=", "192.0.2.1"}, `no policy "more"`)
	n.autoban("add", "--policy", "app", "jail", "=", "192.0.2.1")
	equal(t, n.set("jail_app")["192.0.2.1"].Timeout, 10*time.Minute)
	n.refuses(1, []string{"check"}, "app.local:1")

	n.write("f2b/filter.d/app.local", "[Definition]\nfailregex = (<HOST>")
	n.refuses(1, []string{"reload"}, "never closed")
	n.write("f2b/filter.d/app.local", "")
	n.configure("[fail2ban]\ndir = f2b\n[policy.more]\nmaxcount = 1")
	n.autoban("reload")
	n.failIn("more", "192.0.2.2", 1)
	n.await("jail_more", "192.0.2.2")
	n.holds("jail_app", "192.0.2.1")
}

func TestOneJailsSlipLeavesTheOthersRunning(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.useFail2ban(`maxretry = 1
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
	n.daemon()
	n.failIn("app", "192.0.2.1", 1)
	n.await("jail_app", "192.0.2.1")
	n.awaitStatus(1, "never closed")
	check := n.try("check")
	equal(t, check.Code, 1)
	contains(t, check.Stdout, "jail slip is left out: maxretry", "# starts no comment", `app has no option "mod"`)

	n.write("f2b/jail.d/more.local", "[unclosed]\nenabled = false\n[app]\nfindtime = soon\n")
	n.refuses(1, []string{"reload"}, "fail2ban.app: findtime")
}

func TestIgnoreipHoldsForImportAndWhy(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.useFail2ban("[app]\nenabled = true\nignoreip = 192.0.2.14\n")
	n.daemon()
	contains(t, n.autoban("import", n.write("banned", "[{'app': ['192.0.2.1', '192.0.2.14', '127.0.0.1']}]")), "ignoreip of app", "loopback")
	n.holds("jail_app", "192.0.2.1")
	contains(t, n.autoban("why", "192.0.2.14"), "ignoreip of app")
	lacks(t, n.autoban("why", "192.0.2.1"), "ignoreip")
}

func TestCheckFindsSourcesThatCountTheSameLines(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.useFail2ban("[app]\nenabled = true\n")
	n.failIn("app", "192.0.2.1", 1)
	n.failIn("other", "192.0.2.1", 1)
	n.configure("[fail2ban]\ndir = f2b\n[log.same]\nfile = app.*\nmatch = app failed from <ADDR>\n[log.other]\nfile = app.log\nmatch = other failed from <ADDR>")
	out := n.try("check").Stdout
	contains(t, out, "fail2ban.app and log.same: warning")
	lacks(t, out, "and log.other")
}

func TestSlipsInFiltersAreNamed(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.useFail2ban("")
	log := n.path("app.log")
	n.refuses(2, []string{"scan", "--match", "bad <F-ID>x</F-ID> from <ADDR>", log}, "takes <F-ID> for plain text")
	contains(t, n.try("scan", "--filter", "fail2ban:sshd[mod=aggressive]", log).Stderr, `no option "mod"`)
	lacks(t, n.try("scan", "--filter", "fail2ban:sshd[mode=aggressive]", log).Stderr, "no option")
	lacks(t, n.try("scan", "--match", `(?P<HOST>\S+) (?<DNS>a) <F-USER>x</F-USER> <ADDR>`, log).Stderr, "plain text")
	n.configure("[log.app]\nfile = app.log\nmatch = <HOST> <ADDR>")
	n.refuses(1, []string{"check"}, "takes <HOST> for plain text")
}

func TestAJailThatBansNobodyTellsTheFleetNothing(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a := h.prepare("a", "[fail2ban]\ndir = f2b\n[mail]\nsendmail = true")
	settings := fileText(t, a.path("autoban.conf"))
	a.useFail2ban("maxretry = 1\n[mailed]\nenabled = true\naction = sendmail[dest=ops]\n[scripted]\nenabled = true\naction = dummy\n[app]\nenabled = true\n")
	a.configure(settings)
	a.up()
	a.failIn("mailed", roamer1, 1)
	a.failIn("scripted", roamer2, 1)
	a.await("jail_mailed", roamer1)
	a.await("watch_scripted", roamer2)
	a.failIn("app", roamer3, 1)
	h.awaitRecord(roamer3, "a:jail_app", 1)
	lacks(t, a.autoban("show", "--fleet"), roamer1, roamer2)
}
