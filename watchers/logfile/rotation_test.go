package logfile

import (
	"os"
	"testing"
	"time"

	"autoban/tests/rig"
	"autoban/tests/sinktest"
)

// rotations each leave a fresh auth.log, or its absence. Each is called with the log's directory in place.
var rotations = map[string]func(*fixture){
	"rename":   func(f *fixture) { f.rename("log/auth.log", "log/auth.log.1") },
	"dated":    func(f *fixture) { f.rename("log/auth.log", "log/auth.log-20250131") },
	"copy":     func(f *fixture) { f.copyAndTruncate("log/auth.log", "log/auth.log.1") },
	"truncate": func(f *fixture) { rig.Check(f.t, os.Truncate(f.path("log/auth.log"), 0)) },
	"delete":   func(f *fixture) { rig.Check(f.t, os.Remove(f.path("log/auth.log"))) },
	"rm -r":    func(f *fixture) { rig.Check(f.t, os.RemoveAll(f.path("log"))) },
	"mv dir":   func(f *fixture) { f.rename("log", "log.old") },
}

func eachRotation(t *testing.T, names []string, test func(f *fixture, rotate func())) {
	t.Parallel()
	for _, name := range names {
		for _, pattern := range []string{"auth.log", "auth.log*"} {
			t.Run(name+" "+pattern, func(t *testing.T) {
				f := newFixture(t, "log/"+pattern)
				f.log("log/auth.log", 0)
				test(f, func() { rotations[name](f) })
			})
		}
	}
}

func TestRotation(t *testing.T) {
	eachRotation(t, []string{"rename", "dated", "copy", "truncate", "delete", "rm -r", "mv dir"}, func(f *fixture, rotate func()) {
		sink := f.run()
		f.log("log/auth.log", 1)
		sink.Expect(1)
		rotate()
		f.log("log/auth.log", 2, 3, 4) // Longer than the old one, so that its size gives nothing away.
		sink.Expect(2, 3, 4)
		f.awaitReaders(1)
		f.log("log/auth.log", 5)
		sink.Expect(5)
	})
}

func TestRotationWhileTheJudgeIsBusy(t *testing.T) {
	eachRotation(t, []string{"rename", "dated", "copy", "delete", "rm -r", "mv dir"}, func(f *fixture, rotate func()) {
		sink := f.run()
		sink.Gate.Lock()
		f.log("log/auth.log", 1)
		sink.Expect(1)
		f.log("log/auth.log", 2, 3)
		rotate()
		f.log("log/auth.log", 4)
		sink.Gate.Unlock()
		sink.Expect(2, 3, 4)
	})
}

func TestRotationWhileDown(t *testing.T) {
	eachRotation(t, []string{"rename", "dated", "copy"}, func(f *fixture, rotate func()) {
		sink := f.run()
		f.log("log/auth.log", 1)
		sink.Expect(1)
		sink.Stop()
		f.log("log/auth.log", 2)
		rotate()
		f.log("log/auth.log", 3)
		sink = f.run()
		sink.Expect(2, 3)
		sink.Stop()
		f.log("log/auth.log", 4)
		f.run().Expect(4)
	})
}

func TestOldFileIsDrainedWhileItsWriterUsesIt(t *testing.T) {
	eachRotation(t, []string{"rename", "delete"}, func(f *fixture, rotate func()) {
		writer := f.open("log/auth.log")
		sink := f.run()
		rotate()
		f.log("log/auth.log", 1)
		sink.Expect(1)
		time.Sleep(3 * f.watcher().linger) // Being quiet is no reason to let go.
		f.write(writer, failures(time.Now(), 2)+sinktest.Failure(3))
		sink.Expect(2)
		rig.Check(f.t, writer.Close())
		sink.Expect(3) // Only now is the last line known to be whole.
		f.awaitReaders(1)
	})
}

func TestGenerationThatCameAndWent(t *testing.T) {
	f := newFixture(t, "auth.log")
	f.log("auth.log.3", 100)
	tick()
	f.log("auth.log", 0)
	sink := f.run()
	sink.Gate.Lock()
	f.log("auth.log", 1)
	sink.Expect(1)
	f.rename("auth.log", "auth.log.2")
	tick()
	f.log("auth.log", 2)
	f.rename("auth.log", "auth.log.1")
	f.log("auth.log", 3)
	sink.Gate.Unlock()
	sink.Expect(2, 3)
}

func TestWriterThatKeepsItsOffset(t *testing.T) {
	f := newFixture(t, "auth.log")
	writer, err := os.Create(f.path("auth.log"))
	rig.Check(t, err)
	defer writer.Close()
	sink := f.run()
	f.write(writer, failures(time.Now(), sinktest.Range(1, 2000)...))
	sink.Expect(sinktest.Range(1, 2000)...)
	f.copyAndTruncate("auth.log", "auth.log.1")
	f.write(writer, failures(time.Now(), 0))
	sink.Expect(0)
}

func TestSymlinkThatMoves(t *testing.T) {
	f := newFixture(t, "current")
	f.log("monday/log", 0)
	f.link("monday", "today")
	f.link("today/log", "current")
	sink := f.run()
	f.log("monday/log", 1)
	sink.Expect(1)

	f.log("tuesday/log", 2)
	f.link("tuesday", "today")
	sink.Expect(2)

	f.link(f.path("later/log"), "current")
	f.log("later/log", 3)
	sink.Expect(3)

	f.awaitReaders(1)
	f.link("monday/log", "current")
	f.log("monday/log", 4)
	sink.Expect(4)
}

func TestTwoNamesOfOneFileCountOnce(t *testing.T) {
	f := newFixture(t, "*.log", "a.*")
	f.log("a.log")
	f.link("a.log", "b.log")
	sink := f.run()
	f.log("a.log", 1)
	sink.Expect(1)
	f.log("a.log", 2)
	sink.Expect(2)
}

func TestAttemptThatSpansARotationCountsOnce(t *testing.T) {
	f := newFixture(t, "auth.log")
	sink := f.run()
	f.append("auth.log", "sshd[5]: Invalid user x from 10.0.0.1 port 5\nsshd[5]: Failed password for invalid user x from 10.0.0.1 port 5 ssh2\n")
	sink.Expect(1)
	f.rename("auth.log", "auth.log.1")
	f.append("auth.log", "sshd[5]: Connection closed by invalid user x 10.0.0.1 port 5 [preauth]\n"+failures(time.Now(), 2))
	sink.Expect(2)
}
