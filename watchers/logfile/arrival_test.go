package logfile

import (
	"os"
	"testing"
	"time"

	"autoban/tests/rig"
	"autoban/tests/sinktest"
)

func TestACopiedLogGoesByItsOwnTimes(t *testing.T) {
	f := newFixture(t, "*.log")
	f.WholeBacklog = true
	f.log("a.log", 1)
	w := f.watcher()
	w.copyTime = time.Hour
	sink := sinktest.Run(t, w)
	old, recent := time.Now().AddDate(0, -2, 0), time.Now().Add(-10*time.Minute)
	f.append("b.log", failures(old, 2)+failures(time.Now().Add(-3*time.Hour), 3)+failures(recent, 4))
	if event := sink.Expect(4)[0]; !event.Time.Equal(recent) {
		t.Errorf("the event has the time %v, want %v", event.Time, recent)
	}
	f.append("b.log", failures(old, 5)+failures(time.Now(), 6)) // The copy goes on.
	sink.Expect(6)
	rig.Check(t, os.WriteFile(f.path("a.log"), []byte(failures(old, 7)+failures(time.Now(), 8)), 0o644))
	sink.Expect(8)
}

func TestARotatedLogInAnotherZoneLosesNothing(t *testing.T) {
	f := newFixture(t, "auth.log")
	f.log("auth.log", 1)
	sink := f.run()
	f.append("next", failures(time.Now().Add(-5*time.Hour-7*time.Minute), 2)+failures(time.Now().Add(-5*time.Hour-30*time.Minute), 3))
	f.rename("next", "auth.log")
	if event := sink.Expect(3)[0]; !event.Time.IsZero() {
		t.Errorf("a live event has the time %v", event.Time)
	}
}
