// Package lines splits a stream of bytes into lines, as people and programs really save them.
// A Splitter owns only its unfinished line. The logfile and journal watchers and the scan command call it.
package lines

import "bytes"

// Max is the length of the longest line in bytes, or in code units for UTF-16, without its line end.
const Max = 64 << 10

// A Splitter is an io.Writer that calls Line for each line written to it, however the stream is cut
// into writes. It allocates nothing per line, and holds one unfinished line at most.
type Splitter struct {
	// Line gets a line without its LF or CRLF, converted from UTF-16 if the stream has such a BOM.
	// Nothing else is checked, so the line may be invalid UTF-8. It is valid only during the call.
	Line func([]byte)
	// TooLong is called once for each line over Max, which is skipped. It may be nil.
	TooLong func()

	encoding encoding
	partial  []byte // the unfinished line
	unit     []byte // the unfinished BOM or UTF-16 code unit
	skipping bool   // the unfinished line is too long
	decoded  []byte
}

// Write splits the next part of the stream. It never fails.
func (s *Splitter) Write(p []byte) (int, error) {
	n := len(p)
	if s.encoding == undecided {
		p = s.readBOM(p)
	}
	if s.encoding == plain {
		s.splitPlain(p)
	} else {
		s.splitUTF16(p)
	}
	return n, nil
}

// Flush ends the last line of a finished stream, if that has no line end.
func (s *Splitter) Flush() {
	if s.encoding == undecided {
		s.hold(s.unit)
	}
	if len(s.partial) > 0 || s.skipping {
		s.finish(nil)
	}
	s.unit = nil
}

// Reset forgets the stream so far. To begin a stream, head is nil. To enter one in the middle, it
// holds the stream's first bytes, which tell the encoding.
func (s *Splitter) Reset(head []byte) {
	*s = Splitter{Line: s.Line, TooLong: s.TooLong}
	s.encoding, _ = detect(head)
}

func (s *Splitter) splitPlain(p []byte) {
	for len(p) > 0 {
		// A writer that keeps its offset through a truncation leaves a hole before its next line.
		if p[0] == 0 && len(s.partial) == 0 {
			p = bytes.TrimLeft(p, "\x00")
		}
		end := bytes.IndexByte(p, '\n')
		if end < 0 {
			s.hold(p)
			return
		}
		s.finish(p[:end])
		p = p[end+1:]
	}
}

// hold keeps a piece of the unfinished line, unless that makes it too long.
func (s *Splitter) hold(piece []byte) {
	if s.skipping || len(s.partial)+len(piece) > (Max+len("\r\n"))*s.encoding.width() {
		s.skip()
		return
	}
	s.partial = append(s.partial, piece...)
}

func (s *Splitter) skip() {
	if !s.skipping && s.TooLong != nil {
		s.TooLong()
	}
	s.skipping, s.partial = true, s.partial[:0]
}

// finish ends the line whose last piece this is.
func (s *Splitter) finish(line []byte) {
	if len(s.partial) > 0 {
		s.hold(line)
		line = s.partial
	}
	length := len(line)
	if s.encoding.width() == 2 {
		length /= 2
		line = s.decode(line)
	}
	if last := len(line) - 1; last >= 0 && line[last] == '\r' {
		line, length = line[:last], length-1
	}
	if length > Max {
		s.skip()
	}
	if !s.skipping {
		s.Line(line)
	}
	s.skipping, s.partial = false, s.partial[:0]
}
