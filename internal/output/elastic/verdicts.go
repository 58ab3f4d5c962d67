package elastic

import (
	"context"
	"log/slog"
	"strings"

	"autoban/internal/base/geo"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/watchers"
)

// Outcomes leave out the failures that count for nothing here, so that they block no group either.
var Outcomes = []judge.Outcome{judge.Counted, judge.Jailed}

// Ship sends a feed's verdicts to a stream until the context ends. The MMDB files add each source's AS and country.
func Ship(ctx context.Context, cluster Cluster, stream string, mmdb []string, feed *judge.Feed, log *slog.Logger) error {
	client, err := New(cluster)
	if err != nil {
		return err
	}
	defer client.Close()
	shipper := &Shipper{Client: client, Queue: eventFeed{feed}, Stream: stream, Log: log}
	for _, path := range mmdb {
		shipper.MMDB = append(shipper.MMDB, geo.File(path))
	}
	shipper.Run(ctx)
	return nil
}

type eventFeed struct{ *judge.Feed }

func (f eventFeed) Take() (events []Event) {
	verdicts, _ := f.Feed.Take()
	for _, v := range verdicts {
		e := &v.Event
		r := Event{
			Time: e.Time, Net: v.Element.Net, Addr: e.Addr, Count: max(e.Count, 1),
			Watcher: e.Source, Policy: policies.Label(v.Element.Set.Policy), Reason: e.Reason, Account: e.Account,
		}
		if r.Time.IsZero() {
			r.Time = v.Time
		}
		// Neither a retry nor a jailing that another policy passes on is a failed login of its own.
		if e.Part != watchers.Retry && !strings.HasPrefix(e.Source, "policy.") {
			events = append(events, r)
		}
		if v.Outcome == judge.Jailed {
			r.Time, r.Verdict, r.Count, r.Sentence = v.Time, "jail", v.Element.Note().Failures, v.Element.Timeout
			events = append(events, r)
		}
	}
	return events
}
