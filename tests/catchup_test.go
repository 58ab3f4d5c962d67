package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"autoban/tests/loghost"
	"autoban/tests/rig"
)

const ownOffice, intruder, lastOfLog = "198.51.100.40", "198.51.100.41", "198.51.100.42"

func sshdLine(ago time.Duration, outcome, account, addr string) string {
	stamp := time.Now().Add(-ago).Format(time.RFC3339Nano)
	return fmt.Sprintf("%s host sshd[77]: %s password for %s from %s port 40022 ssh2\n", stamp, outcome, account, addr)
}

// stoppedFor returns a node whose daemon seems to have stopped following auth.log some time ago.
func stoppedFor(t *testing.T, downtime time.Duration, sections ...string) *node {
	n := newNode(t)
	n.configure(append(sections, authLogSection)...)
	n.write("auth.log", sshdLine(downtime, "Accepted", "root", "192.0.2.1"))
	equal(t, n.daemon().Stop(), 0)
	const name = "state/autoban.nft.log.ssh.bookmark"
	bookmark, err := os.ReadFile(n.path(name))
	rig.Check(t, err)
	saved := decode[struct{ Saved string }](t, string(bookmark)).Saved
	n.write(name, strings.Replace(string(bookmark), saved, time.Now().Add(-downtime).Format(time.RFC3339), 1))
	return n
}

// catchUp starts the daemon, and waits until it has judged all of auth.log.
func (n *node) catchUp() *rig.Process {
	n.appendLog("auth.log", sshdLine(0, "Failed", "root", lastOfLog))
	daemon := n.daemon()
	n.await("watch", lastOfLog)
	return daemon
}

func (n *node) endsIn(set, key string, want time.Duration) {
	n.t.Helper()
	if got := n.set(set)[key].Expires; (got - want).Abs() > time.Minute {
		n.t.Errorf("%s leaves %s in %v, want %v", key, set, got, want)
	}
}

func TestCatchingUpSparesATrustedOffice(t *testing.T) {
	t.Parallel()
	n := stoppedFor(t, 6*time.Hour, "[autoban]\ntrusttime = 1d")
	log := sshdLine(5*time.Hour, "Accepted", "alice", ownOffice)
	for i := range 900 {
		ago := time.Duration(900-i) * time.Second
		log += sshdLine(ago, "Failed", fmt.Sprint("phone", i%3), ownOffice) + sshdLine(ago, "Failed", fmt.Sprint("phone", i%3), intruder)
	}
	n.appendLog("auth.log", log)
	n.catchUp()
	n.holds("jail", intruder)
	n.awaitFailures(ownOffice, 3)
	n.endsIn("trust", ownOffice, 19*time.Hour)
}

func TestCatchingUpPassesSentencesAtTheirOwnTime(t *testing.T) {
	t.Parallel()
	n := stoppedFor(t, 3*time.Hour, "[autoban]\nmaxcount = 3\nthen = again\n[policy.again]\nmaxcount = 9\nwatchtime = 3h")
	// The third failure earns 20 minutes, the fourth falls within them, and the fifth breaks parole.
	for _, minutes := range []time.Duration{130, 115, 100, 90, 70} {
		n.appendLog("auth.log", sshdLine(minutes*time.Minute, "Failed", "root", intruder))
	}
	n.appendLog("auth.log", strings.Repeat(sshdLine(30*time.Minute, "Failed", "root", ownOffice), 3))
	daemon := n.catchUp()
	n.holds("jail", intruder)
	n.endsIn("jail", intruder, 50*time.Minute)
	n.endsIn("parole", ownOffice, 10*time.Minute)
	rig.Eventually(t, "both sentences have counted", func() bool { return strings.HasPrefix(n.set("watch_again")[intruder].Comment, "2 ") })
	n.endsIn("watch_again", intruder, 110*time.Minute)
	equal(t, daemon.Stop(), 0)
	equal(t, strings.Count(daemon.Stderr.String(), "msg=jailed"), 1)
}

func TestCatchingUpReadsRotatedLogsInOrder(t *testing.T) {
	t.Parallel()
	n := stoppedFor(t, time.Hour, "[autoban]\ntrusttime = 1d")
	n.appendLog("auth.log", strings.Repeat("Dec 21 10:00:00 host cron[1]: tick\n", 20000)+sshdLine(time.Minute, "Accepted", "alice", ownOffice))
	rig.Check(t, os.Rename(n.path("auth.log"), n.path("auth.log.1")))
	n.appendLog("auth.log", strings.Repeat(sshdLine(0, "Failed", "phone", ownOffice), 20))
	n.catchUp()
	n.holds("jail")
	n.awaitFailures(ownOffice, 1)
}

func TestCatchingUpMeetsTrustThatHasRunOutSince(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure("[autoban]\ntrusttime = 15s", authLogSection) // The daemon must have stopped by then.
	daemon := n.daemon()
	n.appendLog("auth.log", sshdLine(0, "Accepted", "alice", ownOffice))
	failures := strings.Repeat(sshdLine(0, "Failed", "phone", ownOffice), 20)
	n.await("trust", ownOffice)
	equal(t, daemon.Stop(), 0)
	n.appendLog("auth.log", failures)
	n.awaitGone("trust", ownOffice)
	n.catchUp()
	n.holds("jail")
	n.awaitFailures(ownOffice, 1)
}

func TestCatchingUpOnTheJournalReachesPastWatchtime(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	loghost.New(t, n.Host).Journald()
	n.configure("[autoban]\nmaxcount = 1\nwatchtime = 1s\njailtime = 1h\n[journal.ssh]\nfilter = sshd")
	equal(t, n.daemon().Stop(), 0)
	n.logAsSSHD(0, intruder)
	time.Sleep(time.Second) // The entry must grow older than watchtime.
	n.daemon()
	n.await("jail", intruder)
}

func TestLogIsFollowedWhenADirectoryFarAboveIsRenamed(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure("[log.ssh]\nfile = a/b/c/auth.log\nfilter = sshd")
	n.write("a/b/c/auth.log", "")
	n.daemon()
	for i, dir := range []string{"a/b", "a", "a/b/c", "a"} {
		rig.Check(t, os.Rename(n.path(dir), n.path(fmt.Sprint("old", i))))
		n.write("a/b/c/auth.log", sshdLine(0, "Failed", "root", intruder))
		n.awaitFailures(intruder, i+1)
	}
}

func TestLogThatLostItsEndIsNotCountedAgain(t *testing.T) {
	t.Parallel()
	for _, when := range []string{"stopped", "running"} {
		t.Run(when, func(t *testing.T) {
			t.Parallel()
			n := newNode(t)
			n.configure(authLogSection)
			daemon := n.daemon()
			line := sshdLine(0, "Failed", "root", ownOffice)
			n.appendLog("auth.log", strings.Repeat(line, 6))
			n.awaitFailures(ownOffice, 6)
			if when == "stopped" {
				equal(t, daemon.Stop(), 0)
			}
			rig.Check(t, os.Truncate(n.path("auth.log"), int64(5*len(line))))
			n.appendLog("auth.log", sshdLine(0, "Failed", "root", intruder)+sshdLine(0, "Failed", "root", intruder))
			if when == "stopped" {
				n.daemon()
				n.awaitFailures(intruder, 2)
			}
			n.await("watch", intruder)
			n.holds("jail")
			n.awaitFailures(ownOffice, 6)
		})
	}
}
