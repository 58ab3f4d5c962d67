package feed

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"slices"

	"go4.org/netipx"

	"autoban/internal/base/addrlist"
)

const (
	maxSize    = 128 << 20 // before and after unzipping
	maxLine    = 256 << 10 // A line takes many times its size once it is split.
	maxEntries = 2_000_000
	blockSize  = 1 << 16
	widest4    = 8
	widest6    = 16
)

// reserved is wider than the limit, but holds no public host. Lists of bogons have it.
var reserved = NewList(
	netip.MustParsePrefix("224.0.0.0/3"), netip.MustParsePrefix("fc00::/7"), netip.MustParsePrefix("fe80::/9"), netip.MustParsePrefix("ff00::/8"),
)

func tooWide(net netip.Prefix) bool {
	if net.Bits() >= widest6 || net.Addr().Is4() && net.Bits() >= widest4 {
		return false
	}
	return !reserved.Contains(net.Addr())
}

// read takes a whole list, and refuses one that looks like something else.
func (s Settings) read(r io.Reader) (part, error) {
	var p part
	var blocks []List // One growing slice would leave several times its size as garbage.
	bad, prose := 0, 0
	reader := addrlist.Reader{Pick: s.Pick, MaxSize: maxSize, MaxLine: maxLine, Whole: true}
	err := reader.Each(r, func(e addrlist.Entry) error {
		switch {
		case errors.Is(e.Err, addrlist.ErrTooManyRanges): // Skipping many such lines would take minutes.
			return fmt.Errorf("%s: %w", e.Place(), e.Err)
		case e.Title && e.Prose:
			prose++
		case e.Title:
		case e.Err != nil && s.File == "":
			bad++
			p.skip(e.Place() + " is not an address or a network") // A server's text may repeat the key.
		case e.Err != nil:
			bad++
			p.skip(e.Place() + ": " + e.Err.Error())
		default:
			p.take(e)
			p.loneRecord = p.Entries == 1 && e.Record && e.Nets[0].IsSingleIP()
		}
		if p.list.Len() >= blockSize {
			blocks = append(blocks, List{slices.Clone(p.list.v4), slices.Clone(p.list.v6)})
			p.list = List{p.list.v4[:0], p.list.v6[:0]}
			runtime.GC() // Left alone, the lines' garbage would grow as large as the old and the new list together.
		}
		if p.Entries+p.Skipped > maxEntries {
			return fmt.Errorf("the list has more than %d entries", maxEntries)
		} else if bad > 10+maxEntries/20 {
			return p.notAList()
		}
		return nil
	})
	if err != nil {
		return part{}, err
	}
	p.list = union(append(blocks, p.list)...)
	switch {
	case p.Entries+p.Skipped == 0:
		return p, errors.New("the list is empty")
	case p.Entries == 0, bad > p.Entries, bad > 10+p.Entries/20:
		return p, p.notAList()
	case s.File == "" && bad+prose >= p.Entries:
		return p, errors.New("it has as much text as addresses, and so reads as an error message, not a list")
	case p.list.size4() > 1<<31:
		return p, errors.New("the list covers more than half of all IPv4 addresses")
	}
	return p, nil
}

func (p *part) take(e addrlist.Entry) {
	if i := slices.IndexFunc(e.Nets, tooWide); i >= 0 {
		p.skip(fmt.Sprintf("%s: %s is too wide", e.Place(), e.Nets[i]))
		return
	}
	p.Entries += len(e.Nets)
	for _, net := range e.Nets {
		p.list.add(netipx.RangeOfPrefix(net))
	}
}

func (p *part) skip(why string) {
	p.Skipped++
	if p.FirstSkipped == "" {
		p.FirstSkipped = why
	}
}

func (p *part) notAList() error {
	return fmt.Errorf("too much of the list is bad, %d of %d entries: %s", p.Skipped, p.Skipped+p.Entries, p.FirstSkipped)
}
