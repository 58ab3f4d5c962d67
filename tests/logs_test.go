package tests

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"autoban/tests/loghost"
	"autoban/tests/rig"
	"autoban/tests/sinktest"
)

const authLogSection = "[log.ssh]\nfile = auth.log\nfilter = sshd\n"

// appendLog adds text to a file in the node's directory.
func (n *node) appendLog(name, text string) {
	n.t.Helper()
	f, err := os.OpenFile(n.path(name), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	rig.Check(n.t, err)
	defer f.Close()
	_, err = f.WriteString(text)
	rig.Check(n.t, err)
}

func wrongPasswordLine(at time.Time, addr string) string {
	return at.Format(time.Stamp) + " host sshd[77]: Failed password for root from " + addr + " port 40022 ssh2\n"
}

// awaitFailures waits until a source is on watch with exactly so many failures.
func (n *node) awaitFailures(addr string, count int) {
	n.t.Helper()
	want := regexp.MustCompile(fmt.Sprintf(`^%d\b`, count))
	rig.Eventually(n.t, fmt.Sprint(addr, " has failed ", count, " times"), func() bool {
		return want.MatchString(n.set("watch")[addr].Comment)
	})
}

// startedBy returns a command in which another program runs cmd.
func startedBy(cmd *exec.Cmd, program string, args ...string) *exec.Cmd {
	outer := exec.Command(program, append(args, cmd.Args...)...)
	outer.Env = cmd.Env
	return outer
}

// guessSSHPasswords has real clients try a real sshd, whose log the node's daemon follows with maxcount = 3.
func guessSSHPasswords(n *node, host *loghost.Host) {
	const good, bad, bad6, named = "198.51.100.30", "198.51.100.31", "2001:db8:bad:1::7", "203.0.113.9"
	clients := n.clients(good, bad, bad6)
	host.SSHD()
	n.daemon()
	login := func(from, user, password string) rig.Result {
		return clients.Run(loghost.SSH(from, serverFor(from), user, password, "echo in"))
	}

	equal(n.t, login(good, "alice", "typo").Stdout, "")
	session := loghost.SSH(good, server4, "alice", loghost.Password, "echo in; cat")
	keyboard, err := session.StdinPipe()
	rig.Check(n.t, err)
	screen := &clients.Start(session).Stdout
	rig.Eventually(n.t, "the good user is in", func() bool { return screen.String() == "in\n" })

	for from, key := range map[string]string{bad: bad, bad6: "2001:db8:bad:1::"} {
		// Each makes several lines, and is one failure.
		for i, user := range []string{"alice", "x from " + named + " port 1 ssh2"} {
			contains(n.t, login(from, user, "guess").Stderr, "Permission denied")
			n.awaitFailures(key, i+1)
		}
		reaches(clients, from)
		clients.Start(loghost.SSH(from, serverFor(from), "admin", "guess", "true")) // It may be cut off halfway.
		n.await("jail", key)
		clients.AssertDropped("tcp", from, serverFor(from), 22)
	}

	_, err = io.WriteString(keyboard, "still in\n")
	rig.Check(n.t, err)
	rig.Eventually(n.t, "the good user's session goes on", func() bool { return screen.String() == "in\nstill in\n" })
	equal(n.t, login(good, "alice", loghost.Password).Stdout, "in\n")
	n.awaitFailures(good, 1)
	n.holds("watch", good)
	n.holds("jail", bad, "2001:db8:bad:1::")
}

func TestRealSSHDThroughAFile(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	host := loghost.New(t, n.Host)
	host.Rsyslogd()
	n.configure("[autoban]\nmaxcount = 3\n[log.ssh]\nfile = /var/log/auth.log\nfilter = sshd")
	guessSSHPasswords(n, host)
	contains(t, n.autoban("check"), "ok   log.ssh /var/log/auth.log: 1 file; the filter sshd recognises")
}

func TestRealLogrotateUnderContinuousWriting(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]string{
		"rename": "create", "rename and compress": "create\ncompress\ndelaycompress", "copytruncate": "copytruncate",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNode(t)
			n.configure("[log.ssh]\nfile = auth.log*\nfilter = sshd")
			rules := n.write("logrotate.conf", fmt.Sprintf("%s {\nsu root root\nrotate 20\n%s\n}\n", n.write("auth.log", ""), options))
			daemon := n.daemon()
			w := startLogWriter(n, "auth.log")
			for range 6 {
				n.await("watch", w.awaitMore())
				n.Must("logrotate", "--force", "--state", n.path("logrotate.state"), rules)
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
				kept := n.Must("sh", "-c", `cat "$0"*`, n.path("auth.log"))
				want = regexp.MustCompile(`10\.\d+\.\d+\.\d+`).FindAllString(kept, -1)
			}
			var watch map[string]rig.Member
			rig.Eventually(t, "every line is counted", func() bool {
				watch = n.set("watch")
				for _, addr := range want {
					if _, ok := watch[addr]; !ok {
						return false
					}
				}
				return true
			})
			equal(t, daemon.Stop(), 0)
			for addr, member := range n.set("watch") {
				if !strings.HasPrefix(member.Comment, "1 ") {
					t.Fatalf("%s failed once, but has the comment %q", addr, member.Comment)
				}
			}
			n.holds("jail")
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

func startLogWriter(n *node, name string) *logWriter {
	w := &logWriter{t: n.t}
	var stopping atomic.Bool
	done := make(chan struct{})
	w.stop = func() int {
		stopping.Store(true)
		<-done
		return int(w.written.Load())
	}
	n.t.Cleanup(func() { w.stop() })
	w.reopen.Store(true)
	go func() {
		defer close(done)
		var f *os.File
		defer func() { _ = f.Close() }()
		for i := 0; !stopping.Load(); i++ {
			if w.reopen.Swap(false) {
				_ = f.Close()
				f, _ = os.OpenFile(n.path(name), os.O_WRONLY|os.O_APPEND, 0) // The write reports a failure.
			}
			if _, err := f.WriteString(wrongPasswordLine(time.Now(), sinktest.Addr(i).String())); err != nil {
				n.t.Error(err)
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
	n := newNode(t)
	n.configure(authLogSection)
	n.write("auth.log", wrongPasswordLine(time.Now(), stale))
	daemon := n.daemon()
	n.appendLog("auth.log", wrongPasswordLine(time.Now(), addr))
	n.awaitFailures(addr, 1)
	equal(t, daemon.Stop(), 0)

	n.appendLog("auth.log", wrongPasswordLine(time.Now().Add(-time.Hour), stale)+wrongPasswordLine(time.Now(), addr))
	rig.Check(t, os.Rename(n.path("auth.log"), n.path("auth.log.1")))
	n.appendLog("auth.log", wrongPasswordLine(time.Now(), addr))
	daemon = n.daemon()
	n.awaitFailures(addr, 3)
	equal(t, daemon.Stop(), 0)

	daemon = n.daemon()
	n.appendLog("auth.log", wrongPasswordLine(time.Now(), marker))
	n.awaitFailures(marker, 1)
	equal(t, daemon.Stop(), 0)

	rig.Check(t, os.Remove(n.stateFile()+".log.ssh.bookmark"))
	n.daemon()
	n.appendLog("auth.log", wrongPasswordLine(time.Now(), marker))
	n.awaitFailures(marker, 2)
	n.awaitFailures(addr, 3)
	n.holds("watch", addr, marker)
}

func TestASectionThatComesBackCountsNothingAgain(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.write("auth.log", "")
	n.configure(authLogSection)
	daemon := n.daemon()
	n.appendLog("auth.log", wrongPasswordLine(time.Now(), attacker))
	n.awaitFailures(attacker, 1)
	n.reload(daemon, "[log.other]\nfile = auth.log\nfilter = sshd")
	n.appendLog("auth.log", wrongPasswordLine(time.Now(), attacker))
	n.awaitFailures(attacker, 2)

	n.reload(daemon, authLogSection)
	n.appendLog("auth.log", wrongPasswordLine(time.Now(), bystander))
	n.awaitFailures(bystander, 1)
	n.awaitFailures(attacker, 2)
}

func TestLogsAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure("[policy.shop]\nmaxcount = 2\n[log.shop]\npolicy = shop\nfile = a*.log, b c.log\nfile = *.txt",
		`match = ^denied \w+ at <ADDR>$`, "contains = bad login", "ignore = monitor")
	n.daemon()
	twice := func(line string) string { return line + "\r\n" + line + "\r\n" }
	n.write("a0.log", twice("bad login by monitor from 192.0.2.9"))
	n.write("a1.log", "\ufeff"+twice("denied bob at 192.0.2.1"))
	n.write("b c.log", twice("bad login by J\xf6rg from 192.0.2.2"))
	n.write("wide.txt", "\xff\xfe"+strings.Join(strings.Split(twice("denied bob at 192.0.2.3"), ""), "\x00")+"\x00")
	for _, addr := range []string{"192.0.2.1", "192.0.2.2", "192.0.2.3"} {
		n.await("jail_shop", addr)
	}
	n.holds("jail_shop", "192.0.2.1", "192.0.2.2", "192.0.2.3")
	n.holds("watch_shop")
}

func TestLogIsPolledWithoutInotify(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure(authLogSection)
	// The limit belongs to the new user namespace alone.
	daemon := n.Start(startedBy(n.command("run", "--verbose"), "unshare", "--map-root-user", "--net",
		"sh", "-c", `echo 0 > /proc/sys/user/max_inotify_instances && exec "$0" "$@"`))
	daemon.AwaitLog("polling the log")
	daemon.AwaitLog("running")
	for _, addr := range []string{"192.0.2.1", "192.0.2.2"} {
		n.appendLog("auth.log", wrongPasswordLine(time.Now(), addr))
		daemon.AwaitLog("msg=failure addr=" + addr)
	}
}

// What is written behind a FUSE mount sends no event, like what a file server's other clients write.
func TestLogRotatedBehindAFUSEMount(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure("[log.ssh]\nfile = mount/auth.log\nfilter = sshd")
	n.write("server/auth.log", "")
	rig.Check(t, os.Mkdir(n.path("mount"), 0o755))
	n.Start(exec.Command("bindfs", "-f", n.path("server"), n.path("mount")))
	t.Cleanup(func() { _ = syscall.Unmount(n.path("mount"), syscall.MNT_DETACH) })
	rig.Eventually(t, "bindfs has mounted", func() bool {
		_, err := os.Stat(n.path("mount/auth.log"))
		return err == nil
	})
	n.daemon()
	log := func(addr string) { n.appendLog("server/auth.log", wrongPasswordLine(time.Now(), addr)) }
	log("192.0.2.1")
	n.awaitFailures("192.0.2.1", 1)
	log("192.0.2.2")
	rig.Check(t, os.Rename(n.path("server/auth.log"), n.path("server/auth.log.1")))
	log("192.0.2.3")
	n.awaitFailures("192.0.2.3", 1)
	log("192.0.2.4")
	for _, addr := range []string{"192.0.2.4", "192.0.2.2", "192.0.2.1"} {
		n.awaitFailures(addr, 1)
	}
}

// statusFigure sums a figure over files like /proc/PID/status.
func statusFigure(t testing.TB, glob, name string) (sum int) {
	paths, _ := filepath.Glob(glob)
	for _, path := range paths {
		status, _ := os.ReadFile(path) // A thread may have ended.
		if _, rest, ok := strings.Cut(string(status), "\n"+name+":"); ok {
			figure, err := strconv.Atoi(strings.Fields(rest)[0])
			rig.Check(t, err)
			sum += figure
		}
	}
	if sum == 0 {
		t.Fatalf("no %s in %s", name, glob)
	}
	return sum
}

func TestHugeLogLineTakesLittleMemory(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.binary = plainBinary(t)
	n.configure(authLogSection)
	daemon := n.daemon()
	megabyte := strings.Repeat("x", 1<<20)
	for range 200 {
		n.appendLog("auth.log", megabyte)
	}
	n.appendLog("auth.log", wrongPasswordLine(time.Now(), "192.0.2.1")+wrongPasswordLine(time.Now(), "192.0.2.2"))
	n.await("watch", "192.0.2.2")
	n.holds("watch", "192.0.2.2")
	peak := statusFigure(t, fmt.Sprintf("/proc/%d/status", daemon.PID()), "VmHWM")
	if t.Logf("peak resident memory: %d kB", peak); peak > 60_000 {
		t.Fail()
	}
}

func TestIdleLogSourcesSleep(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.binary = plainBinary(t)
	loghost.New(t, n.Host).Journald()
	n.configure(authLogSection, "[log.missing]\nfile = not/yet/*.log\nfilter = sshd\n[journal.ssh]\nfilter = sshd")
	n.write("auth.log", "")
	threads := fmt.Sprintf("/proc/%d/task/*/status", n.daemon().PID())
	rig.Eventually(t, "no thread wakes for two seconds", func() bool {
		before := statusFigure(t, threads, "voluntary_ctxt_switches")
		time.Sleep(2 * time.Second)
		return statusFigure(t, threads, "voluntary_ctxt_switches") == before
	})
}

func TestReloadsOfALogLoseAndLeakNothing(t *testing.T) {
	t.Parallel()
	const addr, reloads = "192.0.2.1", 40
	n := newNode(t)
	configure := func(i int) {
		n.configure(fmt.Sprintf("[autoban]\nmaxcount = 1000\nwatchtime = %dm", 20+i), authLogSection)
	}
	configure(0)
	n.write("auth.log", "")
	daemon := n.daemon()
	descriptors := func() int {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", daemon.PID()))
		rig.Check(t, err)
		return len(entries)
	}
	before := descriptors()
	for i := 1; i <= reloads; i++ {
		configure(i)
		daemon.Signal(syscall.SIGHUP)
		n.appendLog("auth.log", wrongPasswordLine(time.Now(), addr))
		rig.Eventually(t, "it has reloaded", func() bool { return strings.Count(daemon.Stderr.String(), "msg=reloaded") == i })
		n.appendLog("auth.log", wrongPasswordLine(time.Now(), addr))
	}
	n.appendLog("auth.log", wrongPasswordLine(time.Now(), "192.0.2.2"))
	n.await("watch", "192.0.2.2")
	n.awaitFailures(addr, 2*reloads)
	rig.Eventually(t, "no more descriptors are open than before", func() bool { return descriptors() <= before })
}

func TestCheckOfLogs(t *testing.T) {
	t.Parallel()
	n, check := newNode(t), []string{"check"}
	n.configure(authLogSection)
	n.refuses(1, check, "FAIL log.ssh", "no file matches "+n.path("auth.log"))
	n.write("auth.log", "")
	contains(t, n.autoban("check"), "ok   log.ssh", "empty so far")
	n.appendLog("auth.log", "Dec 21 10:00:00 host cron[1]: tick\nDec 21 10:00:01 host cron[1]: tock\n")
	n.refuses(1, check, "FAIL log.ssh", "the filter sshd recognises none of the last 2 lines", "autoban scan")
	n.appendLog("auth.log", wrongPasswordLine(time.Now(), "192.0.2.1"))
	contains(t, n.autoban("check"), "recognises 1 of the last 3 lines")

	rig.Check(t, os.Chmod(n.path("auth.log"), 0))
	powerless := startedBy(n.command("check"), "setpriv", "--bounding-set=-dac_override,-dac_read_search")
	contains(t, n.Run(powerless).Stdout, "FAIL log.ssh", "permission denied", "CAP_DAC_READ_SEARCH")
}

func TestBadLogSectionsNameLineAndCause(t *testing.T) {
	t.Parallel()
	n := newNode(t)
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
		n.configure(section)
		n.refuses(1, []string{"run"}, want...)
	}
}
