package container

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"autoban/internal/base/engine"
)

// unread plays the engine's part, and returns the lines that a reader takes for new.
func unread(log []engine.Line, m *marks) (fresh []engine.Line) {
	place := newReplay(*m, time.Now())
	since := place.since()
	for _, line := range log {
		if !line.Time.Before(since.Truncate(time.Second)) && !place.repeats(line) {
			m[line.Stream].advance(line)
			fresh = append(fresh, line)
		}
	}
	return fresh
}

// The streams' times interleave, and Podman 4 gives many lines the same second.
func TestEachLineIsReadOnceWhereverReadingStops(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, precision := range []time.Duration{time.Nanosecond, time.Second} {
		start := time.Now().Add(-time.Hour)
		clocks, m := [2]time.Time{start, start}, marks{{Time: start}, {Time: start}}
		var log []engine.Line
		for range 300 {
			known := len(log)
			for range random.IntN(5) {
				stream := engine.Stream(random.IntN(2))
				clocks[stream] = clocks[stream].Add(time.Duration(random.IntN(3)) * 200 * time.Millisecond)
				log = append(log, engine.Line{Stream: stream, Time: clocks[stream].Truncate(precision), Text: fmt.Append(nil, len(log))})
			}
			if got, want := len(unread(log, &m)), len(log)-known; got != want {
				t.Fatalf("to the %v, after %d lines: %d are new, want %d", precision, known, got, want)
			}
		}
	}
}

func TestWhatDockerSendsAgainAfterARotationIsKnown(t *testing.T) {
	start := time.Now().Add(-time.Second).Truncate(time.Second).Add(time.Millisecond)
	place := newReplay(marks{{Time: start}}, start)
	var fresh []int
	for _, n := range []int{1, 2, 2, 3, 4, 2, 3, 4, 5} {
		if !place.repeats(engine.Line{Time: start.Add(time.Duration(n)), Text: []byte("the same")}) {
			fresh = append(fresh, n)
		}
	}
	if !slices.Equal(fresh, []int{1, 2, 3, 4, 5}) {
		t.Errorf("%v are new", fresh)
	}
}

func TestAClockThatWasSetBackHidesNothingNew(t *testing.T) {
	ahead := time.Now().Add(time.Hour)
	place := newReplay(marks{{ahead, 1}}, time.Now())
	since := place.since()
	var repeats []bool
	for _, at := range []time.Time{ahead.Add(-time.Second), ahead, time.Now()} {
		repeats = append(repeats, place.repeats(engine.Line{Time: at}))
	}
	if since.After(time.Now()) || !slices.Equal(repeats, []bool{true, true, false}) {
		t.Errorf("it asks for what is since %v, and takes %v for repeats", since, repeats)
	}
}

func TestRelease3sBookmarkIsRead(t *testing.T) {
	text, err := os.ReadFile("testdata/release3.bookmark")
	if err != nil {
		t.Fatal(err)
	}
	var record struct{ Position position }
	err = json.Unmarshal(text, &record)
	m := record.Position.Containers["9c739bf50a0d"]
	if err != nil || record.Position.Listed.Second() != 5 || m[engine.Stdout].Lines != 2 || m[engine.Stderr].Time.Second() != 1 {
		t.Errorf("got %+v, %v", record, err)
	}
}
