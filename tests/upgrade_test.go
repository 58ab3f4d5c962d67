package tests

import (
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"autoban/tests/rig"
)

// TestUpgradeInPlace is make test-upgrade, which builds release 1's package from the project's history.
func TestUpgradeInPlace(t *testing.T) {
	if os.Getenv("AUTOBAN_TEST_UPGRADE") == "" {
		t.Skip("make test-upgrade runs it")
	}
	const jailed, watched, listed, allowed, unheard, bystander = "203.0.113.1", "203.0.113.2", "203.0.113.3", "203.0.113.4", "203.0.113.5", "203.0.113.6"
	m := newEngine(t)
	clients := m.outsiders(jailed, watched, listed, allowed, unheard, bystander)
	old, _ := filepath.Glob(made(t, "release1/dist") + "/*.deb")
	m.sh("cp " + old[0] + " /var/old.deb; cp " + debFile(t) + " /var/new.deb; : >/var/log/auth.log")
	m.put("/etc/autoban/autoban.conf", "[autoban]\njailtime = 1h\n[log.ssh]\nfile = /var/log/auth.log\nfilter = sshd\n")
	m.bootSystemd("-p 5060:5060/udp")
	m.hostOf("os").Echo("0.0.0.0", echoPort)
	m.sh(guest("dpkg -i /var/old.deb"))
	m.sh(guest("autoban add blacklist = " + listed + "; autoban add whitelist = " + allowed))
	m.sh(sshdFailures("$(date -Iseconds) host sshd[$port]: ", watched) + " | head -9 >>/var/log/auth.log; " + logFailures(jailed))
	m.until(guest("autoban list jail"), jailed)
	const everything = "for set in watch jail parole blacklist whitelist; do autoban list $set; done"
	before, left := m.sh(guest(everything)), m.secondsLeft("os")
	contains(t, before, watched, listed, allowed)

	var done atomic.Bool
	var sent, passed atomic.Int64
	var flood sync.WaitGroup
	for _, addr := range []string{jailed, listed} {
		conn, err := clients.DialFrom("udp", addr, server4, echoPort, rig.Patience)
		rig.Check(t, err)
		flood.Go(func() {
			for ; !done.Load() && !t.Failed(); sent.Add(1) {
				_ = conn.SetDeadline(time.Now().Add(time.Millisecond))
				_, _ = conn.Write([]byte{'?'})
				if _, err := conn.Read(make([]byte, 1)); err == nil {
					passed.Add(1)
				}
			}
		})
	}
	reaches(clients, bystander)
	m.sh(guest("dpkg -i /var/new.deb") + "\n" + logFailures(unheard))
	m.until(guest("autoban status"), "log.ssh")
	m.until(guest("autoban list jail"), unheard)
	m.sh(guest("autoban unban " + unheard + "; autoban save"))
	done.Store(true)
	flood.Wait()
	t.Logf("%d of %d banned packets got through", passed.Load(), sent.Load())
	equal(t, passed.Load(), 0)
	equal(t, m.sh(guest(everything)), before)
	if now := m.secondsLeft("os"); now > left || now < left-120 {
		t.Errorf("%d s of the sentence are left, and %d s were before", now, left)
	}

	// The count goes on where release 1 left it.
	m.sh(sshdFailures("$(date -Iseconds) host sshd[1]: ", watched) + " | tail -1 >>/var/log/auth.log")
	m.until(guest("autoban list jail"), watched)
	dropped(clients, watched)
	reaches(clients, bystander)
}
