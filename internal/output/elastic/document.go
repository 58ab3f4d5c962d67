package elastic

import (
	"net/netip"
	"time"

	"autoban/internal/base/geo"
)

// An Event is a failure or a verdict to be shipped.
type Event struct {
	Time     time.Time
	Net      netip.Prefix // what is counted and jailed: an address, or an IPv6 network
	Addr     netip.Addr
	Verdict  string // such as "jail"; empty for a failure
	Count    int
	Sentence time.Duration

	Watcher, Policy, Reason string
	Account                 string // chosen by the client
}

const maxAccount = 256

// document returns the event in the Elastic Common Schema. Only a failure has an outcome, so that a
// search for failures finds no verdict.
func (e Event) document(host string, place geo.Place) object {
	event := object{"module": "autoban", "kind": "event", "category": "authentication", "action": "login", "outcome": "failure"}
	if e.Verdict != "" {
		event = object{"module": "autoban", "kind": "alert", "category": "intrusion_detection", "action": e.Verdict}
	}
	source, own := object{"ip": e.Addr}, object{"source": e.Net}
	doc := object{timeField: e.Time.UTC().Format(time.RFC3339Nano), "event": event, "source": source, "autoban": own, "host": object{"name": host}}
	put := func(known bool, into object, key string, value any) {
		if known {
			into[key] = value
		}
	}
	put(e.Watcher != "", event, "provider", e.Watcher)
	put(e.Reason != "", event, "reason", e.Reason)
	put(e.Policy != "", doc, "rule", object{"name": e.Policy})
	put(e.Account != "", doc, "user", object{"name": e.Account[:min(len(e.Account), maxAccount)]})
	put(place.ASN != 0, source, "as", object{"number": place.ASN})
	put(place.Country != "", source, "geo", object{"country_iso_code": place.Country})
	put(e.Count != 0, own, "failures", e.Count)
	put(e.Sentence != 0, own, "sentence_seconds", int64(e.Sentence/time.Second))
	return doc
}

// template makes index a data stream whose fields can be aggregated.
func template(index string) object {
	properties := object{}
	for kind, fields := range map[string][]string{
		"date": {timeField},
		"ip":   {"source.ip"},
		"long": {"source.as.number", "autoban.failures", "autoban.sentence_seconds"},
		"keyword": {
			"event.module", "event.kind", "event.category", "event.action", "event.outcome", "event.provider", "event.reason",
			"host.name", "rule.name", "user.name", "source.geo.country_iso_code", "autoban.source",
		},
	} {
		for _, field := range fields {
			properties[field] = object{"type": kind}
		}
	}
	return object{
		"index_patterns": []string{index},
		"data_stream":    object{},
		"priority":       250, // Above the cluster's own for logs-*-* and those of its agents.
		"template":       object{"mappings": object{"properties": properties}},
	}
}
