package judge

import (
	"testing"
	"testing/synctest"
	"time"

	"autoban/watchers"
)

func TestOnlyALiveFloodPausesTheEvidence(t *testing.T) {
	for _, c := range []struct {
		name   string
		logged time.Time
		gap    time.Duration
		pauses bool
	}{
		{name: "a flood", pauses: true},
		{name: "a backlog", logged: time.Now()},
		{name: "1,000 lines a second", gap: time.Millisecond},
	} {
		synctest.Test(t, func(t *testing.T) {
			var r ring
			event := &watchers.Event{Time: c.logged, Evidence: make([]byte, watchers.MaxEvidence)}
			for range 2 * ringSize / watchers.MaxEvidence {
				r.add(new(chain), 0, event, time.Now())
				time.Sleep(c.gap)
			}
			if r.flooded.Load() != c.pauses {
				t.Errorf("after %s, paused is %t", c.name, !c.pauses)
			}
			time.Sleep(2 * floodTime)
			if r.flooded.Load() {
				t.Errorf("the pause after %s does not end", c.name)
			}
		})
	}
}
