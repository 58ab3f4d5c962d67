package bookmark

import (
	"context"
	"time"

	"autoban/watchers"
)

// Limits say which events count, and at what time. The watchers' Config types explain each.
type Limits struct {
	MaxAge, MaxLag time.Duration
	WholeBacklog   bool
}

// A Reporter hands events to a sink, and knows when that calls for moving the bookmark.
// It is not safe for concurrent use.
type Reporter struct {
	ctx    context.Context
	sink   watchers.Sink
	limits Limits

	reported bool
	refused  bool
}

// NewReporter returns a Reporter. The context bounds the waits for the sink; see Grace.
func NewReporter(ctx context.Context, sink watchers.Sink, limits Limits) *Reporter {
	return &Reporter{ctx: ctx, sink: sink, limits: limits}
}

// WantsEvidence reports whether the sink has a use for an event's line.
func (r *Reporter) WantsEvidence() bool { return watchers.WantsEvidence(r.sink) }

// Live reports an event that has just been written.
func (r *Reporter) Live(event watchers.Event) {
	if r.limits.MaxLag == 0 || !r.lags(event.Time) {
		event.Stamp = event.Time
		event.Time = time.Time{}
	}
	r.put(event)
}

// lags takes the last second for the present, since most logs leave out the fraction.
func (r *Reporter) lags(at time.Time) bool {
	lag := time.Since(at).Truncate(time.Second)
	return lag > 0 && lag <= r.limits.MaxLag
}

// Backlog reports an event that was written at some time since earliest, unless it is too old.
func (r *Reporter) Backlog(event watchers.Event, earliest time.Time) {
	now := time.Now()
	oldest := now.Add(-r.limits.MaxAge)
	// Lines without a time all seem to come at once, so they may not span more than MaxAge.
	if r.limits.WholeBacklog && !event.Time.IsZero() && !earliest.IsZero() && earliest.Before(now) {
		oldest = earliest.Add(-r.limits.MaxAge)
	}
	if event.Time.IsZero() {
		event.Time = earliest
	} else if event.Time.After(now) {
		event.Time = now
	}
	if !event.Time.Before(oldest) {
		r.put(event)
	}
}

// Skipped counts a piece of input that was unusable. Once the context has ended that is refused too,
// so that a run of slow lines does not hold up a reload.
func (r *Reporter) Skipped(cause string) {
	r.sink.Skipped(cause)
	r.refused = r.refused || r.ctx.Err() != nil
}

// Reported says whether an event was handed over since the last call.
func (r *Reporter) Reported() bool {
	reported := r.reported
	r.reported = false
	return reported
}

// Refused says whether the sink has refused an event. From then on the bookmark must stay where it is.
func (r *Reporter) Refused() bool { return r.refused }

func (r *Reporter) put(event watchers.Event) {
	if !r.refused {
		r.reported = true
		r.refused = r.sink.Put(r.ctx, event) != nil
	}
}
