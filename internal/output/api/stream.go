package api

import (
	"net/http"
	"strconv"
	"sync"
	"time"
)

// stream gives a bouncer what has changed since its last poll.
//
// The protocol does not say who asks, and bouncers may share a key, an address and a name. Only a connection is known
// to be one bouncer's. A poll on a new one therefore repeats recent changes, which does no harm.
func (s *Server) stream(x exchange) {
	x.w.Header().Set("Content-Type", "application/json")
	if x.r.Method == http.MethodHead {
		return
	}
	s.mirror.await(x.r.Context(), listTime, true) // Whatever is late goes with the next poll.
	s.refusals.notePoll()
	state := s.book.summary()
	startup, _ := strconv.ParseBool(x.r.URL.Query().Get("startup"))
	from := x.connection.told
	if !x.connection.polled || isForwarded(x.r) {
		firstEver := startup && state.filled && !state.inherited && !s.clients.forgotAny()
		from = x.client.position.resume(now(), state.recorded, firstEver)
	}
	if startup {
		from = always // One that starts over may have kept its bans, so it hears of the ended ones too.
	}
	x.connection.told, x.connection.polled = from, true
	s.withBans(x, from, state.recorded, func(changes []ban) {
		out := output{w: x.w}
		out.add(`{"new":`)
		out.decisions(changes, false)
		out.add(`,"deleted":`)
		out.decisions(changes, true)
		out.add("}")
		out.flush()
		x.connection.told = state.recorded // If the answer does not arrive, the connection is lost too.
	})
}

// isForwarded reports whether a proxy has passed the request on, whose connections several bouncers may share.
func isForwarded(r *http.Request) bool {
	return r.Header.Get("X-Forwarded-For") != "" || r.Header.Get("Forwarded") != "" || r.Header.Get("Via") != ""
}

// overlap is half of how long a bouncer may be silent while another polls that cannot be told from it.
const overlap = instant(150 * time.Second)

// A position is what the bouncers of one address and one name have all been told.
type position struct {
	mu    sync.Mutex
	known bool
	from  instant
	next  instant // takes the place of from once it is old enough
	noted instant // when next was
}

// resume returns the instant after which a poll must have all changes. The book is complete up to recorded.
// firstEver says that, unless the position is known, no such bouncer has ever been told of a ban.
func (p *position) resume(present, recorded instant, firstEver bool) instant {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case !p.known && firstEver:
		p.from = recorded
	case !p.known:
		p.from = always
	case present-p.noted >= overlap:
		p.from = max(p.from, p.next-overlap)
	default:
		return p.from
	}
	p.known = true
	p.next, p.noted = recorded, present
	return p.from
}
