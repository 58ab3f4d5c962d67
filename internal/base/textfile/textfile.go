// Package textfile reads files the way editors save them.
// It keeps no state. The readers of the configuration, the state file, address lists and asban's files call it.
package textfile

import (
	"bufio"
	"io"
	"strings"

	"golang.org/x/text/encoding/unicode"
)

// MaxSize keeps a wrong file name, such as /dev/zero, from filling the memory.
const MaxSize = 256 << 20

// Read returns all of r with no byte-order mark, UTF-16 turned into UTF-8, and lines that end in LF.
// Other bytes stay as they are, so that a secret in any encoding keeps its value.
func Read(r io.Reader) (string, error) {
	var content strings.Builder
	if sized, ok := r.(interface{ Len() int }); ok {
		content.Grow(min(sized.Len(), MaxSize))
	}
	text, err := decoded(bufio.NewReader(&limited{r: r, limit: MaxSize}))
	if err != nil {
		return "", err
	}
	if _, err := io.Copy(&content, text); err != nil {
		return "", err
	}
	return content.String(), nil
}

// utf16Order goes by the mark, or else by the zero halves of two ASCII characters.
func utf16Order(b []byte) (unicode.Endianness, bool) {
	switch {
	case len(b) < 4:
	case b[0] == 0xff && b[1] == 0xfe, b[0] != 0 && b[1] == 0 && b[2] != 0 && b[3] == 0:
		return unicode.LittleEndian, true
	case b[0] == 0xfe && b[1] == 0xff, b[0] == 0 && b[1] != 0 && b[2] == 0 && b[3] != 0:
		return unicode.BigEndian, true
	}
	return unicode.BigEndian, false
}
