package notice

import (
	"context"
	"log/slog"
	"time"

	"autoban/internal/core/judge"
)

// A Mailing sends the notices of some policies to some people.
type Mailing struct {
	Mail
	To       []string
	Policies []string
}

const (
	mailTime = 30 * time.Second
	// maxStretch is how many times longer than at first the pause between digests can get.
	maxStretch = 32
)

// Run mails until the context ends. After a quiet time a notice goes at once. Those that follow it are
// gathered into digests, with pauses that double for as long as the storm lasts, or the server fails.
func (m Mailing) Run(ctx context.Context, feed *judge.Feed, log *slog.Logger) {
	sending, cancel := outlive(ctx)
	defer cancel()
	// Only this goroutine uses these. The one that sends a mail gets a copy of the digest, and answers on sent.
	var (
		waiting, underWay digest
		paused            <-chan time.Time // nil in a quiet time
		pause             = m.Digest
		lastAlarm         time.Time
		failing           bool
		sent              = make(chan error, 1)
	)
	finish := func(err error) {
		if err != nil {
			underWay.merge(waiting)
			if !failing {
				log.Warn("cannot send mail, and will try again", "error", err)
			}
			waiting = underWay
		} else if failing {
			log.Info("mail is sent again")
		}
		underWay = digest{}
		failing = err != nil
	}
	for ctx.Err() == nil {
		select {
		case <-feed.Ready():
			waiting.add(take(feed, m.Policies))
		case err := <-sent:
			finish(err)
			paused = time.After(pause)
			pause = min(2*pause, maxStretch*m.Digest)
		case <-paused:
			paused = nil
			if waiting.empty() {
				pause = m.Digest
			}
		case <-ctx.Done():
		}
		alarm := len(waiting.full) > 0 && time.Since(lastAlarm) > m.Digest
		if underWay.empty() && !waiting.empty() && (paused == nil || alarm && !failing) {
			underWay, waiting = waiting, digest{}
			paused = nil
			if alarm {
				lastAlarm = time.Now()
			}
			go func(d digest) { sent <- m.send(sending, d) }(underWay)
		}
	}
	if !underWay.empty() {
		finish(<-sent)
	}
	waiting.add(take(feed, m.Policies))
	if !waiting.empty() {
		if err := m.send(sending, waiting); err != nil {
			log.Warn("the last mail is not sent", "error", err, "jailings", waiting.jailings)
		}
	}
}

func (m Mailing) send(ctx context.Context, d digest) error {
	ctx, cancel := context.WithTimeout(ctx, mailTime)
	defer cancel()
	names := make([]string, len(d.listed))
	if m.ReverseDNS {
		lookUp(ctx, d.listed, names)
	}
	return m.deliver(ctx, m.To, d.message(m.sender(), m.To, names))
}
