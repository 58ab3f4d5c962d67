package logfile

import (
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf16"

	"autoban/tests/rig"
	"autoban/tests/sinktest"
	"autoban/watchers"
	"autoban/watchers/filter"
)

func TestBadConfiguration(t *testing.T) {
	sshd := filter.Spec{Name: "sshd"}
	for want, config := range map[string]Config{
		"no file":          {Filter: sshd},
		"not a valid glob": {Filter: sshd, Patterns: []string{"/var/log/[a"}},
		"unknown filter":   {Filter: filter.Spec{Name: "ssh"}, Patterns: []string{"/var/log/a"}},
	} {
		if _, err := New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOldFilesFromTheEndAndNewOnesFromTheStart(t *testing.T) {
	f := newFixture(t, "*.log", "hosts/*/auth")
	f.log("a.log", 1)
	f.log("ancient", 2)
	rig.Check(t, os.Chtimes(f.path("ancient"), time.Time{}, time.Now().Add(-2*f.MaxAge)))
	sink := f.run()
	f.log("a.log", 3)
	f.log("b.log", 4, 5)
	f.log("other.txt", 6)
	f.rename("ancient", "c.log")
	f.log("hosts/one/auth", 7)
	sink.Expect(3, 4, 5, 7)
	f.awaitReaders(4)
	f.log("c.log", 8)
	sink.Expect(8)
}

func TestLiveLinesCountWhateverTheirTime(t *testing.T) {
	f := newFixture(t, "auth.log")
	w := f.watcher()
	w.copyTime = 10 * time.Millisecond
	sink := sinktest.Run(t, w)
	sink.AwaitUp(false)
	f.log("auth.log", 2)
	sink.Expect(2)
	time.Sleep(w.copyTime)
	f.append("auth.log", failures(time.Now().Add(-48*time.Hour), 1))
	if event := sink.Expect(1)[0]; !event.Time.IsZero() {
		t.Errorf("a live event has the time %v", event.Time)
	}
	sink.AwaitUp(true)
}

func TestLineInTwoParts(t *testing.T) {
	f := newFixture(t, "auth.log")
	f.Filter = filter.Spec{Contains: []string{"refused"}}
	f.append("auth.log", "refused 10.0.0.1")
	sink := f.run()
	f.append("auth.log", "1\nrefused 10.0.0.2")
	sink.Expect(11)
	f.append("auth.log", "2\nrefused 10.0.0.3")
	sink.Expect(22)
	sink.Stop()
	f.append("auth.log", "3\n")
	f.run().Expect(33)
}

func TestFormats(t *testing.T) {
	inUTF16 := func(text string) string {
		out, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(text)))
		return string(out)
	}
	for name, format := range map[string]struct {
		bom  string
		line func(string) string
	}{
		"BOM and CRLF":  {"\ufeff", func(s string) string { return s + "\r\n" }},
		"UTF-16":        {"\xff\xfe", func(s string) string { return inUTF16(s + "\r\n") }},
		"invalid UTF-8": {"", func(s string) string { return strings.Replace(s, "root", "r\xf6\xff", 1) + "\n" }},
		"Docker":        {"", func(s string) string { return `{"log":"` + s + `\r\n","stream":"stderr"}` + "\n" }},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, "*.log")
			f.append("old.log", format.bom+strings.Repeat(format.line(sinktest.Failure(1)), 3000))
			sink := f.run()
			f.append("old.log", format.line(sinktest.Failure(2)))
			f.append("new.log", format.bom+format.line(sinktest.Failure(3)))
			sink.Expect(2, 3)
		})
	}
}

func TestLongLineIsSkippedAndCounted(t *testing.T) {
	f := newFixture(t, "auth.log")
	sink := f.run()
	f.append("auth.log", strings.Repeat("x", 1<<20)+failures(time.Now(), 1, 2))
	sink.Expect(2)
	if got := sink.Causes(); !slices.Equal(got, []string{"too_long"}) {
		t.Errorf("skipped %q", got)
	}
}

func TestFloodedFileStarvesNoOther(t *testing.T) {
	f := newFixture(t, "*.log")
	f.log("a.log")
	f.log("b.log")
	f.run().Stop()
	const flood = 20_000
	f.log("a.log", sinktest.Range(1, flood)...)
	f.log("b.log", 0)
	events := f.run().Expect(sinktest.Range(0, flood)...)
	if i := slices.IndexFunc(events, func(e watchers.Event) bool { return e.Addr == sinktest.Addr(0) }); i > flood/10 {
		t.Errorf("the quiet file waited for %d events", i)
	}
}

// A write through a memory mapping sends no event, like one by another client of a file server.
func TestPolling(t *testing.T) {
	f := newFixture(t, "auth.log")
	f.Poll = 10 * time.Millisecond
	line := failures(time.Now(), 1)
	f.append("auth.log", strings.Repeat("\n", len(line)))
	handle, err := os.OpenFile(f.path("auth.log"), os.O_RDWR, 0)
	rig.Check(t, err)
	defer handle.Close()
	mapped, err := syscall.Mmap(int(handle.Fd()), 0, len(line), syscall.PROT_WRITE, syscall.MAP_SHARED)
	rig.Check(t, err)
	sink := f.run()
	f.append("auth.log", failures(time.Now(), 2))
	sink.Expect(2)
	copy(mapped, line) // To the watcher, the file was truncated and written anew.
	rig.Check(t, syscall.Munmap(mapped))
	sink.Expect(1, 2)
}

func TestPipeAndDirectoryHoldNothingUp(t *testing.T) {
	f := newFixture(t, "*")
	rig.Check(t, syscall.Mkfifo(f.path("pipe"), 0o600))
	f.log("dir/file", 1)
	f.link("loop", "loop")
	sink := f.run()
	f.log("auth.log", 2)
	sink.Expect(2)
}

// It is not parallel, since it counts the descriptors of the whole process.
func TestRunsLeakNoDescriptor(t *testing.T) {
	f := newFixture(struct{ testing.TB }{t}, "auth.log")
	count := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		rig.Check(t, err)
		return len(entries)
	}
	f.log("auth.log")
	before := count()
	for n := range 30 {
		sink := f.run()
		f.rename("auth.log", fmt.Sprint("auth.log.", n))
		f.log("auth.log", n)
		sink.Expect(n)
		sink.Stop()
	}
	if after := count(); after > before {
		t.Errorf("%d descriptors before, %d after", before, after)
	}
}

func TestCheck(t *testing.T) {
	f := newFixture(t, "*.log")
	if _, err := f.watcher().Check(); err == nil || !strings.Contains(err.Error(), "no file matches") {
		t.Errorf("got %v", err)
	}
	f.append("a.log", "Dec 21 10:00:00 host cron[1]: tick\n")
	f.log("b.log", 1, 2)
	if got, err := f.watcher().Check(); err != nil || got != (Sample{Files: 2, Lines: 3, Recognised: 2}) {
		t.Errorf("got %+v, %v", got, err)
	}
	rig.Check(t, syscall.Mkfifo(f.path("pipe.log"), 0o600))
	if _, err := f.watcher().Check(); err == nil || !strings.Contains(err.Error(), "not a regular file") {
		t.Errorf("got %v", err)
	}
}
