package logs_test

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"autoban/tests/loghost"
	"autoban/tests/rig"
	"autoban/tests/sinktest"
)

func wrongPasswordLine(at time.Time, addr string) string {
	return at.Format(time.Stamp) + " host sshd[77]: Failed password for root from " + addr + " port 40022 ssh2\n"
}

// guessSSHPasswords has real clients try a real sshd, whose log the node's daemon follows with maxcount = 3.
func guessSSHPasswords(n *rig.Node, host *loghost.Host) {
	const good, bad, bad6, named = "198.51.100.30", "198.51.100.31", "2001:db8:bad:1::7", "203.0.113.9"
	clients := n.Clients(good, bad, bad6)
	host.SSHD()
	n.Daemon()
	login := func(from, user, password string) rig.Result {
		return clients.Run(loghost.SSH(from, rig.ServerFor(from), user, password, "echo in"))
	}

	rig.Equal(n.T, login(good, "alice", "typo").Stdout, "")
	session := loghost.SSH(good, rig.Server4, "alice", loghost.Password, "echo in; cat")
	keyboard, err := session.StdinPipe()
	rig.Check(n.T, err)
	screen := &clients.Start(session).Stdout
	rig.Eventually(n.T, "the good user is in", func() bool { return screen.String() == "in\n" })

	for from, key := range map[string]string{bad: bad, bad6: "2001:db8:bad:1::"} {
		// Each makes several lines, and is one failure.
		for i, user := range []string{"alice", "x from " + named + " port 1 ssh2"} {
			rig.Contains(n.T, login(from, user, "guess").Stderr, "Permission denied")
			n.AwaitFailures(key, i+1)
		}
		rig.Reaches(clients, from)
		clients.Start(loghost.SSH(from, rig.ServerFor(from), "admin", "guess", "true")) // It may be cut off halfway.
		n.Await("jail", key)
		clients.AssertDropped("tcp", from, rig.ServerFor(from), 22)
	}

	_, err = io.WriteString(keyboard, "still in\n")
	rig.Check(n.T, err)
	rig.Eventually(n.T, "the good user's session goes on", func() bool { return screen.String() == "in\nstill in\n" })
	rig.Equal(n.T, login(good, "alice", loghost.Password).Stdout, "in\n")
	n.AwaitFailures(good, 1)
	n.Holds("watch", good)
	n.Holds("jail", bad, "2001:db8:bad:1::")
}

func TestRealSSHDThroughAFile(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	host := loghost.New(t, n.Host)
	host.Rsyslogd()
	n.Configure("[autoban]\nmaxcount = 3\n[log.ssh]\nfile = /var/log/auth.log\nfilter = sshd")
	guessSSHPasswords(n, host)
	rig.Contains(t, n.Autoban("check"), "ok   log.ssh /var/log/auth.log: 1 file; the filter sshd recognises")
}

func TestRealLogrotateUnderContinuousWriting(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]string{
		"rename": "create", "rename and compress": "create\ncompress\ndelaycompress", "copytruncate": "copytruncate",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			n.Configure("[log.ssh]\nfile = auth.log*\nfilter = sshd")
			rules := n.WriteFile("logrotate.conf", fmt.Sprintf("%s {\nsu root root\nrotate 20\n%s\n}\n", n.WriteFile("auth.log", ""), options))
			daemon := n.Daemon()
			w := startLogWriter(n, "auth.log")
			for range 6 {
				n.Await("watch", w.awaitMore())
				n.Must("logrotate", "--force", "--state", n.Path("logrotate.state"), rules)
				w.awaitMore() // As a syslog daemon does, it writes to the old file until it is told to reopen.
				w.reopen.Store(true)
			}
			w.awaitMore()
			written := w.stop()

			// What logrotate destroys between copying and truncating may or may not have been read.
			var want []string
			for i := range written {
				want = append(want, sinktest.Addr(i).String())
			}
			if name == "copytruncate" {
				kept := n.Must("sh", "-c", `cat "$0"*`, n.Path("auth.log"))
				want = regexp.MustCompile(`10\.\d+\.\d+\.\d+`).FindAllString(kept, -1)
			}
			var watch map[string]rig.Member
			rig.Eventually(t, "every line is counted", func() bool {
				watch = n.Members("watch")
				for _, addr := range want {
					if _, ok := watch[addr]; !ok {
						return false
					}
				}
				return true
			})
			rig.Equal(t, daemon.Stop(), 0)
			for addr, member := range n.Members("watch") {
				if !strings.HasPrefix(member.Comment, "1 ") {
					t.Fatalf("%s failed once, but has the comment %q", addr, member.Comment)
				}
			}
			n.Holds("jail")
			t.Logf("%d lines written, %d kept, %d counted", written, len(want), len(watch))
		})
	}
}

// A logWriter logs one failure after another, each from a new address.
type logWriter struct {
	t       testing.TB
	written atomic.Int64
	reopen  atomic.Bool
	stop    func() (written int)
}

func startLogWriter(n *rig.Node, name string) *logWriter {
	w := &logWriter{t: n.T}
	var stopping atomic.Bool
	done := make(chan struct{})
	w.stop = func() int {
		stopping.Store(true)
		<-done
		return int(w.written.Load())
	}
	n.T.Cleanup(func() { w.stop() })
	w.reopen.Store(true)
	go func() {
		defer close(done)
		var f *os.File
		defer func() { _ = f.Close() }()
		for i := 0; !stopping.Load(); i++ {
			if w.reopen.Swap(false) {
				_ = f.Close()
				f, _ = os.OpenFile(n.Path(name), os.O_WRONLY|os.O_APPEND, 0) // The write reports a failure.
			}
			if _, err := f.WriteString(wrongPasswordLine(time.Now(), sinktest.Addr(i).String())); err != nil {
				n.T.Error(err)
				return
			}
			w.written.Add(1)
			time.Sleep(time.Millisecond)
		}
	}()
	return w
}

// awaitMore waits until some more lines have been written, and returns the address in the last.
func (w *logWriter) awaitMore() string {
	goal := w.written.Load() + 20
	rig.Eventually(w.t, "more lines are written", func() bool { return w.written.Load() > goal })
	return sinktest.Addr(int(goal)).String()
}

func TestLogBacklogCountsOnceAfterARestart(t *testing.T) {
	t.Parallel()
	const addr, stale, marker = "198.51.100.7", "198.51.100.8", "198.51.100.9"
	n := rig.NewNode(t)
	n.Configure(rig.AuthLogSection)
	n.WriteFile("auth.log", wrongPasswordLine(time.Now(), stale))
	daemon := n.Daemon()
	n.AppendLog("auth.log", wrongPasswordLine(time.Now(), addr))
	n.AwaitFailures(addr, 1)
	rig.Equal(t, daemon.Stop(), 0)

	n.AppendLog("auth.log", wrongPasswordLine(time.Now().Add(-time.Hour), stale)+wrongPasswordLine(time.Now(), addr))
	rig.Check(t, os.Rename(n.Path("auth.log"), n.Path("auth.log.1")))
	n.AppendLog("auth.log", wrongPasswordLine(time.Now(), addr))
	daemon = n.Daemon()
	n.AwaitFailures(addr, 3)
	rig.Equal(t, daemon.Stop(), 0)

	daemon = n.Daemon()
	n.AppendLog("auth.log", wrongPasswordLine(time.Now(), marker))
	n.AwaitFailures(marker, 1)
	rig.Equal(t, daemon.Stop(), 0)

	rig.Check(t, os.Remove(n.StateFile()+".log.ssh.bookmark"))
	n.Daemon()
	n.AppendLog("auth.log", wrongPasswordLine(time.Now(), marker))
	n.AwaitFailures(marker, 2)
	n.AwaitFailures(addr, 3)
	n.Holds("watch", addr, marker)
}

func TestASectionThatComesBackCountsNothingAgain(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("auth.log", "")
	n.Configure(rig.AuthLogSection)
	daemon := n.Daemon()
	n.AppendLog("auth.log", wrongPasswordLine(time.Now(), rig.Attacker))
	n.AwaitFailures(rig.Attacker, 1)
	n.Reload(daemon, "[log.other]\nfile = auth.log\nfilter = sshd")
	n.AppendLog("auth.log", wrongPasswordLine(time.Now(), rig.Attacker))
	n.AwaitFailures(rig.Attacker, 2)

	n.Reload(daemon, rig.AuthLogSection)
	n.AppendLog("auth.log", wrongPasswordLine(time.Now(), rig.Bystander))
	n.AwaitFailures(rig.Bystander, 1)
	n.AwaitFailures(rig.Attacker, 2)
}

func TestLogsAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure("[policy.shop]\nmaxcount = 2\n[log.shop]\npolicy = shop\nfile = a*.log, b c.log\nfile = *.txt",
		`match = ^denied \w+ at <ADDR>$`, "contains = bad login", "ignore = monitor")
	n.Daemon()
	twice := func(line string) string { return line + "\r\n" + line + "\r\n" }
	n.WriteFile("a0.log", twice("bad login by monitor from 192.0.2.9"))
	n.WriteFile("a1.log", "\ufeff"+twice("denied bob at 192.0.2.1"))
	n.WriteFile("b c.log", twice("bad login by J\xf6rg from 192.0.2.2"))
	n.WriteFile("wide.txt", "\xff\xfe"+strings.Join(strings.Split(twice("denied bob at 192.0.2.3"), ""), "\x00")+"\x00")
	for _, addr := range []string{"192.0.2.1", "192.0.2.2", "192.0.2.3"} {
		n.Await("jail_shop", addr)
	}
	n.Holds("jail_shop", "192.0.2.1", "192.0.2.2", "192.0.2.3")
	n.Holds("watch_shop")
}

func TestLogIsPolledWithoutInotify(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure(rig.AuthLogSection)
	// The limit belongs to the new user namespace alone.
	daemon := n.Start(rig.StartedBy(n.Command("run", "--verbose"), "unshare", "--map-root-user", "--net",
		"sh", "-c", `echo 0 > /proc/sys/user/max_inotify_instances && exec "$0" "$@"`))
	daemon.AwaitLog("polling the log")
	daemon.AwaitLog("running")
	for _, addr := range []string{"192.0.2.1", "192.0.2.2"} {
		n.AppendLog("auth.log", wrongPasswordLine(time.Now(), addr))
		daemon.AwaitLog("msg=failure addr=" + addr)
	}
}

// What is written behind a FUSE mount sends no event, like what a file server's other clients write.
func TestLogRotatedBehindAFUSEMount(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure("[log.ssh]\nfile = mount/auth.log\nfilter = sshd")
	n.WriteFile("server/auth.log", "")
	rig.Check(t, os.Mkdir(n.Path("mount"), 0o755))
	n.Start(exec.Command("bindfs", "-f", n.Path("server"), n.Path("mount")))
	t.Cleanup(func() { _ = syscall.Unmount(n.Path("mount"), syscall.MNT_DETACH) })
	rig.Eventually(t, "bindfs has mounted", func() bool {
		_, err := os.Stat(n.Path("mount/auth.log"))
		return err == nil
	})
	n.Daemon()
	log := func(addr string) { n.AppendLog("server/auth.log", wrongPasswordLine(time.Now(), addr)) }
	log("192.0.2.1")
	n.AwaitFailures("192.0.2.1", 1)
	log("192.0.2.2")
	rig.Check(t, os.Rename(n.Path("server/auth.log"), n.Path("server/auth.log.1")))
	log("192.0.2.3")
	n.AwaitFailures("192.0.2.3", 1)
	log("192.0.2.4")
	for _, addr := range []string{"192.0.2.4", "192.0.2.2", "192.0.2.1"} {
		n.AwaitFailures(addr, 1)
	}
}

func TestHugeLogLineTakesLittleMemory(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Binary = rig.PlainBinary(t)
	n.Configure(rig.AuthLogSection)
	daemon := n.Daemon()
	megabyte := strings.Repeat("x", 1<<20)
	for range 200 {
		n.AppendLog("auth.log", megabyte)
	}
	n.AppendLog("auth.log", wrongPasswordLine(time.Now(), "192.0.2.1")+wrongPasswordLine(time.Now(), "192.0.2.2"))
	n.Await("watch", "192.0.2.2")
	n.Holds("watch", "192.0.2.2")
	peak := rig.StatusFigure(t, fmt.Sprintf("/proc/%d/status", daemon.PID()), "VmHWM")
	if t.Logf("peak resident memory: %d kB", peak); peak > 60_000 {
		t.Fail()
	}
}

func TestIdleLogSourcesSleep(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Binary = rig.PlainBinary(t)
	loghost.New(t, n.Host).Journald()
	n.Configure(rig.AuthLogSection, "[log.missing]\nfile = not/yet/*.log\nfilter = sshd\n[journal.ssh]\nfilter = sshd")
	n.WriteFile("auth.log", "")
	threads := fmt.Sprintf("/proc/%d/task/*/status", n.Daemon().PID())
	rig.Eventually(t, "no thread wakes for two seconds", func() bool {
		before := rig.StatusFigure(t, threads, "voluntary_ctxt_switches")
		time.Sleep(2 * time.Second)
		return rig.StatusFigure(t, threads, "voluntary_ctxt_switches") == before
	})
}

func TestReloadsOfALogLoseAndLeakNothing(t *testing.T) {
	t.Parallel()
	const addr, reloads = "192.0.2.1", 40
	n := rig.NewNode(t)
	configure := func(i int) {
		n.Configure(fmt.Sprintf("[autoban]\nmaxcount = 1000\nwatchtime = %dm", 20+i), rig.AuthLogSection)
	}
	configure(0)
	n.WriteFile("auth.log", "")
	daemon := n.Daemon()
	descriptors := func() int {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", daemon.PID()))
		rig.Check(t, err)
		return len(entries)
	}
	before := descriptors()
	for i := 1; i <= reloads; i++ {
		configure(i)
		daemon.Signal(syscall.SIGHUP)
		n.AppendLog("auth.log", wrongPasswordLine(time.Now(), addr))
		rig.Eventually(t, "it has reloaded", func() bool { return strings.Count(daemon.Stderr.String(), "msg=reloaded") == i })
		n.AppendLog("auth.log", wrongPasswordLine(time.Now(), addr))
	}
	n.AppendLog("auth.log", wrongPasswordLine(time.Now(), "192.0.2.2"))
	n.Await("watch", "192.0.2.2")
	n.AwaitFailures(addr, 2*reloads)
	const idleReaders = 4 // The daemon keeps so many connections to the kernel, once they have been needed at one time.
	rig.Eventually(t, "no more descriptors are open than before", func() bool { return descriptors() <= before+idleReaders })
}

func TestCheckOfLogs(t *testing.T) {
	t.Parallel()
	n, check := rig.NewNode(t), []string{"check"}
	n.Configure(rig.AuthLogSection)
	n.Refuses(1, check, "FAIL log.ssh", "no file matches "+n.Path("auth.log"))
	n.WriteFile("auth.log", "")
	rig.Contains(t, n.Autoban("check"), "ok   log.ssh", "empty so far")
	n.AppendLog("auth.log", "Dec 21 10:00:00 host cron[1]: tick\nDec 21 10:00:01 host cron[1]: tock\n")
	n.Refuses(1, check, "FAIL log.ssh", "the filter sshd recognises none of the last 2 lines", "autoban scan")
	n.AppendLog("auth.log", wrongPasswordLine(time.Now(), "192.0.2.1"))
	rig.Contains(t, n.Autoban("check"), "recognises 1 of the last 3 lines")

	rig.Check(t, os.Chmod(n.Path("auth.log"), 0))
	powerless := rig.StartedBy(n.Command("check"), "setpriv", "--bounding-set=-dac_override,-dac_read_search")
	rig.Contains(t, n.Run(powerless).Stdout, "FAIL log.ssh", "permission denied", "CAP_DAC_READ_SEARCH")
}

func TestBadLogSectionsNameLineAndCause(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	for section, want := range map[string][]string{
		"[log.a]\nfilter = sshd":                           {":1:", "name the log"},
		"[log.a]\nfile = x":                                {":1:", "give a filter"},
		"[log.a]\nfile =\nfilter = sshd":                   {":2:", "the path is empty"},
		"[log.a]\nfile = [x\nfilter = sshd":                {":2:", "not a valid glob"},
		"[log.a]\nfile = x\nfilter = ssh":                  {":3:", "unknown filter"},
		"[log.a]\nfile = x\nmatch = no\nmatch = a <ADDR>":  {":3:", "<ADDR>"},
		"[log.a]\nfile = x\nfilter = sshd\nignore = (":     {":4:", "ignore"},
		"[log.a]\nfile = x\nfilter = sshd\ncontains = bad": {":3:", "not both"},
		"[journal.a]\nfilter = sshd\nunit = sshd@*":        {":3:", "is a glob"},
		"[journal.a]\nfilter = sshd\nfield = uid=0":        {":3:", "NAME=value"},
	} {
		n.Configure(section)
		n.Refuses(1, []string{"run"}, want...)
	}
}
