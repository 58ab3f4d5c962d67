package commands_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func sshdLine(ago time.Duration, what, user, addr string) string {
	return fmt.Sprintf("%s host sshd[7]: %s password for %s from %s port 4 ssh2\n", time.Now().Add(-ago).Format(time.RFC3339), what, user, addr)
}

func TestInitRemembersTheLoginsInTheLogs(t *testing.T) {
	t.Parallel()
	const today, rotated, longAgo, guesser, day = "203.0.113.1", "203.0.113.2", "203.0.113.3", "203.0.113.4", 24 * time.Hour
	m := rig.NewInitMachine(t)
	m.Put("/var/log/auth.log.2", sshdLine(31*day, "Accepted", "al", longAgo)+sshdLine(20*day, "Accepted", "bo", rotated))
	m.Put("/var/log/auth.log", sshdLine(time.Hour, "Failed", "root", today)+sshdLine(time.Hour, "Accepted", "root", today)+
		strings.Repeat(sshdLine(time.Minute, "Failed", "al", guesser), 20)+sshdLine(time.Minute, "Accepted", "al", guesser))
	rig.Contains(t, m.Sh("gzip /var/log/auth.log.2; autoban init"), "Remembered 2 logins", `Left out the login of "al" from `+guesser)
	m.Holds("customer", today, rotated)
	m.AssertLeft("customer", rotated, 10*day-time.Hour, 10*day+time.Minute)
	rig.Contains(t, m.Sh("autoban list login"), today, rotated)

	m.FlushRules()
	m.Start(m.Shell("exec autoban run")).AwaitLog("running")
	m.Sh("autoban report fail " + rotated + " --account admin; autoban report fail " + guesser + " --account root")
	m.Sh("autoban report fail " + longAgo + " --account admin")
	m.Holds("jail", longAgo)
}

func TestInitRemembersTheLoginsInTheJournal(t *testing.T) {
	t.Parallel()
	m := rig.NewInitMachine(t)
	m.Sh("test -s /etc/machine-id || systemd-machine-id-setup")
	m.Start(m.Shell("exec /lib/systemd/systemd-journald"))
	m.Until("test -S /run/systemd/journal/stdout && echo 'Accepted publickey for al from 203.0.113.1 port 4 ssh2' | systemd-cat -t sshd && journalctl -t sshd", "Accepted")
	rig.Contains(t, m.Sh("autoban init"), "Remembered 1 login.")
	m.Holds("customer", "203.0.113.1")
}

func TestInitGoesOnAfterALogThatItCannotRead(t *testing.T) {
	t.Parallel()
	m := rig.NewInitMachine(t)
	m.Put("/var/log/auth.log", "\x1f\x8b")
	rig.Contains(t, m.Sh("autoban init 2>&1"), "warning", "/var/log/auth.log", "cut short", "Next:")
}

func TestScanTriesTheStrictRulesWithNoConfiguration(t *testing.T) {
	t.Parallel()
	m := rig.NewInitMachine(t)
	m.Put("/var/log/auth.log", strings.Repeat(sshdLine(time.Hour, "Failed", "root", "203.0.113.1"), 4))
	rig.Contains(t, m.Sh("autoban scan --strict --filter sshd /var/log/auth.log"), "jail 20m (bait)", "75.0%")
	rig.Contains(t, m.Sh("autoban scan --filter sshd /var/log/auth.log"), "0 of 1 source jailed")
}
