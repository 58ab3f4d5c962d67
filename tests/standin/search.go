package standin

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

type field struct{ Field string }

// A searchBody is the part of the query language that the stand-in knows.
type searchBody struct {
	Size  *int
	Query struct {
		Bool struct{ Filter []clause }
	}
	Aggs map[string]struct {
		Composite struct {
			Size    int
			Sources []map[string]struct{ Terms field }
			After   Doc
		}
		Aggs map[string]struct{ Cardinality field }
	}
}

type clause struct {
	Term  map[string]string
	Range map[string]struct{ Gte, Lte string }
}

func only[V any](m map[string]V) (key string, value V) {
	for key, value = range m {
		break
	}
	return key, value
}

func (e *Elastic) search(expression string, params url.Values, body []byte) (int, Doc) {
	request, err := decodeStrictly[searchBody](body)
	name, agg := only(request.Aggs)
	switch {
	case err != nil || len(request.Aggs) != 1 || len(agg.Composite.Sources) != 1 || len(agg.Aggs) != 1:
		return e.reject("search %s: %v", body, err)
	case request.Size == nil || *request.Size != 0 || params.Get("allow_partial_search_results") != "false":
		return e.reject("a search must ask for no documents and no partial results")
	case agg.Composite.Size > 65535:
		return e.reject("too many buckets")
	}
	indices, missing := e.resolve(expression, params.Get("allow_no_indices") != "false")
	if missing != "" {
		return ElasticError(http.StatusNotFound, "index_not_found_exception", "no such index ["+missing+"]")
	}
	keyName, source := only(agg.Composite.Sources[0])
	countName, count := only(agg.Aggs)
	hits, distinct, docCounts := 0, map[any]map[any]bool{}, map[any]int{}
	after := agg.Composite.After[keyName]
	for _, ix := range indices {
		// OpenSearch, and Elasticsearch before 2022, take a field that an index lacks for a keyword.
		if _, isNumber := after.(json.Number); isNumber && ix.mapping[source.Terms.Field] != "long" {
			return ElasticError(http.StatusBadRequest, "illegal_argument_exception", "invalid value, expected string, got Integer")
		}
		for _, f := range []string{source.Terms.Field, count.Cardinality.Field} {
			if ix.mapping[f] == "text" {
				status, reply := ElasticError(http.StatusBadRequest, "illegal_argument_exception",
					"Fielddata is disabled on ["+f+"]. Alternatively, set fielddata=true on ["+f+"].")
				maps.Copy(reply["error"].(Doc), Doc{"type": "search_phase_execution_exception", "reason": "all shards failed"})
				return status, reply
			}
		}
		for _, doc := range ix.docs {
			if slices.ContainsFunc(request.Query.Bool.Filter, func(c clause) bool { return !e.matches(ix, doc, c) }) {
				continue
			}
			hits++
			if key := ix.value(doc, source.Terms.Field); key != nil {
				if docCounts[key]++; distinct[key] == nil {
					distinct[key] = map[any]bool{}
				}
				distinct[key][ix.value(doc, count.Cardinality.Field)] = true
				delete(distinct[key], nil)
			}
		}
	}
	buckets := []Doc{}
	result := Doc{}
	for _, key := range slices.SortedFunc(maps.Keys(distinct), compareKeys) {
		if len(buckets) < cmp.Or(agg.Composite.Size, 10) && (after == nil || compareKeys(key, after) > 0) {
			buckets = append(buckets, Doc{"key": Doc{keyName: key}, "doc_count": docCounts[key], countName: Doc{"value": len(distinct[key])}})
			result["after_key"] = Doc{keyName: key} // Even on the last page that has any.
		}
	}
	result["buckets"] = buckets
	reply := Doc{
		"took": 1, "timed_out": false,
		"_shards": Doc{"total": len(indices), "successful": len(indices), "skipped": 0, "failed": 0},
		"hits":    Doc{"total": Doc{"value": min(hits, 10000), "relation": "eq"}, "hits": []Doc{}},
	}
	if len(indices) > 0 {
		reply["aggregations"] = Doc{name: result}
	}
	return http.StatusOK, reply
}

// value returns a field as it is indexed, or nil.
func (ix *index) value(doc Doc, name string) any {
	if base, ok := strings.CutSuffix(name, ".keyword"); ok && ix.mapping[base] == "text" {
		name = base
	}
	switch {
	case ix.mapping[name] == "" || doc[name] == nil:
		return nil
	case ix.mapping[name] == "long":
		return json.Number(fmt.Sprint(doc[name]))
	}
	return fmt.Sprint(doc[name])
}

func compareKeys(a, b any) int {
	x, y := fmt.Sprint(a), fmt.Sprint(b)
	if _, isNumber := a.(json.Number); isNumber && len(x) != len(y) {
		return len(x) - len(y)
	}
	return strings.Compare(x, y)
}

func (e *Elastic) matches(ix *index, doc Doc, c clause) bool {
	if name, term := only(c.Term); ix.mapping[name] == "text" {
		return slices.Contains(strings.Fields(strings.ToLower(fmt.Sprint(doc[name]))), term)
	} else if name != "" {
		return fmt.Sprint(ix.value(doc, name)) == term
	}
	name, period := only(c.Range)
	at, ok := timeOf(doc)
	return ok && name == "@timestamp" &&
		(period.Gte == "" || !at.Before(e.dateMath(period.Gte))) && (period.Lte == "" || !at.After(e.dateMath(period.Lte)))
}

func timeOf(doc Doc) (time.Time, bool) {
	if at, ok := doc["@timestamp"].(time.Time); ok {
		return at, true
	}
	at, err := time.Parse(time.RFC3339Nano, fmt.Sprint(doc["@timestamp"]))
	return at, err == nil
}

var dateStep = regexp.MustCompile(`^(?:([+-])(\d*)([yMwdhHms])|/([dhHms]))`)

// dateMath works in UTC, and rounds down as gte does. It cannot round to weeks, months or years.
func (e *Elastic) dateMath(text string) time.Time {
	units := map[string]time.Duration{"s": time.Second, "m": time.Minute, "h": time.Hour, "H": time.Hour, "d": 24 * time.Hour, "w": 7 * 24 * time.Hour}
	at := time.Now().UTC()
	for rest := strings.TrimPrefix(text, "now"); rest != ""; {
		step := dateStep.FindStringSubmatch(rest)
		if step == nil {
			e.reject("failed to parse date field [%s]", text)
			break
		}
		rest = rest[len(step[0]):]
		n, _ := strconv.Atoi(step[1] + cmp.Or(step[2], "1"))
		switch step[3] {
		case "":
			at = at.Truncate(units[step[4]])
		case "y":
			at = at.AddDate(n, 0, 0)
		case "M":
			at = at.AddDate(0, n, 0)
		default:
			at = at.Add(time.Duration(n) * units[step[3]])
		}
	}
	return at
}

// ECS maps the fields that Failures writes.
func ECS() Mapping {
	return Mapping{"source.as.number": "long", "source.ip": "ip", "event.outcome": "keyword"}
}

// Failures returns a failure of just now from each of n distinct sources in an AS.
func Failures(asn, n int) (docs []Doc) {
	for i := range n {
		addr := fmt.Sprintf("2001:db8:%x:%x::1", asn&0xffff, i)
		docs = append(docs, Doc{"@timestamp": time.Now(), "event.outcome": "failure", "source.as.number": asn, "source.ip": addr})
	}
	return docs
}
