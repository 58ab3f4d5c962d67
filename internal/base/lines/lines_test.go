package lines

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"

	"pgregory.net/rapid"
)

func inUTF16(order binary.AppendByteOrder) func(string) []byte {
	return func(text string) (out []byte) {
		for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
			out = order.AppendUint16(out, unit)
		}
		return out
	}
}

var encoders = map[string]func(string) []byte{
	"plain":    func(text string) []byte { return []byte(text) },
	"BOM":      func(text string) []byte { return []byte("\ufeff" + text) },
	"UTF-16LE": inUTF16(binary.LittleEndian),
	"UTF-16BE": inUTF16(binary.BigEndian),
}

func split(t *testing.T, r io.Reader) (got []string, tooLong int) {
	t.Helper()
	s := Splitter{Line: func(line []byte) { got = append(got, string(line)) }, TooLong: func() { tooLong++ }}
	if _, err := io.Copy(&s, r); err != nil {
		t.Fatal(err)
	}
	s.Flush()
	return got, tooLong
}

func TestLineEnds(t *testing.T) {
	for input, want := range map[string][]string{
		"":                   nil,
		"\n":                 {""},
		"a\r\nb\nc":          {"a", "b", "c"},
		"a\rb\n\r\n":         {"a\rb", ""},
		"\xef\n\xff\n":       {"\xef", "\xff"},
		"\xef\xbb":           {"\xef\xbb"},
		"\x00\x00a\x00b\n":   {"a\x00b"},
		"a\n\x00\x00b\n\x00": {"a", "b"},
	} {
		for _, r := range []io.Reader{strings.NewReader(input), iotest.OneByteReader(strings.NewReader(input))} {
			if got, _ := split(t, r); !slices.Equal(got, want) {
				t.Errorf("%q gives %q, want %q", input, got, want)
			}
		}
	}
}

func TestLimit(t *testing.T) {
	longest := strings.Repeat("x", Max)
	text := longest + "\r\n" + longest + "y\na\n" + strings.Repeat(longest, 5) + "\nb\n" + longest + "yyy"
	for name, encode := range encoders {
		for _, r := range []io.Reader{bytes.NewReader(encode(text)), iotest.OneByteReader(bytes.NewReader(encode(text)))} {
			if got, tooLong := split(t, r); !slices.Equal(got, []string{longest, "a", "b"}) || tooLong != 3 {
				t.Errorf("%s: %d lines and %d too long, want 3 and 3", name, len(got), tooLong)
			}
		}
	}
}

// However a stream is cut, and at whichever line it is entered anew, the lines are the same.
func TestCutsAndResumption(t *testing.T) {
	// U+0A41 and U+4E0A hold a line feed's byte in UTF-16.
	letters := rapid.SampledFrom([]rune("ab é\u0a41\u4e0a\u0100😀"))
	for name, encode := range encoders {
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
			want := rapid.SliceOf(rapid.StringOf(letters)).Draw(t, "lines")
			var text string
			var lineEnds []int
			for _, line := range want {
				text += line + rapid.SampledFrom([]string{"\n", "\r\n"}).Draw(t, "end")
				lineEnds = append(lineEnds, len(encode(text)))
			}
			stream := encode(text)
			var got []string
			s := Splitter{Line: func(line []byte) { got = append(got, string(line)) }}
			for at := 0; at < len(stream); {
				end := min(len(stream), at+rapid.IntRange(1, 9).Draw(t, "size"))
				_, _ = s.Write(stream[at:end])
				at = end
				if slices.Contains(lineEnds, at) && rapid.Bool().Draw(t, "resume") {
					s.Reset(stream[:at])
				}
			}
			if !slices.Equal(got, want) {
				t.Fatalf("got %q, want %q", got, want)
			}
		}))
	}
}

func TestNoAllocations(t *testing.T) {
	for name, chunk := range map[string][]byte{
		"lines":            []byte("end\nwhole\r\nbegin"),
		"one endless line": bytes.Repeat([]byte("x"), 50_000),
	} {
		s := Splitter{Line: func([]byte) {}}
		if n := testing.AllocsPerRun(100, func() { _, _ = s.Write(chunk) }); n > 0 || cap(s.partial) > 2*Max {
			t.Errorf("%s: %v allocations a write, %d bytes held", name, n, cap(s.partial))
		}
	}
}

func FuzzCuts(f *testing.F) {
	f.Add([]byte("a\r\n\x00b"), uint(2))
	f.Add([]byte("\xff\xfe\x00\xd8\n\x00a"), uint(5))
	f.Fuzz(func(t *testing.T, stream []byte, cut uint) {
		cut %= uint(len(stream)) + 1
		want, _ := split(t, bytes.NewReader(stream))
		got, _ := split(t, io.MultiReader(bytes.NewReader(stream[:cut]), bytes.NewReader(stream[cut:])))
		if !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}

func BenchmarkWrite(b *testing.B) {
	chunk := bytes.Repeat([]byte(strings.Repeat("x", 109)+"\n"), 600)
	s := Splitter{Line: func([]byte) {}}
	b.SetBytes(int64(len(chunk)))
	for b.Loop() {
		_, _ = s.Write(chunk)
	}
}
