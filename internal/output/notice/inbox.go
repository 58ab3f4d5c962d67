package notice

import (
	"context"
	"fmt"
	"slices"

	"autoban/internal/base/health"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// Interests say what a receiver is told, by the names of policies.
type Interests struct {
	Policies []string // their jailings and full jails
	Alerting []string // their alerts and, if there is any such policy, those of no policy
}

// An Inbox is where a receiver's notices come from.
type Inbox struct {
	Feed   *judge.Feed
	Alerts *AlertReader
	Health *health.Part
}

// report says how an attempt to send has ended. What is the log's message.
func report(part *health.Part, to, what string, fault error) {
	if fault != nil {
		fault = fmt.Errorf("a notice to %s was not taken: %w", to, fault)
	}
	part.Report("the last notice to "+to+" was taken", health.Terse(fault, what, "Mend that. autoban check --notify sends a test notice."))
}

// each passes on what is of interest until the context ends, and then what is left.
func (in Inbox) each(ctx context.Context, wanted Interests, use func([]*Notice, []Alert)) {
	for {
		last := ctx.Err() != nil
		alerts, more := in.Alerts.take()
		alerts = slices.DeleteFunc(alerts, func(a Alert) bool {
			return !slices.ContainsFunc(wanted.Alerting, func(name string) bool { return a.Policy == "" || a.Policy == policies.Label(name) })
		})
		use(take(in.Feed, wanted.Policies), alerts)
		if last {
			return
		}
		select {
		case <-in.Feed.Ready():
		case <-more:
		case <-ctx.Done():
		}
	}
}

// digests is each for a pacer. It closes the channel after the last.
func (in Inbox) digests(ctx context.Context, wanted Interests) <-chan digest {
	out := make(chan digest)
	go func() {
		defer close(out)
		in.each(ctx, wanted, func(notices []*Notice, alerts []Alert) {
			var d digest
			d.add(notices, alerts)
			out <- d
		})
	}()
	return out
}

// take empties a feed, and returns the notices of some policies.
func take(feed *judge.Feed, policies []string) (notices []*Notice) {
	verdicts, _ := feed.Take()
	for _, v := range verdicts {
		if set := v.Element.Set; set.Role == nftstate.Jail && slices.Contains(policies, set.Policy) {
			notices = append(notices, (*Notice)(v))
		}
	}
	return notices
}
