// Package hearing tells a sink and the log whether a watcher can hear its source.
package hearing

import (
	"log/slog"

	"autoban/internal/base/health"
	"autoban/watchers"
)

// A State logs each fault once. It is safe for concurrent use.
type State struct {
	sink watchers.Sink
	part *health.Part
}

// Of uses the sink's own health if it has one, as the daemon's do, and else only the log.
func Of(sink watchers.Sink, log *slog.Logger) State {
	if s, ok := sink.(interface{ Health() *health.Part }); ok {
		return State{sink, s.Health()}
	}
	return State{sink, health.New(log, "source")}
}

// Up says that the source is heard.
func (s State) Up() {
	s.part.Set(nil)
	s.sink.SetUp(true)
}

// Down says why it is not. What is the log's message.
func (s State) Down(cause error, what, cure string) {
	fault := health.Terse(cause, what, cure)
	s.part.Set(fault)
	watchers.SetDown(s.sink, fault)
}
