package calls

import (
	"slices"
	"time"

	"autoban/internal/base/duration"
)

// usage is one account's costly calls.
type usage struct {
	up         map[string]*Call
	lastHour   []*Call // those begun in it, the oldest first
	talks      []talk  // of the calls that have ended within a day, the oldest first
	toldOfTalk bool
}

// A talk sums up the calls that have ended within talkStep of the first.
type talk struct {
	ended  time.Time
	length time.Duration
	last   Call
}

const talkStep = 10 * time.Minute

func (u *usage) begin(c *Call, keep int) {
	// A number that is tried again, or on the next trunk, is one call until it has been answered.
	u.lastHour = slices.DeleteFunc(u.lastHour, func(old *Call) bool {
		return old.ID == c.ID || old.Number == c.Number && old.Answered.IsZero() && u.up[old.ID] == nil
	})
	u.lastHour = append(slices.Delete(u.lastHour, 0, max(len(u.lastHour)+1-keep, 0)), c)
	u.up[c.ID] = c
}

func (u *usage) end(c *Call, now time.Time) {
	delete(u.up, c.ID)
	if c.Answered.IsZero() || !now.After(c.Answered) {
		return
	}
	if len(u.talks) == 0 || now.Sub(u.talks[len(u.talks)-1].ended) >= talkStep {
		u.talks = append(u.talks, talk{ended: now})
	}
	latest := &u.talks[len(u.talks)-1]
	latest.length += now.Sub(c.Answered)
	latest.last = *c
}

func (u *usage) forget(now time.Time) {
	u.lastHour = slices.DeleteFunc(u.lastHour, func(c *Call) bool { return now.Sub(c.Began) >= time.Hour })
	u.talks = slices.DeleteFunc(u.talks, func(t talk) bool { return now.Sub(t.ended) >= duration.Day })
}

func (u *usage) isEmpty() bool { return len(u.up)+len(u.lastHour)+len(u.talks) == 0 }

// talk returns how long the account has talked in the last day.
func (u *usage) talk(now time.Time) (sum time.Duration) {
	for _, t := range u.talks {
		sum += min(t.length, duration.Day-now.Sub(t.ended))
	}
	for _, c := range u.up {
		if !c.Answered.IsZero() {
			sum += now.Sub(c.Answered)
		}
	}
	return sum
}

// calls returns each that is still known.
func (u *usage) calls() []Call {
	known := map[string]*Call{}
	for i := range u.talks {
		known[u.talks[i].last.ID] = &u.talks[i].last
	}
	for _, c := range u.lastHour {
		known[c.ID] = c
	}
	for id, c := range u.up {
		known[id] = c
	}
	return copies(known)
}
