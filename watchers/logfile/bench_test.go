package logfile

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/tests/sinktest"
	"autoban/watchers"
)

// A bell rings at every so many events.
type bell struct {
	watchers.Sink
	every, seen int
	rung        chan time.Time
}

func (b *bell) Put(context.Context, watchers.Event) error {
	b.seen++
	if b.seen%b.every == 0 {
		b.rung <- time.Now()
	}
	return nil
}

type belled struct {
	*Watcher
	*bell
}

func (w belled) Run(ctx context.Context, sink watchers.Sink) error {
	w.Sink = sink
	return w.Watcher.Run(ctx, w.bell)
}

// measure writes the lines again and again, and returns how long it took each time until the last was queued.
func measure(b *testing.B, lines string, pause time.Duration) (took []time.Duration) {
	f := newFixture(b, "auth.log")
	writer := f.open("auth.log")
	w := belled{f.watcher(), &bell{every: strings.Count(lines, "\n"), rung: make(chan time.Time, 1)}}
	sinktest.Run(b, w)
	for b.Loop() {
		time.Sleep(pause)
		began := time.Now()
		f.write(writer, lines)
		took = append(took, (<-w.rung).Sub(began))
	}
	slices.Sort(took)
	b.ReportMetric(0, "ns/op")
	return took
}

func BenchmarkLatency(b *testing.B) {
	took := measure(b, failures(time.Now(), 1), time.Millisecond)
	b.ReportMetric(took[len(took)/2].Seconds()*1e6, "µs-median")
	b.ReportMetric(took[len(took)*99/100].Seconds()*1e6, "µs-p99")
}

func BenchmarkBurst(b *testing.B) {
	const lines = 200_000
	took := measure(b, failures(time.Now(), sinktest.Range(1, lines)...), 0)
	b.ReportMetric(lines/took[len(took)/2].Seconds(), "lines/s")
}
