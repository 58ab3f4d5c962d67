package textfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Stream returns the text that Read would, a little at a time and unzipped if r is gzip.
// It fails once the bytes of r, or the unzipped ones, pass the limit.
func Stream(r io.Reader, limit int) (io.Reader, error) {
	in := bufio.NewReader(&limited{r: r, limit: limit})
	start, err := peek(in)
	if err != nil {
		return nil, err
	} else if !bytes.HasPrefix(start, []byte("\x1f\x8b")) {
		return decoded(in)
	}
	unzipped, err := gzip.NewReader(in)
	if err != nil {
		return nil, err
	}
	return decoded(bufio.NewReader(&limited{r: unzipped, limit: limit}))
}

func peek(in *bufio.Reader) ([]byte, error) {
	start, err := in.Peek(4)
	if err == io.EOF {
		return start, nil
	}
	return start, err
}

func decoded(in *bufio.Reader) (io.Reader, error) {
	start, err := peek(in)
	if order, ok := utf16Order(start); ok {
		return &newlines{r: transform.NewReader(in, unicode.UTF16(order, unicode.UseBOM).NewDecoder())}, nil
	} else if bytes.HasPrefix(start, []byte("\uFEFF")) {
		_, _ = in.Discard(len("\uFEFF"))
	}
	return &newlines{r: in}, err
}

// limited differs from io.LimitedReader in that the limit is an error, not the end.
type limited struct {
	r           io.Reader
	read, limit int
}

func (l *limited) Read(b []byte) (int, error) {
	n, err := l.r.Read(b)
	l.read += n
	if l.read > l.limit {
		return 0, fmt.Errorf("the file is larger than %d MiB", l.limit>>20)
	}
	return n, err
}

// newlines turns CR LF and CR into LF.
type newlines struct {
	r       io.Reader
	afterCR bool
}

func (l *newlines) Read(b []byte) (int, error) {
	n, err := l.r.Read(b)
	if !l.afterCR && bytes.IndexByte(b[:n], '\r') < 0 {
		return n, err
	}
	kept := b[:0]
	for _, c := range b[:n] {
		if c == '\r' {
			kept = append(kept, '\n')
		} else if c != '\n' || !l.afterCR {
			kept = append(kept, c)
		}
		l.afterCR = c == '\r'
	}
	return len(kept), err
}
