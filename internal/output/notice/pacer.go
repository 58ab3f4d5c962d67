package notice

import (
	"context"
	"log/slog"
	"slices"
	"time"
)

// maxStretch is how many times longer than at first the pause between digests can get.
const maxStretch = 32

// A pacer decides when a person gets the next digest. After a quiet time a notice goes at once. Those that follow it are
// gathered, with pauses that double for as long as the storm lasts, or sending fails.
type pacer struct {
	what       string // "mail" or "chat"
	firstPause time.Duration
	send       func(context.Context, digest) error // after an error, the digest goes into the next
	log        *slog.Logger
}

// run sends what comes in until the channel is closed, and then makes one last try.
func (p pacer) run(ctx context.Context, in <-chan digest) {
	// Only this goroutine uses these. The one that sends gets a copy of the digest, and answers on sent.
	var (
		waiting, underWay digest
		paused            <-chan time.Time // nil in a quiet time
		pause             = p.firstPause
		alarmed           <-chan time.Time // nil unless an urgent digest has gone within the first pause
		failing           bool
		sent              = make(chan error, 1)
	)
	finish := func(err error) {
		if err != nil {
			underWay.merge(waiting)
			waiting = underWay
		}
		underWay = digest{}
		failing = err != nil
	}
	for open := true; open; {
		var fresh digest
		select {
		case fresh, open = <-in:
			waiting.merge(fresh)
		case err := <-sent:
			finish(err)
			paused = time.After(pause)
			pause = min(2*pause, maxStretch*p.firstPause)
		case <-alarmed:
			alarmed = nil
		case <-paused:
			paused = nil
			if waiting.empty() {
				pause = p.firstPause
			}
		}
		isFraud := slices.ContainsFunc(waiting.alerts, func(a Alert) bool { return a.Kind == TollFraud })
		alarm := isFraud || waiting.urgent() && alarmed == nil
		if open && underWay.empty() && !waiting.empty() && (paused == nil || alarm && !failing) {
			underWay, waiting = waiting, digest{}
			paused = nil
			if alarm {
				alarmed = time.After(p.firstPause)
			}
			go func(d digest) { sent <- p.send(ctx, d) }(underWay)
		}
	}
	if !underWay.empty() {
		finish(<-sent)
	}
	if waiting.empty() {
		return
	}
	if err := p.send(ctx, waiting); err != nil {
		p.log.Warn("the last "+p.what+" is not sent", "error", err, "jailings", waiting.jailings)
	}
}
