package container

import (
	"maps"
	"slices"
	"sync"
	"time"

	"autoban/internal/base/engine"
	"autoban/watchers"
	"autoban/watchers/internal/bookmark"
)

// progress hands on what the readers find, and keeps the bookmark in step with that. It is safe for concurrent use.
type progress struct {
	mu       sync.Mutex // guards the rest
	keeper   *bookmark.Keeper[position]
	reporter *bookmark.Reporter
	position position
}

// maxLag is how late a line may be read, and still count as of now. A later one may be from before an unban.
const maxLag = 2 * time.Second

func newProgress(keeper *bookmark.Keeper[position], reporter *bookmark.Reporter, now time.Time) *progress {
	p := &progress{keeper: keeper, reporter: reporter, position: keeper.Position}
	if p.position.Listed.IsZero() || p.position.Listed.After(now) {
		p.position.Listed = now
	}
	if p.position.Containers == nil {
		p.position.Containers = map[string]marks{}
	}
	p.save()
	return p
}

// list takes in the containers that are selected now, and forgets the others unless they are still being read.
func (p *progress) list(asked time.Time, selected []engine.Container, isRead func(id string) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	known, changed := p.position.Containers, false
	for id := range known {
		if !isRead(id) && !slices.ContainsFunc(selected, func(c engine.Container) bool { return c.ID == id }) {
			delete(known, id)
			changed = true
		}
	}
	for _, c := range selected {
		if _, ok := known[c.ID]; !ok {
			known[c.ID] = marks{{Time: p.position.Listed}, {Time: p.position.Listed}}
			changed = true
		}
	}
	p.position.Listed = asked
	if changed {
		p.saveLocked()
	}
}

func (p *progress) marksOf(id string) marks {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.position.Containers[id]
}

// report is for a line that makes an event.
func (p *progress) report(id string, line engine.Line, event watchers.Event, isBacklog bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.reporter.WantsEvidence() {
		event.Evidence = line.Text
	}
	event.Time = line.Time
	if now := time.Now(); line.Time.After(now) {
		event.Time = now
	}
	if isBacklog || time.Since(line.Time) > maxLag {
		p.reporter.Backlog(event, event.Time)
	} else {
		p.reporter.Live(event)
	}
	p.advanceLocked(id, line)
	p.saveLocked()
}

// pass is for any other line. The cause is empty unless the line was unusable.
func (p *progress) pass(id string, line engine.Line, cause string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if cause != "" {
		p.reporter.Skipped(cause)
	}
	p.advanceLocked(id, line)
}

func (p *progress) advanceLocked(id string, line engine.Line) {
	m := p.position.Containers[id]
	m[line.Stream].advance(line)
	p.position.Containers[id] = m
}

func (p *progress) save() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.saveLocked()
}

func (p *progress) saveLocked() {
	if !p.reporter.Refused() {
		p.keeper.Move(position{p.position.Listed, maps.Clone(p.position.Containers)})
	}
}
