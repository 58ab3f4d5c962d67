package addrlist

import (
	"fmt"
	"io"
	"net/netip"
)

// A Reader reads a list in any of the formats of docs/lists.md.
type Reader struct {
	Pick             string
	MaxSize, MaxLine int
	Whole            bool
}

// An Entry is one entry of a list, or a line that should have been one.
type Entry struct {
	Number int
	InJSON bool
	Nets   []netip.Prefix
	Err    error
	Title  bool
}

// Place names the entry for a message.
func (e Entry) Place() string {
	if e.InJSON {
		return fmt.Sprint("entry ", e.Number)
	}
	return fmt.Sprint("line ", e.Number)
}

// CheckPick reports what is wrong with a Reader's Pick.
func CheckPick(pick string) error {
	if pick != "" {
		return fmt.Errorf("cannot pick %q: JSON lists are not read yet", pick)
	}
	return nil
}

// Each visits the entries in order.
func (o Reader) Each(r io.Reader, visit func(Entry) error) error {
	nets, err := Read(r)
	for i := 0; i < len(nets) && err == nil; i++ {
		err = visit(Entry{Number: i + 1, InJSON: true, Nets: nets[i : i+1]})
	}
	return err
}
