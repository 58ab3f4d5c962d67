package elastic

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elastic/go-elasticsearch/v8/esapi"

	"autoban/internal/base/geo"
	"autoban/tests/rig"
	"autoban/tests/standin"
)

func failure(host int) Event {
	addr := netip.AddrFrom4([4]byte{198, 51, 100, byte(host)})
	return Event{Time: time.Now(), Addr: addr, Net: netip.PrefixFrom(addr, 32), Count: 1, Watcher: "ami", Reason: "InvalidPassword"}
}

// A queue holds a few batches.
type queue struct {
	events chan Event
	ready  chan struct{}
	lost   atomic.Uint64
}

const queueSize = 3 * batchSize

func (q *queue) Ready() <-chan struct{} { return q.ready }
func (q *queue) Lost() uint64           { return q.lost.Load() }

func (q *queue) Take() (events []Event) {
	for range len(q.events) {
		events = append(events, <-q.events)
	}
	return events
}

func (q *queue) Offer(r Event) {
	select {
	case q.events <- r:
	default:
		q.lost.Add(1)
	}
	select {
	case q.ready <- struct{}{}:
	default:
	}
}

func ship(t *testing.T, c *Client, stream string) (q *queue, log *rig.Output, stop func()) {
	file := standin.WriteMMDB(t, filepath.Join(t.TempDir(), "test.mmdb"), standin.IPinfo,
		standin.Network{Prefix: "198.51.100.0/24", ASN: 64500, Country: "NL"})
	q, log = &queue{events: make(chan Event, queueSize), ready: make(chan struct{}, 1)}, new(rig.Output)
	s := &Shipper{Client: c, Queue: q, Stream: stream, Host: "edge1", MMDB: []geo.File{geo.File(file)}, Log: slog.New(slog.NewTextHandler(log, nil))}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() { s.Run(ctx); close(done) }()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	return q, log, stop
}

func awaitDocs(t *testing.T, es *standin.Elastic, n int) []standin.Doc {
	t.Helper()
	rig.Eventually(t, fmt.Sprint(n, " documents are stored"), func() bool { return len(es.Docs("autoban")) == n })
	return es.Docs("autoban")
}

// closeTheLoop ships failures and a verdict, and waits until a count finds just the failures.
func closeTheLoop(t *testing.T, c *Client, stream string) {
	s, log, _ := ship(t, c, stream)
	verdict := failure(99)
	verdict.Verdict, verdict.Sentence, verdict.Policy, verdict.Account = "jail", time.Hour, "ssh", "root"
	s.Offer(verdict)
	for i := range 36 {
		s.Offer(failure(i % 12))
	}
	q := query()
	q.Index = stream
	rig.Eventually(t, "the count has the failures", func() bool {
		counts, _ := c.Count(t.Context(), q)
		return counts["64500"] >= 12
	})
	wantCounts(t, c, q, map[string]int{"64500": 12})
	q.Aggregate, q.Cardinality = "source.geo.country_iso_code", "autoban.source"
	wantCounts(t, c, q, map[string]int{"NL": 12})
	if log.String() != "" {
		t.Errorf("logged %s", log)
	}
}

// TestCluster runs against the cluster that AUTOBAN_TEST_ELASTIC names, and otherwise against the stand-in.
func TestCluster(t *testing.T) {
	t.Parallel()
	_, c := cluster(t)
	stream := "autoban-test-" + strings.ToLower(rand.Text())
	if node := os.Getenv("AUTOBAN_TEST_ELASTIC"); node != "" {
		c = connect(t, Cluster{}, node)
		t.Cleanup(func() {
			for _, request := range []esapi.Request{
				esapi.IndicesDeleteDataStreamRequest{Name: []string{stream}}, esapi.IndicesDeleteIndexTemplateRequest{Name: stream},
			} {
				if _, err := c.do(context.Background(), request); err != nil {
					t.Errorf("remove %s: %v", stream, err)
				}
			}
		})
	} else {
		t.Log("using the stand-in, since AUTOBAN_TEST_ELASTIC is not set")
	}
	q := query()
	q.Index = stream + "*"
	wantError(t, c, q, "set elastic-index")
	closeTheLoop(t, c, stream)
	q.Aggregate = "nothing"
	wantError(t, c, q, "set aggregate to")
	q.Aggregate, q.Cardinality = "source.as.number", "nothing"
	wantError(t, c, q, "set cardinality to")
	q.FilterTerm = "nothing"
	wantError(t, c, q, "correct filter-field")
}

func TestAccountStaysText(t *testing.T) {
	t.Parallel()
	es, c := cluster(t)
	s, _, stop := ship(t, c, "autoban")
	r := failure(1)
	const start = "\"}}\n{\"delete\":{}}\n"
	r.Account = start + strings.Repeat("x", 1<<20)
	s.Offer(r)
	stop()
	if docs := es.Docs("autoban"); len(docs) != 1 || docs[0]["user.name"] != r.Account[:maxAccount] || docs[0]["host.name"] != "edge1" {
		t.Fatalf("stored %v", docs)
	}
}

func TestLostReplyStoresNothingTwice(t *testing.T) {
	t.Parallel()
	es, c := cluster(t)
	var bulks atomic.Int32
	es.Spoil(func(r *http.Request, status int, reply standin.Doc) (int, standin.Doc) {
		if r.Method == http.MethodPost && bulks.Add(1) == 1 {
			status = standin.CutShort
		}
		return status, reply
	})
	s, log, stop := ship(t, c, "autoban")
	s.Offer(failure(1))
	rig.Eventually(t, "the bulk is sent again", func() bool { return bulks.Load() >= 2 })
	if stop(); len(es.Docs("autoban")) != 1 || strings.Contains(log.String(), "refused") {
		t.Fatalf("stored %v, logged %s", es.Docs("autoban"), log)
	}
}

func TestItemsFailOneByOne(t *testing.T) {
	t.Parallel()
	es, c := cluster(t)
	faults := map[any]int{"198.51.100.1": http.StatusTooManyRequests, "198.51.100.2": http.StatusBadRequest}
	es.FailItems(func(doc standin.Doc) int {
		defer delete(faults, doc["source.ip"])
		return faults[doc["source.ip"]]
	})
	s, log, stop := ship(t, c, "autoban")
	for i := range 3 {
		s.Offer(failure(i))
	}
	docs := awaitDocs(t, es, 2)
	if stop(); docs[1]["source.ip"] != "198.51.100.1" || !strings.Contains(log.String(), "events were refused") {
		t.Fatalf("stored %v, logged %s", docs, log)
	}
}

func TestOutage(t *testing.T) {
	t.Parallel()
	es, c := cluster(t)
	es.Spoil(standin.Status(http.StatusInternalServerError))
	s, log, _ := ship(t, c, "autoban")
	s.Offer(failure(0))
	rig.Eventually(t, "the outage is logged", func() bool { return strings.Contains(log.String(), "cannot ship") })
	for i := range queueSize + 7 {
		s.Offer(failure(i))
	}
	es.Spoil(nil)
	awaitDocs(t, es, 1+queueSize)
	rig.Eventually(t, "the loss is logged", func() bool { return strings.Contains(log.String(), "count=7") })
}

func TestStopsThoughTheClusterHangs(t *testing.T) {
	t.Parallel()
	es, c := cluster(t)
	es.Spoil(standin.Status(standin.Hang))
	s, log, stop := ship(t, c, "autoban")
	s.Offer(failure(1))
	if stop(); !strings.Contains(log.String(), `"events were not shipped" count=1`) {
		t.Errorf("logged %s", log)
	}
}

func TestShipsWithoutTheTemplatePrivilege(t *testing.T) {
	t.Parallel()
	es, c := cluster(t)
	es.Spoil(func(r *http.Request, status int, reply standin.Doc) (int, standin.Doc) {
		if r.Method != http.MethodPost {
			status = http.StatusForbidden
		}
		return status, reply
	})
	s, log, _ := ship(t, c, "autoban")
	s.Offer(failure(1))
	if awaitDocs(t, es, 1); !strings.Contains(log.String(), "manage_index_templates") {
		t.Errorf("logged %s", log)
	}
}
