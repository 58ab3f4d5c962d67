package bookmark

import (
	"bytes"
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"autoban/tests/rig"
	"autoban/tests/sinktest"
	"autoban/watchers"
)

var quiet = slog.New(slog.DiscardHandler)

// A stuckSink is a judge that never gets done.
type stuckSink struct{ watchers.Sink }

func (stuckSink) Sync(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func (s stuckSink) Put(ctx context.Context, _ watchers.Event) error { return s.Sync(ctx) }

// visit opens a bookmark, moves it, and returns where it was.
func visit(path string, log *slog.Logger, moves ...string) string {
	k := Open[string](context.Background(), path, new(sinktest.Sink), log)
	defer k.Close()
	for _, position := range moves {
		k.Move(position)
	}
	return k.Position
}

func TestLastPositionIsKept(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "bookmark")
	visit(path, quiet, "first", "a long second one")
	if got := visit(path, quiet, "short"); got != "a long second one" {
		t.Errorf("got %q", got)
	}
	if got := visit(path, quiet); got != "short" {
		t.Errorf("got %q", got)
	}
}

func TestStuckJudgeHoldsTheBookmarkButNotTheStop(t *testing.T) {
	path := filepath.Join(t.TempDir(), "bookmark")
	visit(path, quiet, "judged")
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		late, cancel := Grace(ctx)
		defer cancel()
		k := Open[string](late, path, stuckSink{}, quiet)
		k.Move("not judged")
		began := time.Now()
		stop()
		r := NewReporter(late, stuckSink{}, Limits{})
		r.Live(watchers.Event{})
		k.Close()
		if took := time.Since(began); !r.Refused() || took < grace || took > grace+time.Second {
			t.Errorf("refused: %v, after %v", r.Refused(), took)
		}
	})
	if got := visit(path, quiet); got != "judged" {
		t.Errorf("got %q", got)
	}
}

// A lastSink keeps the last event.
type lastSink struct {
	watchers.Sink
	event watchers.Event
}

func (s *lastSink) Put(_ context.Context, event watchers.Event) error {
	s.event = event
	return nil
}

func TestALiveEventKeepsItsTimeOnlyWithinMaxLag(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, c := range []struct {
			maxLag, lag time.Duration
			kept        bool
		}{
			{time.Minute, -5 * time.Second, false},
			{time.Minute, 999 * time.Millisecond, false},
			{time.Minute, time.Second, true},
			{time.Minute, 60999 * time.Millisecond, true},
			{time.Minute, 61 * time.Second, false},
			{0, 5 * time.Second, false},
		} {
			var sink lastSink
			at := time.Now().Add(-c.lag)
			NewReporter(t.Context(), &sink, Limits{MaxLag: c.maxLag}).Live(watchers.Event{Time: at})
			if got := sink.event.Time; got.Equal(at) != c.kept || got.IsZero() == c.kept {
				t.Errorf("%+v: the event has the time %v", c, got)
			}
		}
	})
}

func TestUnusableBookmarkIsIgnored(t *testing.T) {
	for _, content := range []string{"", `{"version":1,"position":"cu`, `{"version":2,"position":"x"}`, `{"version":1,"position":7}`} {
		path := filepath.Join(t.TempDir(), "bookmark")
		rig.Check(t, os.WriteFile(path, []byte(content), 0o600))
		var log bytes.Buffer
		if got := visit(path, slog.New(slog.NewTextHandler(&log, nil))); got != "" || !strings.Contains(log.String(), "unreadable") {
			t.Errorf("%q gives %q, and the log says %q", content, got, &log)
		}
	}
}

func TestFailureToSaveIsSaidOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		k := Open[int](t.Context(), "/dev/null/bookmark", new(sinktest.Sink), slog.New(slog.NewTextHandler(&log, nil)))
		for position := range 3 {
			k.Move(position)
			time.Sleep(time.Second)
		}
		k.Close()
		if strings.Count(log.String(), "cannot save") != 1 {
			t.Errorf("the log says %q", &log)
		}
	})
}
