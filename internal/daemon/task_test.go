package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"autoban/internal/core/judge"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/nftstate"
	"autoban/tests/rig"
	"autoban/watchers"
)

func TestMain(m *testing.M) {
	rig.Isolate()
	os.Exit(m.Run())
}

// taskRunner returns a daemon that has only a judge, on a real table.
func taskRunner(t *testing.T) *Daemon {
	table, err := nftstate.Open(nftstate.Ruleset{Policies: []nftstate.Policy{{}}})
	rig.Check(t, err)
	rig.Check(t, table.Uninstall())
	rig.Check(t, table.Install(func() []nftstate.Element { return nil }))
	id, err := table.Identity()
	rig.Check(t, err)
	rig.Check(t, table.Stamp(id))
	steps := ladder.Policy{MaxCount: 1, WatchTime: time.Hour, JailTime: time.Hour, RepeatMult: 1, MaxJailTime: time.Hour}
	d := &Daemon{Log: slog.New(slog.DiscardHandler)}
	d.Judge = judge.New(table, spared.Configured(spared.Settings{}), judge.Settings{Policies: []*policies.Policy{{Policy: steps}}}, d.Log)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		d.Judge.Run(t.Context(), func() { t.Error("the table is missing") })
	}()
	t.Cleanup(func() {
		d.apply(nil)
		<-ended
		_ = table.Close()
	})
	return d
}

// runs counts how often a task has begun and ended.
type runs struct{ begun, ended atomic.Int32 }

func (r *runs) of(task Task) Task {
	task.Run = func(ctx context.Context, _ Wiring) error {
		r.begun.Add(1)
		<-ctx.Done()
		r.ended.Add(1)
		return nil
	}
	return task
}

func TestAReloadKeepsOnlyATaskThatWouldDoTheSame(t *testing.T) {
	type settings struct{ files []string }
	first := func() Task {
		return Task{Name: "a", Source: &Source{Name: "a"}, Wants: []judge.Outcome{judge.Jailed}, Settings: &settings{[]string{"x"}}}
	}
	for name, c := range map[string]struct {
		edit  func(*Task)
		stops int32
	}{
		"equal settings": {func(*Task) {}, 0},
		"other settings": {func(t *Task) { t.Settings = &settings{[]string{"y"}} }, 1},
		"no settings":    {func(t *Task) { t.Settings = nil }, 1},
		"another policy": {func(t *Task) { t.Source.Policy = "ssh" }, 1},
		"other outcomes": {func(t *Task) { t.Wants = []judge.Outcome{judge.Counted} }, 1},
		"another name":   {func(t *Task) { t.Name = "b" }, 1},
	} {
		t.Run(name, func(t *testing.T) {
			d, r, next := taskRunner(t), new(runs), first()
			d.apply([]Task{r.of(first())})
			c.edit(&next)
			d.apply([]Task{r.of(next)})
			rig.Equal(t, r.ended.Load(), c.stops)
			rig.Equal(t, len(d.Tasks()), 1)
			d.apply(nil)
			rig.Equal(t, r.begun.Load(), c.stops+1)
			rig.Equal(t, r.ended.Load(), c.stops+1)
			rig.Equal(t, len(d.Tasks()), 0)
		})
	}
}

func TestAReloadTriesAFailedTaskAtOnce(t *testing.T) {
	d, r := taskRunner(t), new(runs)
	task := Task{Name: "a", Settings: Unchanging{}, Run: func(context.Context, Wiring) error { return errors.New("the port is taken") }}
	d.apply([]Task{task})
	rig.Eventually(t, "it has failed", func() bool { return d.running()["a"].Health.Condition().Failing() })
	d.apply([]Task{r.of(task)})
	d.apply(nil)
	rig.Equal(t, r.begun.Load(), 1)
}

func jailNth(t *testing.T, sink *judge.Sink, n int) {
	addr := netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)})
	rig.Check(t, sink.Put(t.Context(), watchers.Event{Addr: addr, Kind: watchers.Failure}))
	rig.Check(t, sink.Sync(t.Context()))
}

func TestAReloadLosesNoVerdictAndNoFigure(t *testing.T) {
	const count = 50
	d := taskRunner(t)
	source := new(runs).of(Task{Name: "source", Source: &Source{Name: "source"}})
	lagging := new(runs).of(Task{Name: "output", Wants: []judge.Outcome{judge.Jailed}})
	for n := range count {
		d.apply([]Task{source, lagging})
		jailNth(t, d.Tasks()["source"].Sink, n)
	}
	rig.Equal(t, d.Tasks()["source"].Sink.Figures().Events[watchers.Failure], count)

	var taken atomic.Int32
	d.apply([]Task{{Name: "output", Wants: lagging.Wants, Run: func(ctx context.Context, from Wiring) error {
		from.Feed.Each(ctx, func(*judge.Verdict) { taken.Add(1) })
		return nil
	}}})
	feed := d.Tasks()["output"].Feed
	d.apply(nil)
	rig.Equal(t, taken.Load(), count)

	jailNth(t, d.Judge.Sink("late"), count)
	unread, _ := feed.Take()
	rig.Equal(t, len(unread), 0) // Nobody would empty the feed of a task that is gone.
}
