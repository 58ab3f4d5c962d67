package container

import (
	"bytes"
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

// A replay knows the lines that have been read. A log is asked for from before its marks, and Docker 20.10
// may send the start of a file again after it has rotated.
type replay struct {
	read  marks
	asked time.Time // when the log was asked for
	due   [2]int    // how many lines with the mark's time are still to come again
	last  [2]engine.Line
}

func newReplay(read marks, asked time.Time) replay {
	return replay{read: read, asked: asked, due: [2]int{read[engine.Stdout].Lines, read[engine.Stderr].Lines}}
}

func (r *replay) since() time.Time {
	latest := r.read[engine.Stdout].Time
	if other := r.read[engine.Stderr].Time; other.After(latest) {
		latest = other
	}
	if latest.After(r.asked) { // The clock was set back, and the engine would hide all lines until then.
		latest = r.asked
	}
	return latest.Add(-lookBack)
}

// repeats reports whether a line has been read before.
func (r *replay) repeats(line engine.Line) bool {
	m, due, last := &r.read[line.Stream], &r.due[line.Stream], &r.last[line.Stream]
	if line.Time.Nanosecond() != 0 && line.Time.Equal(last.Time) && bytes.Equal(line.Text, last.Text) {
		return true
	}
	last.Time = line.Time
	last.Text = append(last.Text[:0], line.Text...)
	switch order := line.Time.Compare(m.as(line)); {
	case order < 0:
		*due = m.Lines
		// If the clock was set back, a line that is written now is new although it is before the mark.
		return time.Until(m.Time) <= 0 || time.Since(line.Time).Abs() > maxLag
	case order == 0 && *due > 0:
		*due--
		return true
	}
	*due = 0
	m.advance(line)
	return false
}
