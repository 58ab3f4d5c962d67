package packaging_test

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
	m := rig.NewEngine(t)
	clients := outsiders(m, jailed, watched, listed, allowed, unheard, bystander)
	old, _ := filepath.Glob(rig.Made(t, "release1/dist") + "/*.deb")
	m.Sh("cp " + old[0] + " /var/old.deb; cp " + debFile(t) + " /var/new.deb; : >/var/log/auth.log")
	m.Put("/etc/autoban/autoban.conf", "[autoban]\njailtime = 1h\n[log.ssh]\nfile = /var/log/auth.log\nfilter = sshd\n")
	bootSystemd(m, "-p 5060:5060/udp")
	m.HostOf("os").Echo("0.0.0.0", rig.EchoPort)
	m.Sh(guest("dpkg -i /var/old.deb"))
	m.Sh(guest("autoban add blacklist = " + listed + "; autoban add whitelist = " + allowed))
	m.Sh(rig.SSHDFailuresScript("$(date -Iseconds) host sshd[$port]: ", watched) + " | head -9 >>/var/log/auth.log; " + rig.LogFailuresScript(jailed))
	m.Until(guest("autoban list jail"), jailed)
	const everything = "for set in watch jail parole blacklist whitelist; do autoban list $set; done"
	before, left := m.Sh(guest(everything)), secondsLeft(m, "os")
	rig.Contains(t, before, watched, listed, allowed)

	var done atomic.Bool
	var sent, passed atomic.Int64
	var flood sync.WaitGroup
	for _, addr := range []string{jailed, listed} {
		conn, err := clients.DialFrom("udp", addr, rig.Server4, rig.EchoPort, rig.Patience)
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
	rig.Reaches(clients, bystander)
	m.Sh(guest("dpkg -i /var/new.deb") + "\n" + rig.LogFailuresScript(unheard))
	m.Until(guest("autoban status"), "log.ssh")
	m.Until(guest("autoban list jail"), unheard)
	m.Sh(guest("autoban unban " + unheard + "; autoban save"))
	done.Store(true)
	flood.Wait()
	t.Logf("%d of %d banned packets got through", passed.Load(), sent.Load())
	rig.Equal(t, passed.Load(), 0)
	rig.Equal(t, m.Sh(guest(everything)), before)
	if now := secondsLeft(m, "os"); now > left || now < left-120 {
		t.Errorf("%d s of the sentence are left, and %d s were before", now, left)
	}

	// The count goes on where release 1 left it.
	m.Sh(rig.SSHDFailuresScript("$(date -Iseconds) host sshd[1]: ", watched) + " | tail -1 >>/var/log/auth.log")
	m.Until(guest("autoban list jail"), watched)
	rig.Dropped(clients, watched)
	rig.Reaches(clients, bystander)
}
