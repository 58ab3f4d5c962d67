package api

import (
	"net/netip"
	"sync"
	"time"
)

const (
	// refusalTime covers a log that is written late, and the pause between a bouncer's polls.
	refusalTime = instant(5 * time.Minute)
	maxRefusals = 1 << 14
)

// refusals remembers what proxies have lately been told. When it is full, it starts afresh.
type refusals struct {
	mu        sync.Mutex
	until     map[netip.Addr]instant // for those who were asked about
	pollUntil instant                // for all in the book, which a bouncer has fetched
}

func (r *refusals) noteAddr(addr netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.until == nil || len(r.until) == maxRefusals {
		r.until = map[netip.Addr]instant{}
	}
	r.until[addr] = now() + refusalTime
}

func (r *refusals) notePoll() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pollUntil = now() + refusalTime
}

func (r *refusals) lately(addr netip.Addr) (asked, polled bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return now() < r.until[addr], now() < r.pollUntil
}

// HasRefused reports whether a proxy has lately been told to refuse an address.
func (s *Server) HasRefused(addr netip.Addr) bool {
	asked, polled := s.refusals.lately(addr)
	return asked || polled && len(s.book.holding(netip.PrefixFrom(addr, addr.BitLen()))) > 0
}
