package tests

import (
	"os/exec"
	"syscall"
	"testing"

	"autoban/tests/loghost"
	"autoban/tests/rig"
)

// logAsSSHD has a user write a wrong password from an address to the journal, under the name sshd.
func (n *node) logAsSSHD(uid uint32, addr string) {
	n.t.Helper()
	text := "Failed password for root from " + addr + " port 40022 ssh2"
	count := func() int { return len(n.Must("journalctl", "--quiet", "MESSAGE="+text)) }
	before := count()
	cmd := exec.Command("logger", "--tag", "sshd", "--priority", "auth.info", text)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
	n.Run(cmd)
	rig.Eventually(n.t, "the entry is in the journal", func() bool { return count() > before })
}

func TestRealSSHDThroughTheJournal(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	host := loghost.New(t, n.Host)
	host.Journald()
	n.configure("[autoban]\nmaxcount = 3\n[journal.ssh]\nfilter = sshd")
	guessSSHPasswords(n, host)
	contains(t, n.autoban("check"), "ok   journal.ssh: the filter sshd recognises")
}

func TestJournalCountsRootOnceAndOtherUsersNever(t *testing.T) {
	t.Parallel()
	const addr, framed = "192.0.2.1", "192.0.2.66"
	n := newNode(t)
	loghost.New(t, n.Host).Journald()
	n.configure("[journal.ssh]\nfilter = sshd\nidentifier = sshd\nfield = _TRANSPORT=syslog")
	n.env = []string{"SYSTEMD_COLORS=1"}
	daemon := n.daemon()
	n.logAsSSHD(1234, framed)
	n.logAsSSHD(0, addr)
	n.awaitFailures(addr, 1)
	equal(t, daemon.Stop(), 0)

	n.logAsSSHD(0, addr)
	n.daemon()
	n.logAsSSHD(0, "192.0.2.2")
	n.await("watch", "192.0.2.2")
	n.awaitFailures(addr, 2)
	n.holds("watch", addr, "192.0.2.2")
}

func TestCheckOfTheJournal(t *testing.T) {
	t.Parallel()
	n, check := newNode(t), []string{"check"}
	host := loghost.New(t, n.Host)
	n.configure("[journal.ssh]\nfilter = sshd")
	n.refuses(1, check, "FAIL journal.ssh", "start systemd-journald")
	host.Journald()
	contains(t, n.autoban("check"), "ok   journal.ssh", "no entry fits")
	n.logAsSSHD(1234, "192.0.2.1")
	n.refuses(1, check, "FAIL journal.ssh", "recognises none of the last 1 line")
	n.logAsSSHD(0, "192.0.2.1")
	contains(t, n.autoban("check"), "recognises 1 of the last 2 lines")
	n.write("auth.log", "")
	n.configure("[journal.ssh]\nfilter = sshd", authLogSection)
	contains(t, n.autoban("check"), "log.ssh and journal.ssh", "each failure counts twice")
	n.env = []string{"PATH=/nonexistent"}
	n.refuses(1, check, "FAIL journal.ssh", "journalctl is not on the PATH")
}
