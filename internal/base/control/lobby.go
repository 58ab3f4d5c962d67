package control

import (
	"slices"
	"sync"
)

// A lobby bounds the clients that have proved nothing yet. When it is full, whoever has the most there loses the
// oldest, so that neither idle connections nor a flood keep anyone else out.
type lobby struct {
	size int

	mu      sync.Mutex // guards the rest
	clients []*client  // the oldest first
	counts  map[int]int
}

type client struct {
	owner int
	drop  func()
}

func newLobby(size int) *lobby { return &lobby{size: size, counts: map[int]int{}} }

func (l *lobby) enter(c *client) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.clients = append(l.clients, c)
	l.counts[c.owner]++
	if len(l.clients) > l.size {
		first := slices.MaxFunc(l.clients, func(a, b *client) int { return l.counts[a.owner] - l.counts[b.owner] })
		l.leaveLocked(first)
		first.drop()
	}
}

// leave is safe to repeat.
func (l *lobby) leave(c *client) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.leaveLocked(c)
}

func (l *lobby) leaveLocked(c *client) {
	i := slices.Index(l.clients, c)
	if i < 0 {
		return
	}
	l.clients = slices.Delete(l.clients, i, i+1)
	l.counts[c.owner]--
	if l.counts[c.owner] == 0 {
		delete(l.counts, c.owner)
	}
}
