package container

import (
	"time"

	"autoban/internal/base/engine"
)

// A position is what the bookmark holds.
type position struct {
	// Listed is when the engine was last asked for its containers. One that is new since is read from then on.
	Listed     time.Time        `json:"listed"`
	Containers map[string]marks `json:"containers"` // by id
}

// marks has one for each stream, since only the lines of one stream are in the order of their times.
type marks [2]mark

// A mark says that all lines before a time have been read, and so many that bear that very time.
type mark struct {
	Time  time.Time `json:"time"`
	Lines int       `json:"lines"`
}

// as returns the mark's time as precisely as a line tells its own.
func (m mark) as(line engine.Line) time.Time {
	if line.Time.Nanosecond() == 0 {
		return m.Time.Truncate(time.Second)
	}
	return m.Time
}

// advance never goes back with the clock, or the lines from before the step would be read again.
func (m *mark) advance(line engine.Line) {
	switch line.Time.Compare(m.as(line)) {
	case 0:
		m.Lines++
	case 1:
		*m = mark{line.Time, 1}
	}
}

// lookBack is how much of what has been read is asked for again. It covers the streams' disorder, and tells the
// filter which connections are under way.
const lookBack = time.Minute

// A replay finds the marks again in a log that is read from before them.
type replay struct {
	left   marks
	asked  time.Time // when the log was asked for
	passed [2]bool
}

func (r *replay) since() time.Time {
	latest := r.left[engine.Stdout].Time
	if other := r.left[engine.Stderr].Time; other.After(latest) {
		latest = other
	}
	if latest.After(r.asked) { // The clock was set back, and the engine would hide all lines until then.
		latest = r.asked
	}
	return latest.Add(-lookBack)
}

// repeats reports whether a line has been read before.
func (r *replay) repeats(line engine.Line) bool {
	if r.passed[line.Stream] {
		return false
	}
	m := &r.left[line.Stream]
	switch order := line.Time.Compare(m.as(line)); {
	case order == 0 && m.Lines > 0:
		m.Lines--
		return true
	case order < 0 && (line.Time.Before(r.asked) || line.Time.After(time.Now())):
		// If the clock was set back, a line that is written now is new although it is before the mark.
		return true
	}
	r.passed[line.Stream] = true
	return false
}
