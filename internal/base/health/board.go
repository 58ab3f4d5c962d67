package health

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"autoban/internal/base/wake"
)

// A Board lists the parts of one daemon. The zero value is ready for use, and it is safe for concurrent use.
type Board struct {
	changed  wake.Broadcast
	attached time.Time

	mu    sync.Mutex // guards parts
	parts map[string]*Part
}

// Attach returns a logger by which parts find the board. So do all that are derived from it.
func (b *Board) Attach(log *slog.Logger) *slog.Logger {
	b.attached = time.Now()
	return slog.New(handler{Handler: log.Handler(), board: b})
}

// Within returns a logger whose parts have names that begin with that of their owner.
func Within(log *slog.Logger, owner string) *slog.Logger {
	h := handlerOf(log)
	h.prefix += owner + " "
	return slog.New(h)
}

type handler struct {
	slog.Handler
	board  *Board
	prefix string
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.board, h.prefix}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.board, h.prefix}
}

func handlerOf(log *slog.Logger) handler {
	if h, ok := log.Handler().(handler); ok {
		return h
	}
	return handler{Handler: log.Handler(), board: new(Board)}
}

func (b *Board) add(p *Part) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.parts == nil {
		b.parts = map[string]*Part{}
	}
	b.parts[p.condition.Name] = p
	b.changed.Send()
}

func (b *Board) remove(p *Part) {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.parts, func(_ string, listed *Part) bool { return listed == p })
	b.changed.Send()
}

func (b *Board) list() []*Part {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Collect(maps.Values(b.parts))
}

// Refresh checks the parts that are polled, so that an answer is not as old as their interval.
func (b *Board) Refresh() {
	for _, p := range b.list() {
		p.mu.Lock()
		check := p.check
		p.mu.Unlock()
		if check != nil {
			p.Set(check())
		}
	}
}

// Conditions returns those of all parts, by name.
func (b *Board) Conditions() (all []Condition) {
	for _, p := range b.list() {
		all = append(all, p.Condition())
	}
	slices.SortFunc(all, func(a, b Condition) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// Changed returns a channel that is closed once a part has next come, gone, failed or recovered.
func (b *Board) Changed() <-chan struct{} { return b.changed.Next() }

// Notify is for a change that the board cannot see for itself.
func (b *Board) Notify() { b.changed.Send() }

// Forget takes off the board all parts of an owner, as named to Within. It is for code that cannot close its own.
func Forget(log *slog.Logger, owner string) {
	h := handlerOf(log)
	for _, p := range h.board.list() {
		if strings.HasPrefix(p.Condition().Name, h.prefix+owner+" ") {
			p.Close()
		}
	}
}
