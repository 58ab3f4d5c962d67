package daemon

import (
	"fmt"
	"net/netip"
	"testing"

	"autoban/internal/base/health"
	"autoban/internal/core/judge"
	"autoban/tests/rig"
	"autoban/watchers"
)

func TestLostEventsAndVerdictsAreProblemsForSomeTime(t *testing.T) {
	d, r := taskRunner(t), new(runs)
	d.apply([]Task{
		r.of(Task{Name: "source", Source: &Source{Name: "source"}}),
		r.of(Task{Name: "output", Wants: []judge.Outcome{judge.Jailed}}),
		r.of(Task{Name: "mirror", Wants: []judge.Outcome{judge.Jailed, judge.Deleted}, Acts: true}),
	})
	events, verdicts := new(losses), new(losses)
	rig.Check(t, events.check(d.running(), lostEvents))
	rig.Check(t, verdicts.check(d.running(), lostVerdicts))

	tasks := d.Tasks()
	for addr := netip.MustParseAddr("198.18.0.0"); tasks["source"].Sink.Figures().Lost == 0 || tasks["mirror"].Feed.Lost() == 0; {
		for range 2 * judge.QueueSize {
			addr = addr.Next()
			tasks["source"].Sink.Offer(watchers.Event{Addr: addr})
		}
		rig.Check(t, d.Judge.Sync(t.Context()))
	}
	rig.Contains(t, fmt.Sprint(events.check(d.running(), lostEvents)), "source has lost")
	problem := fmt.Sprint(verdicts.check(d.running(), lostVerdicts))
	rig.Contains(t, problem, "output has lost")
	rig.Lacks(t, problem, "mirror")

	last := events.latest["source"]
	events.latest["source"] = loss{last.count, last.at.Add(-health.LossTime)}
	rig.Check(t, events.check(d.running(), lostEvents))
}
