package nftstate

import (
	"bufio"
	"hash/maphash"
	"io"
	"slices"
	"time"

	"go4.org/netipx"
)

// Export is WriteSnapshot of a Snapshot, but holds only one set in memory at a time. It passes each element to seen,
// if that is not nil.
func (t *Table) Export(w io.Writer, taken time.Time, seen func(Element)) error {
	before, err := t.Identity()
	if err != nil {
		return err
	}
	if ok, err := t.Installed(); err != nil || !ok {
		return t.vanished(err)
	}
	sets, err := t.Sets()
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(w, 64<<10)
	t.ruleset.writeState(out, taken, sets, func(p *place, write func(Element)) {
		if err == nil {
			late := time.Since(taken)
			err = t.each(p, func(e Element) {
				e.Left = min(e.Left+late, e.Timeout) // The file gives each time as of its own date.
				write(e)
				if seen != nil {
					seen(e)
				}
			})
		}
	})
	if err != nil {
		return err
	}
	if after, err := t.Identity(); err != nil || after != before {
		return t.vanished(err)
	}
	return out.Flush()
}

// each passes on the elements of a set, in order.
func (t *Table) each(p *place, use func(Element)) error {
	if !p.intervals {
		elements, err := t.hashElements(p)
		for _, e := range elements {
			use(e)
		}
		return err
	}
	blocks, err := t.dumpBlocks(p)
	for _, block := range blocks {
		for _, e := range p.prefixes(block) {
			use(e)
		}
	}
	return err
}

// blockSize lets a list of spans grow without being copied.
const blockSize = 4096

// dumpBlocks reads an interval set, again until a dump is steady or two agree.
func (t *Table) dumpBlocks(p *place) ([][]span, error) {
	var earlier uint64
	var pairs rowPairer
	for range maxPasses {
		pairs.reset()
		steady, err := t.dump(p, pairs.take)
		if err != nil {
			return nil, err
		}
		if pairs.disordered {
			break
		} else if steady || pairs.sum.Sum64() == earlier {
			return pairs.finish(), nil
		}
		earlier = pairs.sum.Sum64()
	}
	spans, err := t.dumpUnordered(p)
	return [][]span{spans}, err
}

// A rowPairer makes spans of rows as they come, which is from the highest address down.
type rowPairer struct {
	blocks     [][]span
	used       int // blocks; the others are kept for the next pass
	previous   row
	disordered bool // the rows came in another order, or some are missing
	sum        maphash.Hash
}

func (p *rowPairer) reset() {
	p.used, p.previous, p.disordered = 0, row{}, false
	p.sum.Reset()
}

func (p *rowPairer) take(r row) {
	previous := p.previous
	p.previous = r
	switch {
	case !previous.addr.IsValid() && !r.end:
		p.add(span{r.addr, netipx.PrefixLastIP(wholeFamily(r.addr)), r.life})
	case !previous.addr.IsValid():
	case r.end:
		p.disordered = p.disordered || previous.addr.Less(r.addr)
	case previous.end && r.addr.Less(previous.addr):
		p.add(span{r.addr, previous.addr.Prev(), r.life})
	default:
		p.disordered = true
	}
}

func (p *rowPairer) add(s span) {
	if p.used == 0 || len(p.blocks[p.used-1]) == blockSize {
		if p.used == len(p.blocks) {
			p.blocks = append(p.blocks, make([]span, 0, min(p.used*blockSize, blockSize)))
		}
		p.blocks[p.used] = p.blocks[p.used][:0]
		p.used++
	}
	p.blocks[p.used-1] = append(p.blocks[p.used-1], s)
	maphash.WriteComparable(&p.sum, [2][16]byte{s.first.As16(), s.last.As16()})
}

func (p *rowPairer) finish() [][]span {
	blocks := p.blocks[:p.used]
	slices.Reverse(blocks)
	for _, block := range blocks {
		slices.Reverse(block)
	}
	return blocks
}
