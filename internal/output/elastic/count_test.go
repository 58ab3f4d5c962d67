package elastic

import (
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"autoban/tests/rig"
	"autoban/tests/standin"
)

func query() Query {
	return Query{"syslog-*", "event.outcome", "failure", "7d", "source.as.number", "source.ip"}
}

func connect(t testing.TB, c Cluster, nodes ...string) *Client {
	t.Helper()
	for _, text := range nodes {
		node, err := ParseNode(text, "http")
		rig.Check(t, err)
		c.Nodes = append(c.Nodes, node)
	}
	client, err := New(c)
	rig.Check(t, err)
	return client
}

func cluster(t *testing.T, docs ...standin.Doc) (*standin.Elastic, *Client) {
	es := standin.NewElastic(t)
	es.Put("syslog-1", standin.ECS(), docs...)
	return es, connect(t, Cluster{}, standin.Serve(t, es, nil))
}

func wantCounts(t *testing.T, c *Client, q Query, want map[string]int) {
	t.Helper()
	if got, err := c.Count(t.Context(), q); err != nil || !maps.Equal(got, want) {
		t.Fatalf("got %d groups, want %d: %.200s, %v", len(got), len(want), fmt.Sprint(got), err)
	}
}

func wantError(t *testing.T, c *Client, q Query, want string) string {
	t.Helper()
	got, err := c.Count(t.Context(), q)
	if err == nil || got != nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, %v; want an error with %q", got, err, want)
	}
	return err.Error()
}

func with(docs []standin.Doc, changes standin.Doc) []standin.Doc {
	for _, doc := range docs {
		maps.Copy(doc, changes)
	}
	return docs
}

func TestCountsDistinctRecentFailures(t *testing.T) {
	t.Parallel()
	_, c := cluster(t, slices.Concat(
		slices.Repeat(standin.Failures(1, 2), 50),
		standin.Failures(4200000000, 12),
		with(standin.Failures(3, 20), standin.Doc{"event.outcome": "success"}),
		with(standin.Failures(4, 5), standin.Doc{"@timestamp": time.Now().Add(-2 * time.Hour)}),
	)...)
	q := query()
	wantCounts(t, c, q, map[string]int{"1": 2, "4200000000": 12, "4": 5})
	q.Distance = "90m"
	wantCounts(t, c, q, map[string]int{"1": 2, "4200000000": 12})
}

func groupsOf(reply standin.Doc) standin.Doc {
	return reply["aggregations"].(standin.Doc)["groups"].(standin.Doc)
}

func TestPaging(t *testing.T) {
	t.Parallel()
	var docs []standin.Doc
	want := map[string]int{}
	for asn := 1; asn <= 2*pageSize+1; asn++ {
		docs, want[fmt.Sprint(asn)] = append(docs, standin.Failures(asn, 1)...), 1
	}
	es, c := cluster(t, docs...)
	wantCounts(t, c, query(), want)

	var pages atomic.Int32
	es.Spoil(standin.Edit(func(reply standin.Doc) {
		if pages.Add(1) <= 2 {
			groupsOf(reply)["buckets"] = []standin.Doc{}
		}
	}))
	wantCounts(t, c, query(), map[string]int{fmt.Sprint(2*pageSize + 1): 1})

	pages.Store(0)
	es.Spoil(standin.Edit(func(reply standin.Doc) { reply["timed_out"] = pages.Add(1) == 3 }))
	wantError(t, c, query(), "partial")
}

func TestSpoiltAnswers(t *testing.T) {
	t.Parallel()
	set := func(changes standin.Doc) standin.Fault {
		return standin.Edit(func(reply standin.Doc) { maps.Copy(reply, changes) })
	}
	for want, fault := range map[string]standin.Fault{
		"timed out":               set(standin.Doc{"timed_out": true}),
		"1 of 5 shards failed":    set(standin.Doc{"_shards": standin.Doc{"total": 5, "failed": 1}}),
		"a remote cluster":        set(standin.Doc{"_clusters": standin.Doc{"total": 2, "successful": 1, "skipped": 1}}),
		"set elastic-index":       set(standin.Doc{"_shards": standin.Doc{"total": 0}, "aggregations": nil}),
		"lacks the aggregation":   set(standin.Doc{"aggregations": nil}),
		"larger than":             set(standin.Doc{"padding": strings.Repeat("x", maxReply)}),
		"not a search result":     standin.Edit(func(reply standin.Doc) { clear(reply) }),
		"same page":               standin.Edit(func(reply standin.Doc) { groupsOf(reply)["after_key"] = standin.Doc{"group": 0} }),
		"without a key":           standin.Edit(func(reply standin.Doc) { groupsOf(reply)["buckets"] = []standin.Doc{{}} }),
		"429 Too Many Requests":   standin.Status(http.StatusTooManyRequests),
		"503 Service Unavailable": standin.Status(http.StatusServiceUnavailable),
		"the read privilege":      standin.Status(http.StatusForbidden),
		"unexpected EOF":          standin.Status(standin.CutShort),
		"no answer in time":       standin.Status(standin.Hang),
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			es, c := cluster(t, standin.Failures(1, 1)...)
			if want == "no answer in time" {
				c.timeout = 100 * time.Millisecond
			}
			es.Spoil(fault)
			wantError(t, c, query(), want)
		})
	}
}

func TestMistakesNameTheCure(t *testing.T) {
	t.Parallel()
	es, c := cluster(t)
	mapping := standin.ECS()
	maps.Copy(mapping, standin.Mapping{"asn": "text", "client": "text", "action": "text"})
	es.Put("syslog-1", mapping, with(standin.Failures(1, 1), standin.Doc{"asn": "AS1", "client": "192.0.2.1", "action": "Failed"})...)
	for cure, mistake := range map[string]func(*Query){
		"set aggregate = asn.keyword":      func(q *Query) { q.Aggregate = "asn" },
		"set cardinality = client.keyword": func(q *Query) { q.Cardinality = "client" },
		"write action.keyword":             func(q *Query) { q.FilterField, q.FilterTerm = "action", "Failed" },
		"correct filter-field":             func(q *Query) { q.FilterField = "nothing" },
		"set aggregate to":                 func(q *Query) { q.Aggregate = "nothing" },
		"set cardinality to":               func(q *Query) { q.Cardinality = "nothing" },
		"matches logs-*: set elastic-":     func(q *Query) { q.Index = "logs-*" },
		"matches a/b?c: set elastic-":      func(q *Query) { q.Index = "a/b?c" },
	} {
		q := query()
		mistake(&q)
		wantError(t, c, q, cure)
	}
	wantCounts(t, c, Query{"syslog-1, syslog-*", "action.keyword", "Failed", "1h", "asn.keyword", "client.keyword"}, map[string]int{"AS1": 1})
}

func TestQuietTimeIsNoError(t *testing.T) {
	t.Parallel()
	_, c := cluster(t, with(standin.Failures(1, 20), standin.Doc{"@timestamp": time.Now().AddDate(0, -1, 0)})...)
	wantCounts(t, c, query(), map[string]int{})
}

func TestLogin(t *testing.T) {
	t.Parallel()
	for header, login := range map[string]Cluster{"Basic bWU6aHVudGVyMg==": {User: "me", Password: "hunter2"}, "ApiKey a2V5": {APIKey: "a2V5"}} {
		es := standin.NewElastic(t)
		es.OpenSearch, es.Authorization = login.User != "", header
		es.Put("syslog-1", standin.ECS(), standin.Failures(1, 3)...)
		server := httptest.NewUnstartedServer(es)
		server.Config.ErrorLog = log.New(io.Discard, "", 0)
		server.StartTLS()
		t.Cleanup(server.Close)
		wantError(t, connect(t, login, server.URL), query(), "set elastic-ca")

		login.RootCAs = x509.NewCertPool()
		login.RootCAs.AddCert(server.Certificate())
		wantCounts(t, connect(t, login, server.URL), query(), map[string]int{"1": 3})

		for _, wrong := range []*Client{
			connect(t, Cluster{APIKey: "s3cret", RootCAs: login.RootCAs}, server.URL),
			connect(t, Cluster{RootCAs: login.RootCAs}, strings.Replace(server.URL, "//", "//me:s3cret@", 1)),
		} {
			if text := wantError(t, wrong, query(), "elastic-password"); strings.Contains(text, "s3cret") {
				t.Errorf("the secret shows in %q", text)
			}
		}
	}
}

func TestSecondNodeStandsIn(t *testing.T) {
	t.Parallel()
	down, _ := cluster(t)
	down.Spoil(standin.Status(http.StatusServiceUnavailable))
	up, _ := cluster(t, standin.Failures(1, 3)...)
	wantCounts(t, connect(t, Cluster{}, standin.Serve(t, down, nil), standin.Serve(t, up, nil)), query(), map[string]int{"1": 3})
}

func FuzzParseNode(f *testing.F) {
	for text, want := range map[string]string{
		"es": "http://es:9200", "127.0.0.1:9201": "http://127.0.0.1:9201", "[::1]": "http://[::1]:9200", "https://es/proxy/": "https://es/proxy",
	} {
		if got, err := ParseNode(text, "http"); err != nil || got.String() != want {
			f.Errorf("%s: got %v, %v", text, got, err)
		}
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if u, err := ParseNode(text, "http"); err == nil && (u.Host == "" || !strings.HasPrefix(u.Scheme, "http")) {
			t.Errorf("took %q as %v", text, u)
		}
	})
}

func FuzzReplies(f *testing.F) {
	f.Add(`{"_shards":{"total":1},"aggregations":{"groups":{"after_key":{"group":1},"buckets":[{"key":{"group":"AS1"},"sources":{"value":2}}]}}}`)
	f.Add(`{"error":{"root_cause":[{"type":"x","reason":"two\nlines"}]}}`)
	f.Add(`{"errors":true,"items":[{"create":{"status":409,"error":{"type":"x"}}}]}`)
	f.Fuzz(func(t *testing.T, body string) {
		if p, err := parsePage([]byte(body)); (err == nil) == (p.counts == nil) {
			t.Errorf("got %v, %v", p, err)
		}
		if text := parseRefusal(http.StatusBadRequest, []byte(body)).Error(); strings.Contains(text, "\n") || len(text) > 4000 {
			t.Errorf("unfit for a log: %q", text)
		}
		if outcomes, err := parseBulk([]byte(body), 1); err == nil && outcomes[0].status == 0 {
			t.Error("an item without a status passed")
		}
	})
}

func TestAnIndexMayLackTheField(t *testing.T) {
	t.Parallel()
	es, c := cluster(t, standin.Failures(4200000000, 3)...)
	es.Put("syslog-2", standin.Mapping{"event.outcome": "keyword"})
	wantCounts(t, c, query(), map[string]int{"4200000000": 3})
}

func TestOnePatternMayMatchNothing(t *testing.T) {
	t.Parallel()
	_, c := cluster(t, standin.Failures(1, 3)...)
	q := query()
	q.Index = "archive-*, syslog-*"
	wantCounts(t, c, q, map[string]int{"1": 3})
	q.Index = "archive-*, logs-*"
	wantError(t, c, q, "no index matches archive-*, logs-*:")
	q.Index = "syslog-*, archive"
	wantError(t, c, q, "no index matches archive:")
}

func TestDistanceIsDateMath(t *testing.T) {
	t.Parallel()
	var docs []standin.Doc
	for i, age := range []time.Duration{80 * time.Minute, 20 * 24 * time.Hour, 300 * 24 * time.Hour} {
		docs = append(docs, with(standin.Failures(i+1, 1), standin.Doc{"@timestamp": time.Now().Add(-age)})...)
	}
	_, c := cluster(t, docs...)
	for text, want := range map[string]int{
		"1m": 0, "1H": 0, "0m/m": 0, "1h30m": 1, "5400": 1, "1 week": 1, "7d/d": 1, "1M-2w+1M": 1, "1M": 2, "2w-1w": 2, "1y": 3,
	} {
		q := query()
		var err error
		q.Distance, err = ParseDistance(text)
		rig.Check(t, err)
		if counts, err := c.Count(t.Context(), q); err != nil || len(counts) != want {
			t.Errorf("%s finds %v, %v; want %d groups", text, counts, err, want)
		}
	}
	for _, text := range []string{"", "0", "0d", "1d+2d", "51y", "9999999999s", "7d/", "/d", "now-7d", "1d||"} {
		if d, err := ParseDistance(text); err == nil {
			t.Errorf("took %q as %q", text, d)
		}
	}
}
