package logs_test

import (
	"os/exec"
	"syscall"
	"testing"

	"autoban/tests/loghost"
	"autoban/tests/rig"
)

func TestAReloadLearnsTheAccountOfAProgramThatWasInstalledSince(t *testing.T) {
	t.Parallel()
	const root, uid = "root:x:0:0::/root:/bin/sh\n", 4321
	n := rig.NewNode(t)
	host := loghost.New(t, n.Host)
	host.Journald()
	host.Replace("/etc/passwd", root)
	n.Configure("[journal.mail]\nfilter = postfix\nidentifier = postfix/smtpd")
	daemon := n.Daemon()

	host.Replace("/etc/passwd", root+"postfix:x:4321:4321::/:/bin/false\n")
	n.SignalReload(daemon)
	cmd := exec.Command("logger", "--tag", "postfix/smtpd", "--priority", "mail.warning",
		"warning: unknown["+intruder+"]: SASL LOGIN authentication failed: authentication failure")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
	n.Run(cmd)
	n.AwaitFailures(intruder, 1)
}
