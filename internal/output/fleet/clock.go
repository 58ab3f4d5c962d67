package fleet

import (
	"context"
	"strconv"
	"sync/atomic"
	"time"
)

// A clock converts between this host's monotonic time and Redis's, in which all stored times are given.
// So it does not matter what time any node thinks it is.
type clock struct {
	start time.Time
	then  atomic.Int64 // Redis's time at start, in microseconds, or 0; the heartbeat sets it while others read it
}

func newClock() *clock { return &clock{start: time.Now()} }

// setClock asks the server that gives orders their times, since those of a Cluster may disagree.
func (c *client) setClock(ctx context.Context) error {
	master, err := c.masterOf(ctx, ordersKey)
	if err != nil {
		return err
	}
	for first := c.clock.then.Load() == 0; ; first = false { // The first answer includes the time to connect.
		asked := time.Now()
		now, err := master.Time(ctx).Result()
		if err != nil {
			return err
		}
		c.clock.adjust(now, asked, time.Now())
		if !first {
			return nil
		}
	}
}

// adjust moves the clock no further than a reading proves it wrong, so that a slow answer does no harm.
func (c *clock) adjust(reading, asked, answered time.Time) {
	least, most := reading.Add(-answered.Sub(c.start)).UnixMicro(), reading.Add(-asked.Sub(c.start)).UnixMicro()
	c.then.Store(min(max(c.then.Load(), least), most))
}

// format writes a time as Redis's Unix milliseconds, and the zero time as 0.
func (c *clock) format(t time.Time) string {
	if t.IsZero() {
		return "0"
	}
	return strconv.FormatInt(max((c.then.Load()+t.Sub(c.start).Microseconds())/1000, 1), 10)
}

// parse is the reverse of format.
func (c *clock) parse(text string) (t time.Time, ok bool) {
	millis, err := strconv.ParseUint(text, 10, 43) // until the year 2248, so that no difference overflows
	if err != nil || millis == 0 {
		return t, err == nil
	}
	return c.start.Add(time.Duration(int64(millis)*1000-c.then.Load()) * time.Microsecond), true
}

// parsePast parses a time that cannot be in the future, but for the error of a clock.
func (c *clock) parsePast(text string) (time.Time, bool) {
	t, ok := c.parse(text)
	return t, ok && !t.IsZero() && time.Until(t) < 2*redisTimeout
}
