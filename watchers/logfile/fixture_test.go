package logfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"autoban/tests/rig"
	"autoban/tests/sinktest"
	"autoban/watchers/filter"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A fixture is a directory of logs, and a configuration that follows some of them.
type fixture struct {
	Config
	t   testing.TB
	dir string
}

func newFixture(t testing.TB, patterns ...string) *fixture {
	if t, ok := t.(*testing.T); ok {
		t.Parallel()
	}
	f := &fixture{t: t, dir: t.TempDir()}
	f.Config = Config{Filter: filter.Spec{Name: "sshd"}, Bookmark: filepath.Join(t.TempDir(), "bookmark"), MaxAge: time.Hour}
	for _, pattern := range patterns {
		f.Patterns = append(f.Patterns, f.path(pattern))
	}
	return f
}

func (f *fixture) watcher() *Watcher {
	w, err := New(f.Config)
	rig.Check(f.t, err)
	w.linger = 200 * time.Millisecond
	return w
}

func (f *fixture) run() *sinktest.Sink { return sinktest.Run(f.t, f.watcher()) }

func (f *fixture) path(name string) string { return filepath.Join(f.dir, name) }

// open opens a log as its writer does.
func (f *fixture) open(name string) *os.File {
	rig.Check(f.t, os.MkdirAll(filepath.Dir(f.path(name)), 0o755))
	handle, err := os.OpenFile(f.path(name), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	rig.Check(f.t, err)
	f.t.Cleanup(func() { _ = handle.Close() })
	return handle
}

func (f *fixture) write(handle *os.File, text string) {
	_, err := handle.WriteString(text)
	rig.Check(f.t, err)
}

func (f *fixture) append(name, text string) {
	handle := f.open(name)
	f.write(handle, text)
	rig.Check(f.t, handle.Close())
}

func (f *fixture) log(name string, numbers ...int) { f.append(name, failures(time.Now(), numbers...)) }

func (f *fixture) rename(from, to string) { rig.Check(f.t, os.Rename(f.path(from), f.path(to))) }

func (f *fixture) link(target, name string) {
	rig.Check(f.t, os.Symlink(target, f.path("link.tmp")))
	f.rename("link.tmp", name)
}

func (f *fixture) copyAndTruncate(from, to string) {
	content, err := os.ReadFile(f.path(from))
	rig.Check(f.t, err)
	rig.Check(f.t, os.WriteFile(f.path(to), content, 0o644))
	rig.Check(f.t, os.Truncate(f.path(from), 0))
}

// awaitReaders waits until the watcher has so many of the fixture's files open.
func (f *fixture) awaitReaders(want int) {
	f.t.Helper()
	rig.Eventually(f.t, "the right number of files is open", func() bool {
		descriptors, _ := filepath.Glob("/proc/self/fd/*")
		n := 0
		for _, descriptor := range descriptors {
			if target, _ := os.Readlink(descriptor); strings.HasPrefix(target, f.dir+"/") {
				n++
			}
		}
		return n == want
	})
}

// tick lets the clock that stamps files, which is coarse, move on.
func tick() { time.Sleep(25 * time.Millisecond) }

func failures(at time.Time, numbers ...int) string {
	var text strings.Builder
	for _, n := range numbers {
		text.WriteString(at.Format(time.RFC3339Nano) + " host sshd[77]: " + sinktest.Failure(n) + "\n")
	}
	return text.String()
}
