package modules

import (
	"context"
	"log/slog"
	"os"
	"strings"

	"autoban/internal/base/geo"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/internal/daemon"
	"autoban/internal/output/elastic"
	"autoban/watchers"
)

// shippingTask leaves out the failures that count for nothing here, so that they block no group either.
func shippingTask(c *Config, log *slog.Logger) daemon.Task {
	wants := []judge.Outcome{judge.Counted, judge.Jailed}
	return daemon.Task{Name: "elasticsearch", Wants: wants, Acts: true, Run: func(ctx context.Context, from daemon.Wiring) error {
		client, err := elastic.New(*c.ASBan.Cluster)
		if err != nil {
			return err
		}
		defer client.Close()
		shipper := &elastic.Shipper{Client: client, Queue: eventFeed{from.Feed}, Stream: c.ASBan.ShipIndex, Log: log}
		shipper.Host, _ = os.Hostname() // A document does without.
		for _, path := range c.ASBan.MMDB {
			shipper.MMDB = append(shipper.MMDB, geo.File(path))
		}
		shipper.Run(ctx)
		return nil
	}}
}

type eventFeed struct{ *judge.Feed }

func (f eventFeed) Take() (events []elastic.Event) {
	verdicts, _ := f.Feed.Take()
	for _, v := range verdicts {
		e := &v.Event
		r := elastic.Event{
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
