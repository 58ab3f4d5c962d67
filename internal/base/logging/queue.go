package logging

import (
	"bytes"
	"io"
	"sync/atomic"
	"time"
)

const (
	queueLines = 8192
	writeSize  = 16 << 10 // Lines that wait are written together.
	// stallTime is how long a line waits for room. After that the reader counts as stalled, and lines are dropped.
	stallTime = 100 * time.Millisecond
)

// A queue writes lines in the background, so that a reader that has stopped holds up nobody.
type queue struct {
	lines   chan []byte
	pending atomic.Int64  // queued or being written
	dropped atomic.Uint64 // since the reader stalled
}

// newQueue calls resumed when the reader has caught up after lines were dropped.
func newQueue(w io.Writer, resumed func(dropped uint64)) *queue {
	q := &queue{lines: make(chan []byte, queueLines)}
	go func() {
		var text []byte
		for line := range q.lines {
			text = append(text[:0], line...)
			taken := int64(1)
			for ; len(q.lines) > 0 && len(text) < writeSize; taken++ {
				text = append(text, <-q.lines...)
			}
			_, _ = w.Write(text) // There is nowhere to report a failure.
			if len(q.lines) == 0 && q.dropped.Load() > 0 {
				go resumed(q.dropped.Swap(0))
			}
			q.pending.Add(-taken)
		}
	}()
	return q
}

func (q *queue) Write(line []byte) (int, error) {
	line = bytes.Clone(line)
	q.pending.Add(1)
	select {
	case q.lines <- line:
		return len(line), nil
	default:
	}
	if q.dropped.Load() == 0 {
		select {
		case q.lines <- line:
			return len(line), nil
		case <-time.After(stallTime):
		}
	}
	q.pending.Add(-1)
	q.dropped.Add(1)
	return len(line), nil
}

// flush waits until all lines are written, but for no longer than two seconds.
func (q *queue) flush() {
	for deadline := time.Now().Add(2 * time.Second); q.pending.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
}
