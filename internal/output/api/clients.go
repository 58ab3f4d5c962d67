package api

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// A Status is what the API has been asked since the daemon's start. Its JSON is part of autoban status --json.
type Status struct {
	Listen     string   `json:"listen"`
	Clients    []Client `json:"clients"`     // the latest first
	TurnedAway uint64   `json:"turned_away"` // connections and requests beyond the limits
	Unchecked  uint64   `json:"unchecked"`   // addresses that were let through since the kernel could not say
}

// A Client is an address that asks for one path.
type Client struct {
	Addr      string    `json:"addr"`            // "local" on a unix socket
	Agent     string    `json:"agent,omitempty"` // of a bouncer; it is the client's own text
	Path      string    `json:"path"`
	Last      time.Time `json:"last"`
	Requests  uint64    `json:"requests"`
	Refused   uint64    `json:"refused"` // answers that an address is banned
	NoAddress uint64    `json:"no_address"`
	WrongKey  uint64    `json:"wrong_key"`
}

const (
	maxClients = 1024
	maxAgent   = 80
)

type clientKey struct {
	addr        netip.Addr
	path, agent string
}

type client struct {
	last     instant // guarded by clients.mu, as is requests
	requests uint64

	refused, noAddress, wrongKeys atomic.Uint64
	position                      position
}

// clients are those who have asked last.
type clients struct {
	mu     sync.Mutex
	all    map[clientKey]*client
	forgot bool // a bouncer's position
}

// note counts a request.
func (cs *clients) note(addr netip.Addr, path, agent string) *client {
	key := clientKey{addr: addr, path: path}
	switch path {
	case checkPath: // The agent may be the visitor's.
	case listPath, decisionsPath, streamPath:
		key.agent = agent[:min(len(agent), maxAgent)]
	default:
		return new(client)
	}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	c := cs.all[key]
	if c == nil {
		cs.makeRoomLocked()
		c = new(client)
		cs.all[clientKey{addr, strings.Clone(key.path), strings.Clone(key.agent)}] = c
	}
	c.last = now()
	c.requests++
	return c
}

// makeRoomLocked forgets those who have never had the key before any other, so that they push no bouncer out.
func (cs *clients) makeRoomLocked() {
	if cs.all == nil {
		cs.all = map[clientKey]*client{}
	}
	if len(cs.all) < maxClients {
		return
	}
	var oldest clientKey
	since := never
	for key, c := range cs.all {
		if c.wrongKeys.Load() == c.requests {
			delete(cs.all, key)
			return
		}
		if c.last < since {
			oldest, since = key, c.last
		}
	}
	delete(cs.all, oldest)
	cs.forgot = cs.forgot || oldest.path == streamPath
}

func (cs *clients) forgotAny() bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return cs.forgot
}

func (cs *clients) describe() []Client {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	rows := make([]Client, 0, len(cs.all))
	for key, c := range cs.all {
		addr := "local"
		if key.addr.IsValid() {
			addr = key.addr.String()
		}
		rows = append(rows, Client{
			Addr: addr, Agent: key.agent, Path: key.path, Last: time.Now().Add(time.Duration(c.last - now())),
			Requests: c.requests, Refused: c.refused.Load(), NoAddress: c.noAddress.Load(), WrongKey: c.wrongKeys.Load(),
		})
	}
	slices.SortFunc(rows, func(a, b Client) int { return cmp.Or(b.Last.Compare(a.Last), cmp.Compare(a.Addr, b.Addr)) })
	return rows
}

// Status describes the clients of a server that listens on an endpoint.
func (s *Server) Status(e Endpoint) Status {
	return Status{Listen: e.Address, Clients: s.clients.describe(), TurnedAway: s.turnedAway.Load(), Unchecked: s.unchecked.Load()}
}
