package engine

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"autoban/internal/base/lines"
)

const stamp = "2026-12-21T12:00:00.123456789Z "

func frame(stream byte, text string) string {
	return string(binary.BigEndian.AppendUint32([]byte{stream, 0, 0, 0}, uint32(len(text)))) + text
}

func read(body string, tty bool) (got []string, err error) {
	err = Log{io.NopCloser(strings.NewReader(body)), tty}.Read(func(line Line) {
		text := string(line.Text)
		if line.TooLong {
			text = "too long"
		}
		got = append(got, fmt.Sprint(line.Stream, " ", text))
	})
	return got, err
}

func TestFrames(t *testing.T) {
	piece := strings.Repeat("x", dockerPiece)
	for name, c := range map[string]struct {
		body  string
		want  []string
		fault string
	}{
		"pieces":            {frame(1, stamp+"a") + frame(2, stamp+"b\r\n") + frame(1, stamp+"c\n"), []string{"1 b", "0 ac"}, ""},
		"the local driver":  {frame(1, stamp+piece) + frame(1, stamp+"a") + frame(1, stamp+"b\n"), []string{"0 " + piece + "a", "0 b"}, ""},
		"too long":          {strings.Repeat(frame(1, stamp+piece), 5) + frame(1, stamp+"a\n") + frame(1, stamp+"b\n"), []string{"0 too long", "0 b"}, ""},
		"unfinished":        {frame(1, stamp+"a"), nil, ""},
		"cut off":           {frame(1, stamp+"a\n") + frame(1, stamp+"b\nc")[:41], []string{"0 a"}, "unexpected EOF"},
		"the engine's word": {frame(3, "Error grabbing logs\n"), nil, `says "Error grabbing logs"`},
		"no time":           {frame(1, "a b\n"), nil, "garbled"},
		"no frame":          {stamp + "a\n", nil, "garbled"},
	} {
		got, err := read(c.body, false)
		if !slices.Equal(got, c.want) || (err == nil) != (c.fault == "") || err != nil && !strings.Contains(err.Error(), c.fault) {
			t.Errorf("%s: got %.40q, %v", name, got, err)
		}
	}
}

// FuzzLog reads any bytes at all, and then a line of them in pieces of any size, which must come out as it went in.
func FuzzLog(f *testing.F) {
	f.Add([]byte(frame(1, stamp+"a\n")+frame(2, stamp+"b")+frame(3, "c")), uint8(3))
	f.Add([]byte(stamp+"a\r\n"+stamp+"b"), uint8(40))
	f.Fuzz(func(t *testing.T, body []byte, size uint8) {
		for _, tty := range []bool{false, true} {
			_, _ = read(string(body), tty)
		}
		text := bytes.TrimRight(bytes.ReplaceAll(body, []byte("\n"), nil), "\r")
		if len(text) > lines.Max {
			return
		}
		var frames strings.Builder
		for piece := range slices.Chunk(append(slices.Clone(text), '\n'), 1+int(size)) {
			frames.WriteString(frame(2, stamp+string(piece)))
		}
		if got, err := read(frames.String(), false); err != nil || !slices.Equal(got, []string{"1 " + string(text)}) {
			t.Fatalf("%q is %q (%v)", text, got, err)
		}
	})
}
