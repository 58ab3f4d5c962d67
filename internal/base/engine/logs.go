package engine

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strconv"
	"time"

	"autoban/internal/base/lines"
)

// A Stream is one of a container's two outputs. One with a terminal has only Stdout.
type Stream int

// The streams.
const (
	Stdout Stream = iota
	Stderr
)

// A Line is valid only during the call that it is handed to.
type Line struct {
	Stream  Stream
	Time    time.Time // when the engine got it; Podman 4 tells only the second
	Text    []byte
	TooLong bool // it is over lines.Max, and has no Text
}

// A Query selects lines of a container's log.
type Query struct {
	ID     string
	TTY    bool      // as Inspect has it
	Since  time.Time // rounded down to a second
	Tail   int       // only so many of the last; 0 for all
	Follow bool      // go on until the container stops
}

// A Log is an answer that is still to be read.
type Log struct {
	body io.ReadCloser
	tty  bool
}

// Logs asks for a log, which the caller must Read.
func (c *Client) Logs(ctx context.Context, q Query) (Log, error) {
	values := url.Values{"stdout": {"1"}, "stderr": {"1"}, "timestamps": {"1"}, "follow": {strconv.FormatBool(q.Follow)}}
	if !q.Since.IsZero() {
		values.Set("since", strconv.FormatInt(q.Since.Unix(), 10))
	}
	if q.Tail > 0 {
		values.Set("tail", strconv.Itoa(q.Tail))
	}
	body, err := c.get(ctx, "/containers/"+url.PathEscape(q.ID)+"/logs?"+values.Encode())
	return Log{body, q.TTY}, ofContainer(err)
}

// Read hands each whole line to take, until the log ends.
func (l Log) Read(take func(Line)) error {
	defer l.body.Close()
	if l.tty {
		return readTerminal(l.body, take)
	}
	return readFrames(bufio.NewReaderSize(l.body, 32<<10), take)
}

// readTerminal reads "TIME TEXT" and a line end, over and over.
func readTerminal(r io.Reader, take func(Line)) error {
	var last time.Time
	_, err := io.Copy(&lines.Splitter{
		Line: func(line []byte) {
			if at, text, ok := cutTime(line); ok {
				last = at
				take(Line{Time: at, Text: text})
			}
		},
		TooLong: func() { take(Line{Time: last, TooLong: true}) },
	}, r)
	return err
}

const (
	faultStream = 3 // after stdin, stdout and stderr
	maxFrame    = 1 << 20
	dockerPiece = 16 << 10 // the size at which Docker cuts a line
)

var errGarbled = errors.New("the engine's log is garbled")

// readFrames reads a header with the stream and the size, and then "TIME PIECE", over and over.
func readFrames(r io.Reader, take func(Line)) error {
	var header [8]byte
	var frame []byte
	var unfinished [2]joiner
	for {
		_, err := io.ReadFull(r, header[:])
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
		size := binary.BigEndian.Uint32(header[4:])
		if header[0] == 0 || header[0] > faultStream || size > maxFrame {
			return errGarbled
		}
		frame = append(frame[:0], make([]byte, size)...)
		if _, err := io.ReadFull(r, frame); err != nil {
			return err
		}
		if header[0] == faultStream {
			return fmt.Errorf("the engine says %.200q", bytes.TrimSpace(frame))
		}
		at, piece, ok := cutTime(frame)
		if !ok {
			return errGarbled
		}
		stream := Stream(header[0] - 1)
		if line, whole := unfinished[stream].add(piece); whole {
			line.Stream, line.Time = stream, at
			take(line)
		}
	}
}

func cutTime(b []byte) (at time.Time, rest []byte, ok bool) {
	stamp, rest, _ := bytes.Cut(b, []byte(" "))
	err := at.UnmarshalText(stamp)
	return at, rest, err == nil
}

// A joiner puts the pieces of a line together. No piece may pass for a line, since a client could choose how it begins.
type joiner struct {
	text    []byte
	tooLong bool
	wasFull bool // the last piece had Docker's full size
}

func (j *joiner) add(piece []byte) (line Line, whole bool) {
	piece, whole = bytes.CutSuffix(piece, []byte("\n"))
	// Docker 20.10's local driver leaves out the end of a line that it has cut.
	whole = whole || j.wasFull && len(piece) < dockerPiece
	j.wasFull = len(piece) == dockerPiece
	j.tooLong = j.tooLong || len(j.text)+len(piece) > lines.Max
	if !j.tooLong {
		j.text = append(j.text, piece...)
	}
	if !whole {
		return Line{}, false
	}
	line.TooLong = j.tooLong
	if !j.tooLong {
		line.Text = bytes.TrimSuffix(j.text, []byte("\r"))
	}
	*j = joiner{text: j.text[:0]}
	return line, true
}
