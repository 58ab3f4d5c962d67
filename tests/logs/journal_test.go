package logs_test

import (
	"testing"

	"autoban/tests/loghost"
	"autoban/tests/rig"
)

func TestRealSSHDThroughTheJournal(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	host := loghost.New(t, n.Host)
	host.Journald()
	n.Configure("[autoban]\nmaxcount = 3\n[journal.ssh]\nfilter = sshd")
	guessSSHPasswords(n, host)
	rig.Contains(t, n.Autoban("check"), "ok   journal.ssh: the filter sshd recognises")
}

func TestJournalCountsRootOnceAndOtherUsersNever(t *testing.T) {
	t.Parallel()
	const addr, framed = "192.0.2.1", "192.0.2.66"
	n := rig.NewNode(t)
	loghost.New(t, n.Host).Journald()
	n.Configure("[journal.ssh]\nfilter = sshd\nidentifier = sshd\nfield = _TRANSPORT=syslog")
	n.Env = []string{"SYSTEMD_COLORS=1"}
	daemon := n.Daemon()
	n.LogAsSSHD(1234, framed)
	n.LogAsSSHD(0, addr)
	n.AwaitFailures(addr, 1)
	rig.Equal(t, daemon.Stop(), 0)

	n.LogAsSSHD(0, addr)
	n.Daemon()
	n.LogAsSSHD(0, "192.0.2.2")
	n.Await("watch", "192.0.2.2")
	n.AwaitFailures(addr, 2)
	n.Holds("watch", addr, "192.0.2.2")
}

func TestCheckOfTheJournal(t *testing.T) {
	t.Parallel()
	n, check := rig.NewNode(t), []string{"check"}
	host := loghost.New(t, n.Host)
	n.Configure("[journal.ssh]\nfilter = sshd")
	n.Refuses(1, check, "FAIL journal.ssh", "start systemd-journald")
	host.Journald()
	rig.Contains(t, n.Autoban("check"), "ok   journal.ssh", "no entry fits")
	n.LogAsSSHD(1234, "192.0.2.1")
	n.Refuses(1, check, "FAIL journal.ssh", "recognises none of the last 1 line")
	n.LogAsSSHD(0, "192.0.2.1")
	rig.Contains(t, n.Autoban("check"), "recognises 1 of the last 2 lines")
	n.WriteFile("auth.log", "")
	n.Configure("[journal.ssh]\nfilter = sshd", rig.AuthLogSection)
	rig.Contains(t, n.Autoban("check"), "log.ssh and journal.ssh", "each failure counts twice")
	n.Env = []string{"PATH=/nonexistent"}
	n.Refuses(1, check, "FAIL journal.ssh", "journalctl is not on the PATH")
}
