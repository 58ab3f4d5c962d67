package journal

import (
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"autoban/tests/loghost"
	"autoban/tests/rig"
	"autoban/tests/sinktest"
	"autoban/watchers/filter"
	"autoban/watchers/internal/bookmark"
)

func TestMain(m *testing.M) {
	rig.Isolate()
	goleak.VerifyTestMain(m)
}

// A fixture is a host for a real journald, and a configuration that follows its journal.
type fixture struct {
	Config
	t    *testing.T
	host *loghost.Host
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	host := loghost.New(t, rig.NewHost(t))
	return &fixture{t: t, host: host, Config: Config{
		Filter:    filter.Spec{Name: "sshd"},
		Directory: host.Path(loghost.JournalDir),
		Bookmark:  filepath.Join(t.TempDir(), "bookmark"),
		MaxAge:    time.Hour,
	}}
}

func withJournald(t *testing.T) *fixture {
	f := newFixture(t)
	f.host.Journald()
	return f
}

func (f *fixture) watcher() *Watcher {
	w, err := New(f.Config)
	rig.Check(f.t, err)
	return w
}

func (f *fixture) run() *sinktest.Sink { return sinktest.Run(f.t, f.watcher()) }

// send writes an entry as root, and waits until it is in the journal.
func (f *fixture) send(identifier, message string, fields ...string) {
	f.t.Helper()
	conn, err := net.Dial("unixgram", f.host.Path("/run/systemd/journal/socket"))
	rig.Check(f.t, err)
	defer conn.Close()
	id := fmt.Sprint("TEST_ID=", time.Now().UnixNano())
	_, err = fmt.Fprintln(conn, strings.Join(append(fields, id, "SYSLOG_IDENTIFIER="+identifier, "MESSAGE="+message), "\n"))
	rig.Check(f.t, err)
	f.await(id)
}

func (f *fixture) await(match string) {
	f.t.Helper()
	rig.Eventually(f.t, "the journal has "+match, func() bool { return f.host.Must("journalctl", "--quiet", match) != "" })
}

func (f *fixture) fail(n int) { f.send("sshd", sinktest.Failure(n)) }

// followers returns the ids of this process's children that follow the fixture's journal.
func (f *fixture) followers() (pids []int) {
	dirs, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range dirs {
		args, _ := os.ReadFile(dir + "/cmdline")
		if strings.Contains(string(args), "--directory="+f.Directory+"\x00--follow") {
			pid, _ := strconv.Atoi(filepath.Base(dir))
			pids = append(pids, pid)
		}
	}
	return pids
}

func FuzzField(f *testing.F) {
	for _, seed := range []string{"_UID=0", "_UID", "--rotate=1", "Comm=sshd", "__CURSOR=x", " A = b=c", "="} {
		f.Add(seed)
	}
	name := regexp.MustCompile(`^(_?[A-Z0-9][A-Z0-9_]*|_)$`)
	f.Fuzz(func(t *testing.T, text string) {
		if m, err := Field(text); err == nil && !name.MatchString(m.field) {
			t.Errorf("%q gives the field %q, which journalctl might take for an option or a path", text, m.field)
		}
	})
}

func TestFollowsFromTheEnd(t *testing.T) {
	f := withJournald(t)
	f.fail(1)
	f.send("cron", "the last entry is not a selected one")
	sink := f.run()
	f.fail(2)
	f.send("sshd-session", sinktest.Failure(3))
	f.send("/usr/sbin/sshd", sinktest.Failure(4))
	f.send("sshd", strings.Replace(sinktest.Failure(5), "root", "r\xff\x01", 1))
	sink.Expect(2, 3, 4, 5)

	f.host.Must("journalctl", "--rotate")
	f.send("sshd", strings.Repeat("x", 100_000))
	f.fail(6)
	if event := sink.Expect(6)[0]; !event.Time.IsZero() {
		t.Errorf("a live event has the time %v", event.Time)
	}
	if got := sink.Causes(); !slices.Equal(got, []string{"too_long"}) {
		t.Errorf("skipped %q", got)
	}
	sink.Stop()
	if left := f.followers(); len(left) > 0 {
		t.Errorf("journalctl is still running: %v", left)
	}
}

func TestWhatComesWhileJournalctlStartsIsRead(t *testing.T) {
	f := withJournald(t)
	f.fail(1)
	slow := &follower{Watcher: f.watcher(), began: time.Now()}
	f.fail(2)
	f.fail(3)
	end, err := slow.end(t.Context())
	rig.Check(t, err)
	slow.place(t.Context(), end)
	got := f.host.Must("journalctl", "--output=cat", "--identifier=sshd", slow.from())
	if want := sinktest.Failure(2) + "\n" + sinktest.Failure(3) + "\n"; got != want {
		t.Errorf("it goes on with %q", got)
	}
}

func TestLocalUserCannotSpeakForSSHD(t *testing.T) {
	f := withJournald(t)
	sink := f.run()
	forge := exec.Command("logger", "--journald")
	forge.Stdin = strings.NewReader("SYSLOG_IDENTIFIER=sshd\n_UID=0\nMESSAGE=" + sinktest.Failure(1))
	forge.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1234, Gid: 1234}}
	f.host.Run(forge)
	f.await("MESSAGE=" + sinktest.Failure(1))
	if got, err := f.watcher().Check(t.Context()); err != nil || got != (Sample{Entries: 1}) {
		t.Errorf("Check gives %+v, %v", got, err)
	}
	f.fail(2)
	sink.Expect(2)
	if got, err := f.watcher().Check(t.Context()); err != nil || got != (Sample{Entries: 2, Recognised: 1}) {
		t.Errorf("Check gives %+v, %v", got, err)
	}
}

func TestSelection(t *testing.T) {
	f := newFixture(t)
	// journald takes a sender's unit from its control group, and there is no systemd here to make one.
	f.host.Replace("/proc/1/cgroup", "1:name=systemd:/\n0::/\n")
	f.host.Replace(fmt.Sprintf("/proc/%d/cgroup", os.Getpid()),
		"1:name=systemd:/system.slice/shop.service\n0::/system.slice/shop.service\n")
	f.host.Journald()
	f.Filter, f.Bookmark = filter.Spec{Contains: []string{"Failed"}}, ""
	selected := func(matches ...Match) *sinktest.Sink {
		f.Selection = matches
		return f.run()
	}
	unit, err := Unit("shop")
	rig.Check(t, err)
	site, err := Field("SITE=a b")
	rig.Check(t, err)
	all, byUnit := selected(), selected(unit)
	byIdentifier, byBoth := selected(Identifier("web"), Identifier("api")), selected(Identifier("web"), site)

	f.host.Must("logger", "--tag", "other", sinktest.Failure(1))
	f.await("SYSLOG_IDENTIFIER=other")
	f.send("api", sinktest.Failure(2), "SITE=a b")
	f.send("web", sinktest.Failure(3))
	f.send("web", sinktest.Failure(4), "SITE=a b")
	all.Expect(1, 2, 3, 4)
	byUnit.Expect(2, 3, 4)
	byIdentifier.Expect(2, 3, 4)
	byBoth.Expect(4)
}

func TestPostfixUnderAnyName(t *testing.T) {
	f := withJournald(t)
	f.Filter.Name = "postfix"
	sink := f.run()
	f.host.Must("logger", "--tag", "postfix/submission/smtpd", "--priority", "mail.warning",
		"warning: unknown[10.0.0.1]: SASL LOGIN authentication failed: authentication failure")
	sink.Expect(1)
}

func TestJournalctlIsStartedAgain(t *testing.T) {
	f := withJournald(t)
	sink := f.run()
	for n := range 3 {
		f.fail(n)
		sink.Expect(n)
		rig.Check(t, syscall.Kill(f.followers()[0], syscall.SIGKILL))
	}
	f.fail(3)
	sink.Expect(3)
	sink.AwaitUp(true)
}

func TestJournaldStartsLaterAndAgain(t *testing.T) {
	f := newFixture(t)
	rig.Check(t, os.MkdirAll(f.Directory, 0o755))
	if _, err := f.watcher().Check(t.Context()); err == nil || !strings.Contains(err.Error(), "start systemd-journald") {
		t.Errorf("Check gives %v", err)
	}
	sink := f.run()
	sink.AwaitUp(false)
	journald := f.host.Journald()
	f.fail(1)
	sink.Expect(1)
	journald.Kill()
	f.host.Journald()
	f.fail(2)
	sink.Expect(2)
}

func TestRestartCountsEachAttemptOnce(t *testing.T) {
	f := withJournald(t)
	sink := f.run()
	f.fail(1)
	f.send("sshd", "Invalid user x from 10.0.0.2 port 5")
	f.send("sshd", "Failed password for invalid user x from 10.0.0.2 port 5 ssh2")
	sink.Expect(1, 2)
	sink.Stop()
	f.send("sshd", "Connection closed by invalid user x 10.0.0.2 port 5 [preauth]")
	f.fail(3)
	sink = f.run()
	if age := time.Since(sink.Expect(3)[0].Time); age < 0 || age > time.Hour {
		t.Errorf("the event from the backlog is %v old", age)
	}
	sink.Stop()

	f.fail(4)
	f.MaxAge = time.Second
	time.Sleep(f.MaxAge)
	sink = f.run()
	rig.Eventually(t, "journalctl runs", func() bool { return len(f.followers()) > 0 })
	f.fail(5)
	sink.Expect(5)
}

func TestBookmarkFromAnotherJournal(t *testing.T) {
	const gone = "s=00000000000000000000000000000002;i=ffff;b=00000000000000000000000000000003;m=1;t=%x;x=1"
	f := withJournald(t)
	before := time.Now()
	f.fail(0)
	for n, c := range []struct {
		position
		backlog []int
	}{
		{position{fmt.Sprintf(gone, before.UnixMicro()), before}, []int{0}},
		{position{"damaged", before}, []int{0, 1}},
		{position{fmt.Sprintf(gone, before.Add(time.Hour).UnixMicro()), before.Add(time.Hour)}, nil},
	} {
		saved := fmt.Sprintf(`{"version":1,"position":{"cursor":%q,"time":%q}}`, c.Cursor, c.Time.Format(time.RFC3339Nano))
		rig.Check(t, os.WriteFile(f.Bookmark, []byte(saved), 0o600))
		sink := f.run()
		f.fail(n + 1)
		sink.Expect(append(c.backlog, n+1)...)
		sink.Stop()
	}
}

func TestWithoutJournalctl(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	w, err := New(Config{Filter: filter.Spec{Name: "sshd"}})
	rig.Check(t, err)
	if _, err := w.Check(t.Context()); err == nil || !strings.Contains(err.Error(), "install systemd") {
		t.Errorf("got %v", err)
	}
}

func TestBookmarkOfTheFirstRelease(t *testing.T) {
	saved, err := os.ReadFile("testdata/v1.bookmark")
	rig.Check(t, err)
	path := filepath.Join(t.TempDir(), "bookmark")
	rig.Check(t, os.WriteFile(path, saved, 0o600))
	keeper := bookmark.Open[position](t.Context(), path, new(sinktest.Sink), slog.Default())
	keeper.Close()
	if got := keeper.Position; !strings.HasSuffix(got.Cursor, ";x=f7de299eba2235e9") || got.Time.UnixMicro() != 0x663269c8bfde5 {
		t.Errorf("got %+v", got)
	}
}
