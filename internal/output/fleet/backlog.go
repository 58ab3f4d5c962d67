package fleet

import (
	"net/netip"
	"sync"
	"time"

	"autoban/internal/base/wake"
	"autoban/nftstate"
)

// A change says that a source's standing in one policy must be written to Redis. What to write is read
// from the kernel at that moment, so changes fold, and their order does not matter.
type change struct {
	key  nftstate.Key // of its watch element
	addr netip.Addr   // that failed last, if known
	at   time.Time    // when it was jailed, if known

	whole     bool // its jail and parole too
	sentenced bool // tell the other nodes
	counted   bool // compare its total with fleetcount
}

func inRole(key nftstate.Key, role nftstate.Role) nftstate.Key {
	key.Set.Role = role
	return key
}

func (c *change) fold(later change) {
	if later.addr.IsValid() {
		c.addr = later.addr
	}
	if !later.at.IsZero() {
		c.at = later.at
	}
	c.whole = c.whole || later.whole
	c.sentenced = c.sentenced || later.sentenced
	c.counted = c.counted || later.counted
}

// maxBacklog bounds each of a backlog's two queues.
const maxBacklog = 32768

// A backlog holds the changes that Redis lacks, sentences first. While it is shut it keeps none,
// since each new connection begins by comparing everything.
type backlog struct {
	ready wake.Signal // there may be changes
	stale wake.Signal // some were lost

	mu             sync.Mutex               // guards the fields below, and the changes that they point to
	changes        map[nftstate.Key]*change // nil while shut
	urgent, others []*change
}

func newBacklog() *backlog {
	return &backlog{ready: wake.New(), stale: wake.New()}
}

func (b *backlog) reset(open bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.changes, b.urgent, b.others = nil, nil, nil
	if open {
		b.changes = map[nftstate.Key]*change{}
	}
}

func (b *backlog) add(c change) {
	b.mu.Lock()
	defer b.mu.Unlock()
	queue := &b.others
	if c.sentenced {
		queue = &b.urgent
	}
	switch known := b.changes[c.key]; {
	case b.changes == nil:
	case known != nil && (known.sentenced || !c.sentenced):
		known.fold(c)
	case len(*queue) >= maxBacklog:
		b.stale.Send()
	default: // A sentence replaces an earlier change, which take then skips.
		queued := c
		b.changes[c.key] = &queued
		*queue = append(*queue, &queued)
		b.ready.Send()
	}
}

// take returns a page of changes, or none.
func (b *backlog) take() (page []change) {
	b.mu.Lock()
	defer b.mu.Unlock()
	large := len(b.changes) > 8
	for _, queue := range [...]*[]*change{&b.urgent, &b.others} {
		for ; len(*queue) > 0 && len(page) < pageSize; *queue = (*queue)[1:] {
			if c := (*queue)[0]; b.changes[c.key] == c {
				page = append(page, *c)
				delete(b.changes, c.key)
			}
		}
	}
	if large && len(b.changes) == 0 { // A map never shrinks.
		b.changes, b.urgent, b.others = map[nftstate.Key]*change{}, nil, nil
	}
	return page
}
