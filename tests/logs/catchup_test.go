package logs_test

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
func stoppedFor(t *testing.T, downtime time.Duration, sections ...string) *rig.Node {
	n := rig.NewNode(t)
	n.Configure(append(sections, rig.AuthLogSection)...)
	n.WriteFile("auth.log", sshdLine(downtime, "Accepted", "root", "192.0.2.1"))
	rig.Equal(t, n.Daemon().Stop(), 0)
	const name = "state/autoban.nft.log.ssh.bookmark"
	bookmark, err := os.ReadFile(n.Path(name))
	rig.Check(t, err)
	saved := rig.Decode[struct{ Saved string }](t, string(bookmark)).Saved
	n.WriteFile(name, strings.Replace(string(bookmark), saved, time.Now().Add(-downtime).Format(time.RFC3339), 1))
	return n
}

// catchUp starts the daemon, and waits until it has judged all of auth.log.
func catchUp(n *rig.Node) *rig.Process {
	n.AppendLog("auth.log", sshdLine(0, "Failed", "root", lastOfLog))
	daemon := n.Daemon()
	n.Await("watch", lastOfLog)
	return daemon
}

func endsIn(n *rig.Node, set, key string, want time.Duration) {
	n.T.Helper()
	if got := n.Members(set)[key].Expires; (got - want).Abs() > time.Minute {
		n.T.Errorf("%s leaves %s in %v, want %v", key, set, got, want)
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
	n.AppendLog("auth.log", log)
	catchUp(n)
	n.Holds("jail", intruder)
	n.AwaitFailures(ownOffice, 3)
	endsIn(n, "trust", ownOffice, 19*time.Hour)
}

func TestCatchingUpPassesSentencesAtTheirOwnTime(t *testing.T) {
	t.Parallel()
	n := stoppedFor(t, 3*time.Hour, "[autoban]\nmaxcount = 3\nthen = again\n[policy.again]\nmaxcount = 9\nwatchtime = 3h")
	// The third failure earns 20 minutes, the fourth falls within them, and the fifth breaks parole.
	for _, minutes := range []time.Duration{130, 115, 100, 90, 70} {
		n.AppendLog("auth.log", sshdLine(minutes*time.Minute, "Failed", "root", intruder))
	}
	n.AppendLog("auth.log", strings.Repeat(sshdLine(30*time.Minute, "Failed", "root", ownOffice), 3))
	daemon := catchUp(n)
	n.Holds("jail", intruder)
	endsIn(n, "jail", intruder, 50*time.Minute)
	endsIn(n, "parole", ownOffice, 10*time.Minute)
	rig.Eventually(t, "both sentences have counted", func() bool { return strings.HasPrefix(n.Members("watch_again")[intruder].Comment, "2 ") })
	endsIn(n, "watch_again", intruder, 110*time.Minute)
	rig.Equal(t, daemon.Stop(), 0)
	rig.Equal(t, strings.Count(daemon.Stderr.String(), "msg=jailed"), 1)
}

func TestCatchingUpReadsRotatedLogsInOrder(t *testing.T) {
	t.Parallel()
	n := stoppedFor(t, time.Hour, "[autoban]\ntrusttime = 1d")
	n.AppendLog("auth.log", strings.Repeat("Dec 21 10:00:00 host cron[1]: tick\n", 20000)+sshdLine(time.Minute, "Accepted", "alice", ownOffice))
	rig.Check(t, os.Rename(n.Path("auth.log"), n.Path("auth.log.1")))
	n.AppendLog("auth.log", strings.Repeat(sshdLine(0, "Failed", "phone", ownOffice), 20))
	catchUp(n)
	n.Holds("jail")
	n.AwaitFailures(ownOffice, 1)
}

func TestCatchingUpMeetsTrustThatHasRunOutSince(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure("[autoban]\ntrusttime = 15s", rig.AuthLogSection) // The daemon must have stopped by then.
	daemon := n.Daemon()
	n.AppendLog("auth.log", sshdLine(0, "Accepted", "alice", ownOffice))
	failures := strings.Repeat(sshdLine(0, "Failed", "phone", ownOffice), 20)
	n.Await("trust", ownOffice)
	rig.Equal(t, daemon.Stop(), 0)
	n.AppendLog("auth.log", failures)
	n.AwaitGone("trust", ownOffice)
	catchUp(n)
	n.Holds("jail")
	n.AwaitFailures(ownOffice, 1)
}

func TestCatchingUpOnTheJournalReachesPastWatchtime(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	loghost.New(t, n.Host).Journald()
	n.Configure("[autoban]\nmaxcount = 1\nwatchtime = 1s\njailtime = 1h\n[journal.ssh]\nfilter = sshd")
	rig.Equal(t, n.Daemon().Stop(), 0)
	n.LogAsSSHD(0, intruder)
	time.Sleep(time.Second) // The entry must grow older than watchtime.
	n.Daemon()
	n.Await("jail", intruder)
}

func TestLogIsFollowedWhenADirectoryFarAboveIsRenamed(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure("[log.ssh]\nfile = a/b/c/auth.log\nfilter = sshd")
	n.WriteFile("a/b/c/auth.log", "")
	n.Daemon()
	for i, dir := range []string{"a/b", "a", "a/b/c", "a"} {
		rig.Check(t, os.Rename(n.Path(dir), n.Path(fmt.Sprint("old", i))))
		n.WriteFile("a/b/c/auth.log", sshdLine(0, "Failed", "root", intruder))
		n.AwaitFailures(intruder, i+1)
	}
}

func TestLogThatLostItsEndIsNotCountedAgain(t *testing.T) {
	t.Parallel()
	for _, when := range []string{"stopped", "running"} {
		t.Run(when, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			n.Configure(rig.AuthLogSection)
			daemon := n.Daemon()
			line := sshdLine(0, "Failed", "root", ownOffice)
			n.AppendLog("auth.log", strings.Repeat(line, 6))
			n.AwaitFailures(ownOffice, 6)
			if when == "stopped" {
				rig.Equal(t, daemon.Stop(), 0)
			}
			rig.Check(t, os.Truncate(n.Path("auth.log"), int64(5*len(line))))
			n.AppendLog("auth.log", sshdLine(0, "Failed", "root", intruder)+sshdLine(0, "Failed", "root", intruder))
			if when == "stopped" {
				n.Daemon()
				n.AwaitFailures(intruder, 2)
			}
			n.Await("watch", intruder)
			n.Holds("jail")
			n.AwaitFailures(ownOffice, 6)
		})
	}
}
