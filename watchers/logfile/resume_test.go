package logfile

import (
	"bytes"
	"math"
	"os"
	"testing"
	"time"

	"autoban/tests/rig"
	"autoban/tests/sinktest"
)

func TestRestartCountsRecentLinesOnce(t *testing.T) {
	f := newFixture(t, "*.log")
	f.log("a.log", 0)
	sink := f.run()
	f.log("a.log", 1)
	sink.Expect(1)
	sink.Stop()

	recent := time.Now().Add(-f.MaxAge / 2)
	f.append("a.log", failures(time.Now().Add(-2*f.MaxAge), 2)+failures(recent, 3)+sinktest.Failure(4)+"\n")
	f.log("b.log", 5)
	sink = f.run()
	if got := sink.Expect(3, 4, 5)[0].Time; got.Sub(recent).Abs() > time.Second {
		t.Errorf("the event's time is %v, and the line's %v", got, recent)
	}
	sink.Stop()

	f.log("a.log", 6)
	f.run().Expect(6)
}

func TestReloadTakesLinesAsLive(t *testing.T) {
	f := newFixture(t, "auth.log")
	f.UpSince = time.Now()
	f.log("auth.log")
	f.run().Stop()
	f.append("auth.log", failures(time.Now().Add(-2*f.MaxAge), 1))
	f.run().Expect(1)
}

func TestNewPatternStartsAtTheEnd(t *testing.T) {
	f := newFixture(t, "a.log")
	f.log("a.log")
	f.run().Stop()
	f.log("b.log", 1)
	f.Patterns = append(f.Patterns, f.path("b.log"))
	sink := f.run()
	f.log("b.log", 2)
	sink.Expect(2)
}

func TestLosingTheBookmarkIsHarmless(t *testing.T) {
	f := newFixture(t, "auth.log")
	f.log("auth.log")
	f.run().Stop()
	f.log("auth.log", 1)
	rig.Check(t, os.Remove(f.Bookmark))
	sink := f.run()
	f.log("auth.log", 2)
	sink.Expect(2)
}

func TestEmptyLogCopiedWhileDown(t *testing.T) {
	f := newFixture(t, "auth.log")
	f.log("auth.log.2", 0)
	f.log("auth.log")
	f.run().Stop()
	tick()
	f.log("auth.log", 1)
	f.copyAndTruncate("auth.log", "auth.log.1")
	f.log("auth.log", 2)
	f.run().Expect(1, 2)
}

func TestBookmarkOfTheFirstRelease(t *testing.T) {
	f := newFixture(t, "auth.log")
	saved, err := os.ReadFile("testdata/v1.bookmark")
	rig.Check(t, err)
	rig.Check(t, os.WriteFile(f.Bookmark, bytes.ReplaceAll(saved, []byte("/var/log"), []byte(f.dir)), 0o600))
	f.append("auth.log", sinktest.Failure(1)+"\n"+failures(time.Now(), 2))
	f.MaxAge = math.MaxInt64 // The first line has no time, and would count if it were read again.
	f.run().Expect(2)
}
