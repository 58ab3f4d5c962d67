package bookmark

import (
	"context"
	"time"
)

// grace is less than the daemon waits for a watcher to stop.
const grace = 2 * time.Second

// Grace returns a context that ends a little after ctx does. In that time a watcher that is told to
// stop hands over the events in hand and saves its bookmark; a stuck judge cannot hold it for ever.
func Grace(ctx context.Context) (context.Context, context.CancelFunc) {
	late, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		select {
		case <-late.Done():
		case <-time.After(grace):
			cancel()
		}
	})
	return late, func() {
		stop()
		cancel()
	}
}
