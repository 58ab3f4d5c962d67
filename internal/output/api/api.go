// Package api tells proxies whom to refuse, over HTTP. It changes no ban.
//
// A question about one address goes to the kernel. Lists come from a book, which a mirror brings up to date
// whenever a client asks for one. Whatever cannot be found out refuses nobody, and ends no ban.
package api

import (
	"context"
	"crypto/subtle"
	"net/http"
	"sync/atomic"

	"autoban/internal/base/health"
	"autoban/internal/core/bans"
	"autoban/internal/core/judge"
	"autoban/nftstate"
)

// Outcomes are the verdicts that Follow must hear.
var Outcomes = []judge.Outcome{judge.Jailed, judge.Adopted, judge.Added, judge.Deleted}

// An Endpoint is where the API listens.
type Endpoint struct {
	Network, Address string
	TLS              bool
}

// Settings are the [api] section, as plain data.
type Settings struct {
	Endpoint
	Key             string // empty for none
	CertPEM, KeyPEM string
	Ports           []nftstate.PortRange // a ban is served if it closes one of these; none means any
	LedgerFile      string               // empty for none
	DryRun          bool                 // the ledger is the real one, and is only read
}

// A Server outlasts reloads, and is safe for concurrent use.
type Server struct {
	current  atomic.Pointer[setup] // that of the last Follow
	book     *book
	mirror   *mirror
	clients  clients
	refusals refusals
	lookups  chan struct{} // a place for each question to the kernel that is under way
	lists    chan struct{} // likewise for each long answer

	turnedAway atomic.Uint64
	unchecked  atomic.Uint64
}

// New returns a server that neither listens nor follows yet.
func New() *Server {
	b := newBook()
	return &Server{book: b, mirror: newMirror(b), lookups: make(chan struct{}, maxLookups), lists: make(chan struct{}, maxLists)}
}

// Follow puts settings in force, and keeps the lists until the context ends.
func (s *Server) Follow(ctx context.Context, settings Settings, service *bans.Service, feed *judge.Feed, part *health.Part) error {
	next, err := newSetup(settings, service)
	if err != nil {
		return err
	}
	s.current.Store(next)
	s.mirror.run(ctx, next, feed, part)
	return nil
}

// An exchange is one request with all that answering it takes.
type exchange struct {
	*setup
	w          http.ResponseWriter
	r          *http.Request
	connection *connection
	client     *client
}

func (s *Server) answer(x exchange) {
	path := x.r.URL.Path
	x.client = s.clients.note(x.connection.peer, path, x.r.UserAgent())
	if !x.hasKey() {
		x.client.wrongKeys.Add(1)
		x.refuseKey()
		return
	}
	x.connection.prove()
	x.w.Header().Set("Cache-Control", "no-store") // A proxy's cache would give one visitor's answer to all.
	var handle func(exchange)
	switch path {
	case checkPath: // Some proxies ask with the visitor's method.
		s.check(x)
		return
	case listPath:
		handle = s.list
	case decisionsPath:
		handle = s.decisions
	case streamPath:
		handle = s.stream
	case healthPath:
		handle = func(x exchange) { x.json(http.StatusOK, `{"status":"up"}`) }
	default:
		x.json(http.StatusNotFound, `{"message":"not found"}`)
		return
	}
	if x.r.Method != http.MethodGet && x.r.Method != http.MethodHead {
		x.w.Header().Set("Allow", "GET, HEAD")
		x.json(http.StatusMethodNotAllowed, `{"message":"this API is read-only"}`)
		return
	}
	handle(x)
}

const (
	checkPath     = "/check"
	listPath      = "/list.txt"
	decisionsPath = "/v1/decisions"
	streamPath    = "/v1/decisions/stream"
	healthPath    = "/health"
)

func (x exchange) hasKey() bool {
	fits := func(key string) bool { return subtle.ConstantTimeCompare([]byte(key), []byte(x.Key)) == 1 }
	if x.Key == "" || fits(x.r.Header.Get("X-Api-Key")) {
		return true
	}
	_, password, _ := x.r.BasicAuth()
	return fits(password)
}

// refuseKey does not answer /check with 403, so that a proxy can tell its own mistake from a ban.
func (x exchange) refuseKey() {
	status := http.StatusForbidden
	switch x.r.URL.Path {
	case checkPath:
		status = http.StatusUnauthorized
	case listPath:
		status = http.StatusUnauthorized
		x.w.Header().Set("WWW-Authenticate", `Basic realm="autoban"`)
	}
	x.w.Header().Set("Connection", "close")
	x.json(status, `{"message":"access forbidden"}`)
}

func (x exchange) json(status int, body string) {
	x.w.Header().Set("Content-Type", "application/json")
	x.w.WriteHeader(status)
	_, _ = x.w.Write([]byte(body)) // A client that has left needs no answer.
}

func (x exchange) unavailable(why string) {
	x.w.Header().Set("Retry-After", "1")
	x.json(http.StatusServiceUnavailable, `{"message":"`+why+`"}`)
}
