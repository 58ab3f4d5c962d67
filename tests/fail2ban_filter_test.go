package tests

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"autoban/tests/loghost"
	"autoban/tests/rig"
)

func TestFail2banFilterCountsWhatFail2banRegexDoes(t *testing.T) {
	t.Parallel()
	const log = "../watchers/filter/testdata/sshd/auth-bsd-time.log"
	n := newNode(t)
	for _, call := range []string{"sshd", "sshd[mode=aggressive]"} {
		var got []string
		for _, m := range decode[struct{ Matches []struct{ Addr string } }](t, n.autoban("scan", "--json", "--lines", "--filter", "fail2ban:"+call, log)).Matches {
			got = append(got, m.Addr+"\n")
		}
		want := n.Run(exec.Command("fail2ban-regex", "--usedns=no", "--out=ip", log, call)).Stdout
		contains(t, want, "198.51.100.31")
		equal(t, strings.Join(got, ""), want)
	}
	n.refuses(2, []string{"scan", "--filter", "fail2ban:sshd[mode=fierce]", log}, "fierce", "check the options")
	n.refuses(2, []string{"scan", "--filter", "fail2ban:nosuch", log}, "/etc/fail2ban/filter.d/nosuch.conf")
}

func TestFail2banFilterOnTheJournal(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	loghost.New(t, n.Host).Journald()
	n.configure("[journal.ssh]\nfilter = fail2ban:sshd[journalmatch='_COMM=sshd + SYSLOG_IDENTIFIER=sshd _TRANSPORT=syslog']")
	n.daemon()
	n.logAsSSHD(1234, "192.0.2.66")
	n.logAsSSHD(0, "192.0.2.1")
	n.awaitFailures("192.0.2.1", 1)
	n.holds("watch", "192.0.2.1")
	contains(t, n.autoban("check"), "recognises 1 of the last 2 lines")
}

func TestASlowFail2banFilterStallsNoOtherSource(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.write("slow.conf", "[Definition]\nfailregex = ^(?!x)(?:a|aa)+b <HOST>$\n")
	sections := func(slow string) string {
		return fmt.Sprintf("[metrics]\nlisten = 127.0.0.1:9838\n[log.ssh]\nfilter = fail2ban:sshd\nfile = %s\n[log.slow]\nfilter = fail2ban:slow.conf\nfile = %s\n",
			n.path("auth.log"), n.path(slow))
	}
	n.configure(sections("slow.log"))
	daemon := n.daemon()
	n.appendLog("slow.log", "ab localhost\n"+strings.Repeat(strings.Repeat("a", 60)+"!b 192.0.2.9\n", 1000))
	n.awaitMetrics(`cause="no_address"`)
	n.awaitMetrics(`cause="too_slow"`)
	n.appendLog("auth.log", sshdFailure("192.0.2.1"))
	n.awaitFailures("192.0.2.1", 1)
	n.holds("watch", "192.0.2.1")
	// The rest of the slow lines would take minutes.
	n.reload(daemon, sections("other.log"))
	rig.Eventually(t, "the slow log is closed", func() bool {
		return !strings.Contains(n.Run(exec.Command("ls", "-l", fmt.Sprintf("/proc/%d/fd", daemon.PID()))).Stdout, "slow.log")
	})
}
