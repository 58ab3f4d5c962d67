package api

import (
	"net/http"
	"net/netip"
	"strings"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/core/bans"
)

// maxLookups leaves the judge a share of the processor, and stays within the service's idle connections.
const maxLookups = 2

// check refuses if either address is banned. Proxies pass on the visitor's query or headers, and those must
// not hide the address that the proxy has given.
func (s *Server) check(x exchange) {
	usable := false
	for _, text := range [...]string{x.r.Header.Get("X-Real-Ip"), x.r.URL.Query().Get("ip")} {
		addr := parseAddr(text)
		if !addr.IsValid() {
			continue
		}
		usable = true
		if _, refused := s.refusal(x, addr); refused {
			x.w.WriteHeader(http.StatusForbidden)
			return
		}
	}
	if !usable {
		x.client.noAddress.Add(1)
	}
	x.w.WriteHeader(http.StatusNoContent)
}

// parseAddr also takes an address with a port. It returns the zero value for anything else.
func parseAddr(text string) netip.Addr {
	text = strings.TrimSpace(text)
	if text == "" {
		return netip.Addr{}
	}
	if addr, err := addrlist.ParseAddr(text); err == nil {
		return addr
	}
	withPort, _ := netip.ParseAddrPort(text)
	return withPort.Addr().Unmap().WithZone("")
}

// refusal returns the longest ban of an address that is served. If the kernel cannot say, there is none.
func (s *Server) refusal(x exchange, addr netip.Addr) (longest ban, refused bool) {
	decision, err := s.lookUp(x.setup, addr)
	if err != nil {
		s.unchecked.Add(1)
		return longest, false
	}
	for _, block := range decision.Blocks {
		if !block.AtProxy && !x.closes(block.Ports) {
			continue
		}
		b := ban{net: netip.PrefixFrom(addr, addr.BitLen()), set: block.Name, end: endOf(block.Element, now())}
		if !refused || b.end > longest.end {
			longest = b
		}
		refused = true
	}
	if refused {
		x.client.refused.Add(1)
		s.refusals.noteAddr(addr)
	}
	return longest, refused
}

func (s *Server) lookUp(c *setup, addr netip.Addr) (bans.Decision, error) {
	s.lookups <- struct{}{}
	defer func() { <-s.lookups }()
	return c.service.Check(addr, c.singlePorts...)
}

// rangeTime is how long the question about a banned address waits to learn which range holds it.
const rangeTime = 50 * time.Millisecond

// bansOf returns the bans that hold an address. The kernel decides, so that no good visitor waits for the book.
func (s *Server) bansOf(x exchange, addr netip.Addr) []ban {
	own, refused := s.refusal(x, addr)
	if !refused {
		return nil
	}
	if s.mirror.await(x.r.Context(), rangeTime, false) {
		if listed := s.book.holding(own.net); len(listed) > 0 {
			return listed
		}
	}
	return []ban{own}
}
