package elastic

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"github.com/elastic/go-elasticsearch/v8/esapi"
)

const (
	timeField = "@timestamp"
	pageSize  = 1000
	maxGroups = 1000 * pageSize
)

// A Query selects documents, and says how to count them. Its errors call each field by its key in the configuration.
type Query struct {
	Index                   string // names or patterns, with commas between them
	FilterField, FilterTerm string
	Distance                Distance
	Aggregate, Cardinality  string
}

// Count returns, for each value of the Aggregate field, the number of distinct values of the Cardinality field.
// It never returns a partial answer. The map is empty only if the query is sound and has found nothing recent.
func (c *Client) Count(ctx context.Context, q Query) (map[string]int, error) {
	counts, err := c.count(ctx, q)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c, err)
	}
	return counts, nil
}

// count pages through all groups. A terms aggregation ordered by cardinality would be shorter, but each
// shard sends only its own top groups, so it can miss the widest.
func (c *Client) count(ctx context.Context, q Query) (map[string]int, error) {
	counts := map[string]int{}
	var after *string
	for range maxGroups / pageSize {
		p, err := c.search(ctx, q, object{"gte": "now-" + q.Distance}, pageSize, after)
		if err != nil {
			return nil, err
		}
		maps.Copy(counts, p.counts)
		switch {
		case len(counts) > maxGroups:
			return nil, q.tooMany()
		case p.after == nil && len(counts) == 0 && p.hits == 0:
			return counts, c.probe(ctx, q)
		case p.after == nil:
			return counts, q.vet(counts)
		case after != nil && *p.after == *after:
			return nil, errors.New("it sends the same page again and again")
		}
		after = p.after
	}
	return nil, q.tooMany()
}

// probe fails if the filter matches no document of any age. Such a mistake must not pass for a quiet time and unblock everybody.
func (c *Client) probe(ctx context.Context, q Query) error {
	p, err := c.search(ctx, q, object{"lte": "now"}, 1, nil)
	if err == nil && p.hits == 0 && len(p.counts) == 0 {
		return fmt.Errorf("no document in %s has %s and %s = %q: correct filter-field or filter-term; for a text field, write %[3]s.keyword",
			q.Index, timeField, q.FilterField, q.FilterTerm)
	}
	return err
}

func (q Query) vet(counts map[string]int) error {
	if len(counts) == 0 {
		return fmt.Errorf("no failure in %s has the field %s: set aggregate to the field that holds the group, "+
			"or set aggregate = %s and let mmdb do the grouping", q.Index, q.Aggregate, q.Cardinality)
	}
	for _, n := range counts {
		if n > 0 {
			return nil
		}
	}
	return fmt.Errorf("no failure in %s has the field %s: set cardinality to the field that holds the address", q.Index, q.Cardinality)
}

func (q Query) tooMany() error {
	return fmt.Errorf("%s has more than %d values: shorten distance", q.Aggregate, maxGroups)
}

func (c *Client) search(ctx context.Context, q Query, period object, size int, after *string) (page, error) {
	composite := object{"size": size, "sources": []object{{"group": object{"terms": object{"field": q.Aggregate}}}}}
	if after != nil {
		// Every type of field parses a string, and an index that lacks the field may take nothing else.
		composite["after"] = object{"group": *after}
	}
	body, err := c.do(ctx, esapi.SearchRequest{
		Index:                     []string{url.PathEscape(strings.ReplaceAll(q.Index, " ", ""))},
		AllowNoIndices:            new(true), // False would fail if any one pattern matched nothing.
		AllowPartialSearchResults: new(false),
		Body: encode(object{
			"size": 0,
			"query": object{"bool": object{"filter": []object{
				{"term": object{q.FilterField: q.FilterTerm}},
				{"range": object{timeField: period}},
			}}},
			"aggs": object{"groups": object{
				"composite": composite,
				"aggs":      object{"sources": object{"cardinality": object{"field": q.Cardinality}}},
			}},
		}),
	})
	var p page
	if err == nil {
		p, err = parsePage(body)
	}
	return p, q.explain(err)
}

// ErrNoIndex says that Query.Index names nothing.
var ErrNoIndex = errors.New("no index matches")

func noIndex(name string) error {
	return fmt.Errorf("%w %s: set elastic-index to one that GET _cat/indices lists", ErrNoIndex, name)
}

func (q Query) explain(err error) error {
	r, refused := errors.AsType[*refusal](err)
	switch {
	case errors.Is(err, ErrNoIndex):
		return noIndex(q.Index)
	case !refused:
		return err
	}
	reason := r.Reason + " " + r.deepest().Reason
	switch {
	case r.Type == "index_not_found_exception":
		for name := range strings.SplitSeq(strings.ReplaceAll(q.Index, " ", ""), ",") {
			if strings.Contains(reason, "["+name+"]") {
				return noIndex(name)
			}
		}
		return noIndex(q.Index)
	case strings.Contains(reason, "fielddata=true") && strings.Contains(reason, "["+q.Cardinality+"]"):
		return fmt.Errorf("%s is a text field, which cannot be counted: set cardinality = %[1]s.keyword", q.Cardinality)
	case strings.Contains(reason, "fielddata=true"):
		return fmt.Errorf("%s is a text field, which cannot be counted: set aggregate = %[1]s.keyword", q.Aggregate)
	case r.status == http.StatusForbidden:
		return fmt.Errorf("%w: give the user the read privilege on %s", err, q.Index)
	}
	return err
}

type page struct {
	counts map[string]int
	hits   int
	after  *string // nil on the last page, and only there: others may be empty too
}

type groupKey struct{ Group json.RawMessage }

func (k groupKey) String() string {
	text := string(k.Group)
	_ = json.Unmarshal(k.Group, &text) // A number stays as it was written.
	return text
}

func parsePage(body []byte) (page, error) {
	var reply struct {
		TimedOut bool                            `json:"timed_out"`
		Shards   *struct{ Total, Failed int }    `json:"_shards"`
		Clusters struct{ Total, Successful int } `json:"_clusters"`
		Hits     struct{ Total struct{ Value int } }

		Aggregations struct {
			Groups struct {
				After   *groupKey `json:"after_key"`
				Buckets []struct {
					Key     groupKey
					Sources *struct{ Value int }
				}
			}
		}
	}
	err := json.Unmarshal(body, &reply)
	groups := reply.Aggregations.Groups
	switch {
	case err != nil:
		return page{}, fmt.Errorf("the reply is cut short or not a search result: %w", err)
	case reply.Shards == nil:
		return page{}, errors.New("the reply is not a search result")
	case reply.TimedOut:
		return page{}, errors.New("the answer is partial: the search timed out")
	case reply.Shards.Failed > 0:
		return page{}, fmt.Errorf("the answer is partial: %d of %d shards failed", reply.Shards.Failed, reply.Shards.Total)
	case reply.Clusters.Successful < reply.Clusters.Total:
		return page{}, errors.New("the answer is partial: a remote cluster did not answer")
	case reply.Shards.Total == 0:
		return page{}, ErrNoIndex
	case groups.Buckets == nil:
		return page{}, errors.New("the reply lacks the aggregation")
	}
	p := page{counts: map[string]int{}, hits: reply.Hits.Total.Value}
	if groups.After != nil {
		p.after = new(groups.After.String())
	}
	for _, b := range groups.Buckets {
		if b.Key.Group == nil || b.Sources == nil {
			return page{}, errors.New("the reply has a bucket without a key or a count")
		}
		p.counts[b.Key.String()] = b.Sources.Value
	}
	return p, nil
}
