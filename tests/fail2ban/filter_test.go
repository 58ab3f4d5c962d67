package fail2ban_test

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
	const log = "watchers/filter/testdata/sshd/auth-bsd-time.log"
	n := rig.NewNode(t)
	for _, call := range []string{"sshd", "sshd[mode=aggressive]"} {
		var got []string
		for _, m := range rig.Decode[struct{ Matches []struct{ Addr string } }](t, n.Autoban("scan", "--json", "--lines", "--filter", "fail2ban:"+call, log)).Matches {
			got = append(got, m.Addr+"\n")
		}
		want := n.Run(exec.Command("fail2ban-regex", "--usedns=no", "--out=ip", log, call)).Stdout
		rig.Contains(t, want, "198.51.100.31")
		rig.Equal(t, strings.Join(got, ""), want)
	}
	n.Refuses(2, []string{"scan", "--filter", "fail2ban:sshd[mode=fierce]", log}, "fierce", "check the options")
	n.Refuses(2, []string{"scan", "--filter", "fail2ban:nosuch", log}, "/etc/fail2ban/filter.d/nosuch.conf")
}

func TestFail2banFilterOnTheJournal(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	loghost.New(t, n.Host).Journald()
	n.Configure("[journal.ssh]\nfilter = fail2ban:sshd[journalmatch='_COMM=sshd + SYSLOG_IDENTIFIER=sshd _TRANSPORT=syslog']")
	n.Daemon()
	n.LogAsSSHD(1234, "192.0.2.66")
	n.LogAsSSHD(0, "192.0.2.1")
	n.AwaitFailures("192.0.2.1", 1)
	n.Holds("watch", "192.0.2.1")
	rig.Contains(t, n.Autoban("check"), "recognises 1 of the last 2 lines")
}

func TestASlowFail2banFilterStallsNoOtherSource(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("slow.conf", "[Definition]\nfailregex = ^(?!x)(?:a|aa)+b <HOST>$\n")
	sections := func(slow string) string {
		return fmt.Sprintf("[metrics]\nlisten = 127.0.0.1:9838\n[log.ssh]\nfilter = fail2ban:sshd\nfile = %s\n[log.slow]\nfilter = fail2ban:slow.conf\nfile = %s\n",
			n.Path("auth.log"), n.Path(slow))
	}
	n.Configure(sections("slow.log"))
	daemon := n.Daemon()
	n.AppendLog("slow.log", "ab localhost\n"+strings.Repeat(strings.Repeat("a", 60)+"!b 192.0.2.9\n", 1000))
	n.AwaitMetrics(`cause="no_address"`)
	n.AwaitMetrics(`cause="too_slow"`)
	n.AppendLog("auth.log", rig.SSHDFailure("192.0.2.1"))
	n.AwaitFailures("192.0.2.1", 1)
	n.Holds("watch", "192.0.2.1")
	// The rest of the slow lines would take minutes.
	n.Reload(daemon, sections("other.log"))
	rig.Eventually(t, "the slow log is closed", func() bool {
		return !strings.Contains(n.Run(exec.Command("ls", "-l", fmt.Sprintf("/proc/%d/fd", daemon.PID()))).Stdout, "slow.log")
	})
}
