package logfile

import (
	"bytes"
	"errors"
	"hash/crc32"
	"os"
	"time"

	"autoban/internal/base/lines"
	"autoban/watchers/filter"
	"autoban/watchers/internal/bookmark"
)

const (
	chunkSize = 64 << 10

	// lookBack covers the longest unfinished line, even in UTF-16.
	lookBack = 2*lines.Max + 8
)

var errTruncated = errors.New("truncated")

// A file is an open log and the place reached in it.
type file struct {
	mark
	handle   *os.File
	id       identity
	splitter lines.Splitter
	filter   *filter.Filter // shared with the file's predecessors, since a connection can span a rotation
	reporter *bookmark.Reporter

	backlogEnd   int64     // lines up to here were written before the file was opened,
	backlogSince time.Time // and no earlier than this
	backlogUntil time.Time // nor later than this

	arrival arrival

	doubtEnd   int64     // lines up to here may have been read before,
	doubtUntil time.Time // unless they bear a later time than this
	firstLine  []byte    // tells a file that has lost its end from one that has begun anew

	stale   bool      // there may be more to read
	active  time.Time // when it last grew or was retired
	retired bool      // no pattern leads to it any more
	muted   bool      // lines are being replayed, and make no events
	fault   error     // of the last read
}

func (f *file) line(line []byte) {
	if f.reporter.Refused() {
		return
	}
	event, ok := f.filter.Line(line)
	if ok && f.reporter.WantsEvidence() {
		event.Evidence = line
	}
	switch {
	case !ok && !f.muted && f.filter.Skipped() != "":
		f.reporter.Skipped(f.filter.Skipped())
	case !ok || f.muted:
	case f.Offset < f.doubtEnd && (!event.Time.After(f.doubtUntil) || event.Time.After(time.Now())):
	case f.Offset < f.backlogEnd:
		f.reporter.Backlog(event, f.backlogSince)
	case f.arrivedOld(event):
		f.reporter.Backlog(event, time.Time{})
	default:
		f.reporter.Live(event)
	}
}

func (f *file) tooLong() {
	if !f.muted {
		f.reporter.Skipped("too_long")
	}
}

// seek takes up the file at an offset. It replays what comes just before in silence, so that the splitter
// has the start of an unfinished line, and the filter knows the connections that are under way.
func (f *file) seek(offset int64) {
	start := enter(&f.splitter, f.handle, offset-lookBack)
	before := make([]byte, offset-start)
	n, _ := f.handle.ReadAt(before, start) // After a failure the sum is wrong, and read deals with that.
	f.muted = true
	_, _ = f.splitter.Write(before[:n])
	f.muted = false
	f.Offset, f.Sum, f.stale = offset, sumOfTail(before), true
}

// enter prepares a splitter for a file's content from about an offset, and returns from where exactly.
func enter(splitter *lines.Splitter, handle *os.File, offset int64) int64 {
	offset = max(0, offset) &^ 3 // Neither inside a BOM, nor inside a UTF-16 code unit.
	head := make([]byte, min(offset, 4))
	n, _ := handle.ReadAt(head, 0)
	splitter.Reset(head[:n])
	return offset
}

// takeOver makes the file go on where the original that it is a copy of left off. Unlike seek, it
// replays nothing: the filter has seen those lines.
func (f *file) takeOver(original *file) {
	f.splitter = original.splitter
	f.splitter.Line, f.splitter.TooLong = f.line, f.tooLong
	f.backlogEnd, f.backlogSince = original.backlogEnd, original.backlogSince
	f.arrival = original.arrival
	f.doubtEnd, f.doubtUntil = original.doubtEnd, original.doubtUntil
	f.Offset, f.Sum, f.Copy, f.stale = original.Offset, original.Sum, true, true
}

// read takes the next chunk. The same system call fetches the end of what was read before: if that has
// changed, the file was truncated, even if it has grown past the old offset since.
func (f *file) read(buffer []byte) (int, error) {
	overlap, size := int(min(f.Offset, tailSize)), int64(chunkSize)
	f.measureArrival()
	for _, end := range [...]int64{f.backlogEnd, f.doubtEnd, f.arrival.end} {
		if f.Offset < end {
			size = min(size, end-f.Offset)
		}
	}
	buffer = buffer[:overlap+int(size)]
	n, err := readOnce(f.handle, buffer, f.Offset-int64(overlap))
	f.stale = n == len(buffer)
	if err != nil {
		return 0, err
	}
	if n < overlap || sumOfTail(buffer[:overlap]) != f.Sum {
		return 0, errTruncated
	}
	if f.firstLine == nil && n > 0 {
		f.firstLine = f.readFirstLine()
	}
	if n > overlap {
		_, _ = f.splitter.Write(buffer[overlap:n])
		f.Offset += int64(n - overlap)
		f.Sum = sumOfTail(buffer[:n])
		f.active = time.Now()
	}
	return n - overlap, nil
}

// readFirstLine returns up to tailSize bytes of the first line, or nil while that is unfinished.
func (f *file) readFirstLine() []byte {
	head := make([]byte, tailSize)
	n, _ := f.handle.ReadAt(head, 0)
	if end := bytes.IndexByte(head[:n], '\n'); end >= 0 {
		return head[:end+1]
	} else if n == tailSize {
		return head
	}
	return nil
}

// inBacklog reports whether lines from before the start are still to be read.
func (f *file) inBacklog() bool { return f.stale && f.Offset < f.backlogEnd }

func sumOfTail(data []byte) uint32 {
	return crc32.ChecksumIEEE(data[max(0, len(data)-tailSize):])
}

func (f *file) modified() time.Time {
	info, err := f.handle.Stat()
	if err != nil {
		return f.active
	}
	return info.ModTime()
}

// isFinished reports whether a retired file has been read to its end, and will not grow any more.
func (f *file) isFinished(linger time.Duration) bool {
	quiet := time.Since(f.active)
	if !f.retired || quiet < linger {
		return false
	}
	if info, err := f.handle.Stat(); err == nil && info.Size() > f.Offset && f.fault == nil {
		return false
	}
	// An open file keeps its disk space, so even a writer that may never reopen is not awaited for ever.
	switch writing, err := hasWriter(f.handle); {
	case err != nil:
		return quiet > 10*time.Minute
	case writing:
		return quiet > 24*time.Hour
	}
	return true
}
