package commands_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestInitGuardsWhatTheHostRuns(t *testing.T) {
	t.Parallel()
	const admin, sipAttacker, sshAttacker = "203.0.113.4", "203.0.113.5", "203.0.113.6"
	m := rig.NewInitMachine(t)
	clients, p := m.Clients(admin, sipAttacker, sshAttacker), m.Asterisk()
	m.Put("/var/log/auth.log", "")
	// Like sudo, env keeps the login's variables from the command.
	said := m.Sh("SSH_CONNECTION='" + admin + " 50022 " + rig.Server4 + " 22' sh -c 'env -u SSH_CONNECTION autoban init; true'")
	rig.Contains(t, said, "Whitelisted "+admin, "Guarding Asterisk", "Guarding sshd, from /var/log/auth.log", "autoban check")
	rig.Lacks(t, said, rig.PBXSecret)
	rig.Equal(t, m.Sh("stat -c %a /etc/autoban/autoban.conf"), "600\n")

	m.Start(m.Shell("exec autoban run")).AwaitLog("running")
	p.Fail(admin, 10)
	p.Fail(sipAttacker, 10)
	m.Sh(rig.LogFailuresScript(admin) + ";" + rig.LogFailuresScript(sshAttacker))
	m.Await("jail", sipAttacker)
	m.Await("jail", sshAttacker)
	m.Holds("jail", sipAttacker, sshAttacker)
	rig.Dropped(clients, sshAttacker)
	rig.Reaches(clients, admin)
	m.Sh("autoban check")
}

func TestInitFallsBackOnTheJournal(t *testing.T) {
	t.Parallel()
	m := rig.NewInitMachine(t)
	m.Sh("touch -d '1 year ago' /var/log/auth.log; test -e /etc/machine-id -a -s /etc/machine-id || systemd-machine-id-setup")
	m.Start(m.Shell("exec /lib/systemd/systemd-journald"))
	m.Until("test -S /run/systemd/journal/stdout && echo started | systemd-cat && journalctl -n 1", "started")
	rig.Contains(t, m.Sh("autoban init"), "Guarding sshd, from the journal")
	m.Start(m.Shell("exec autoban run")).AwaitLog("running")
	m.Sh(rig.SSHDFailuresScript("", "203.0.113.5") + " | systemd-cat -t sshd")
	m.Await("jail", "203.0.113.5")
	m.Sh("autoban check")
}

func TestInitOverwritesNothing(t *testing.T) {
	t.Parallel()
	m := rig.NewInitMachine(t)
	const mine = "[autoban]\nmaxcount = 3\n"
	m.Put("/etc/asterisk/autoban.conf", mine)
	m.Fails("autoban init", "/etc/asterisk/autoban.conf exists") // A new file would hide it.
	m.Sh("test ! -e /etc/autoban")

	m.Put("/etc/autoban/autoban.conf", mine)
	m.Fails("autoban init", "/etc/autoban/autoban.conf exists", "autoban init -")
	m.Fails("autoban init -c /etc/autoban/autoban.conf", "exists")
	m.Fails("ln -s /run/nowhere link; autoban init link", "link exists")
	rig.Equal(t, m.Sh("cat /etc/autoban/autoban.conf /etc/asterisk/autoban.conf; test ! -e /run/nowhere"), mine+mine)

	m.Sh("AUTOBAN_CONFIG=new/autoban.conf autoban init; autoban check -c new/autoban.conf")
	rig.Equal(t, m.Sh("autoban init -"), m.Sh("cat new/autoban.conf"))
	m.Fails("setpriv --reuid 65534 autoban init /etc/autoban/other.conf", "permission denied: run as root")
}
