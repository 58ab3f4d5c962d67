package addrlist

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"sync"

	"autoban/internal/base/textfile"
)

// A Reader reads a list in any of the formats of docs/lists.md, which it tells by the content. It holds one line at a time.
type Reader struct {
	Pick    string // the part of a JSON list to take
	MaxSize int    // in bytes, before and after unzipping; textfile.MaxSize if unset
	MaxLine int    // the longest line, or string of JSON; MaxSize if unset
	Bounded bool   // refuse more than MaxNets networks, where a bad entry counts as one
	Whole   bool   // refuse a list that states more entries than it has
}

// MaxNets is the most networks that a command takes from one file.
const MaxNets = 2_000_000

// ErrTooMany is the error for a list that has more.
var ErrTooMany = fmt.Errorf("the list makes more than %d networks: split it, or load it as a feed", MaxNets)

// ForCommands returns a reader for a caller that keeps every entry. Its lines may be longer than a feed's, since
// people paste whole lists into one.
func ForCommands() Reader { return Reader{MaxLine: 4 << 20, Bounded: true} }

// An Entry is one entry of a list, or what should have been one.
type Entry struct {
	Number int // of its line, or among the entries of a JSON list
	InJSON bool
	Nets   []netip.Prefix
	Err    error // why there are no Nets
	Title  bool  // it has an Err, but is the first line and reads as a title
	Prose  bool  // it is text that names no column, as an error message would be
	Record bool  // it stands among other fields, in a row or a JSON object
}

// Place names the entry for a message.
func (e Entry) Place() string {
	if e.InJSON {
		return fmt.Sprint("entry ", e.Number)
	}
	return fmt.Sprint("line ", e.Number)
}

var errCutShort = errors.New("the list is cut short")

func size(bytes int) string {
	if bytes < 1<<20 {
		return fmt.Sprint(bytes>>10, " KiB")
	}
	return fmt.Sprint(bytes>>20, " MiB")
}

// Read returns all the networks of a list. It fails at the first bad entry.
func Read(r io.Reader) ([]netip.Prefix, error) {
	var title error
	var blocks [][]netip.Prefix // One growing slice would leave several times its size as garbage.
	var nets []netip.Prefix
	err := ForCommands().Each(r, func(e Entry) error {
		switch {
		case e.Title:
			title = fmt.Errorf("%s: %w", e.Place(), e.Err)
		case e.Err != nil:
			return fmt.Errorf("%s: %w", e.Place(), e.Err)
		}
		if len(nets) >= 4096 {
			blocks = append(blocks, nets)
			nets = make([]netip.Prefix, 0, 4096+256)
		}
		nets = append(nets, e.Nets...)
		return nil
	})
	if err != nil {
		return nil, err
	}
	nets = slices.Concat(append(blocks, nets)...)
	if len(nets) == 0 {
		return nil, title
	}
	return nets, nil
}

// starts matches the beginning of JSON, of a web page, or of a packed file. [2001:db8::1] is an address.
var starts = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^\s*(?:(\{\s*(?:["}]|$)|\[\s*(?:["{\[\]]|$))|((?i)<(?:!doctype|html|head|body|\?xml))|(PK\x03\x04|BZh\d1AY|.7zXZ\x00))`)
})

// Each visits the entries in order, and stops at visit's first error. Its own errors quote nothing of the list.
func (o Reader) Each(r io.Reader, visit func(Entry) error) error {
	o.MaxSize = cmp.Or(o.MaxSize, textfile.MaxSize)
	o.MaxLine = cmp.Or(o.MaxLine, o.MaxSize)
	nets := 0
	err := o.each(r, func(e Entry) error {
		nets += max(len(e.Nets), 1)
		switch {
		case o.Bounded && errors.Is(e.Err, ErrTooManyRanges): // Skipping many such lines would take minutes.
			return fmt.Errorf("%s: %w", e.Place(), e.Err)
		case o.Bounded && nets > MaxNets:
			return ErrTooMany
		}
		return visit(e)
	})
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errCutShort
	}
	return err
}

func (o Reader) each(r io.Reader, visit func(Entry) error) error {
	text, err := textfile.Stream(r, o.MaxSize)
	if err != nil {
		return err
	}
	in := bufio.NewReaderSize(text, 64<<10)
	start, err := in.Peek(1024)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	kind := starts().FindSubmatch(start)
	switch {
	case kind == nil && o.Pick != "":
		return errors.New("pick needs a JSON list, and this is none")
	case kind == nil:
		return o.eachLine(in, visit)
	case kind[1] != nil:
		return o.eachOfJSON(in, visit)
	case kind[2] != nil:
		return errors.New("it is a web page, not a list")
	}
	return errors.New("it is packed, and not with gzip: unpack it, or save a spreadsheet as CSV")
}
