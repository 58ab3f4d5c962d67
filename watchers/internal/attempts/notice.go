package attempts

import (
	"time"

	"autoban/watchers"
)

// pause is the least time between two failures that shows a notice to be a new attempt. Logs give whole seconds.
const pause = 2 * time.Second

// CountNotice is Count for a step that Asterisk's notices tell of. They leave out challenges, so those are inferred.
func (c *Counter) CountNotice(step *Step) (event watchers.Event, counts bool) {
	if step.Driver != PJSIP {
		return c.Count(step)
	}
	s := c.sessions.load(step.Addr, step.Session, step.Time)
	refusedTwice := isRefusal(s.last) && isRefusal(step.Kind)
	if refusedTwice || s.last == WrongResponse && step.Kind == WrongResponse && step.Time.Sub(s.seen) >= pause {
		event, counts = c.Count(&Step{Kind: Challenge, Driver: PJSIP, Addr: step.Addr, Time: step.Time, Session: step.Session})
	}
	if next, ok := c.Count(step); ok {
		return next, true
	}
	return event, counts
}

func isRefusal(k Kind) bool { return k == UnknownAccount || k == Denied }
