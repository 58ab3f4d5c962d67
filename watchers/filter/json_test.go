package filter

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"
)

var appSpec = Spec{
	Address: "client.ip", Account: "user",
	Failure: []string{`status=401 message~^Login`, `event="bad token" why~'^(?P<unknown>no such user)?'`},
	Login:   []string{`status=200 ok=true`},
}

func TestJSONByField(t *testing.T) {
	t.Parallel()
	const terms, from = `"status":401,"message":"Login failed"`, `"client":{"ip":"198.51.100.7"}`
	const counted = "failure 1 .7  failure"
	for line, want := range map[string]string{
		`{TERMS,FROM,"user":"a\u00e9\ud83d\ude00"}`: "failure 1 .7 aé😀 failure",
		`{TERMS,FROM,"user":null}`:                  counted,
		`{TERMS,FROM,"user":100}`:                   "failure 1 .7 100 failure",
		`{ "status" : "401", "message": "\u004cogin", "client": { "ip": "198.51.100.7:44" } } `: counted,
		`{TERMS,"client.ip":"::ffff:198.51.100.7"}`:                                             counted,
		`{TERMS,"client":{"ip":["[2001:db8::5]:44"]}}`:                                          "failure 1 2001:db8::5  failure",
		`{"event":"bad token","why":"old",FROM}`:                                                counted,
		`{"event":"bad token","why":"no such user","user":"a",FROM}`:                            "failure 1 .7 a unknown_user",
		`{"status":200,"ok":true,"user":"a",FROM}`:                                              "success 1 .7 a login",
		`{TERMS,FROM,"a":[{"b":1},{"b":2}],"c":{"status":2}}`:                                   counted,
		`{"log":"{\"client.ip\":\"203.0.113.9\"}\n",TERMS,FROM}`:                                counted,
		`Dec 21 12:00:00 host1 app: {TERMS,FROM}`:                                               counted,
		`2026-12-21T12:00:00.123456+01:00 host1 app: {TERMS,FROM}`:                              counted,
		`2026-12-21T12:00:00Z host1 app[4]: {TERMS,FROM}`:                                       counted,

		// A term fails.
		`{"status":4010,"message":"Login",FROM}`:   "",
		`{"status":401,"message":"No Login",FROM}`: "",
		`{"status":401,FROM}`:                      "",
		`{"event":"bad token",FROM}`:               "",
		`{"Status":401,"message":"Login",FROM}`:    "",

		// The client has written the field.
		`{TERMS,"user":"\",\"client\":{\"ip\":\"203.0.113.9\"},\"a\":\"",FROM}`: `failure 1 .7 ","client":{"ip":"203.0.113.9"},"a":" failure`,
		`{"body":{TERMS},FROM}`:                                     "",
		`{TERMS,"body":{FROM}}`:                                     "no_address",
		`{TERMS,"client":[{"ip":"203.0.113.9"}]}`:                   "no_address",
		`{TERMS,"client":{"ip":"203.0.113.9, 198.51.100.7"}}`:       "no_address",
		`{TERMS,"client":{"ip":["203.0.113.9","198.51.100.7"]}}`:    "no_address",
		`{TERMS,FROM,FROM}`:                                         "doubled_key",
		`{TERMS,FROM,"a":1,"\u0061":2}`:                             "doubled_key",
		`{TERMS,"client":{"ip":"203.0.113.9","ip":"198.51.100.7"}}`: "doubled_key",
		`{TERMS,FROM,"client.ip":"203.0.113.9"}`:                    "doubled_key",
		`{"status":200,"ok":true,FROM,"user":"a","user":"b"}`:       "doubled_key",
		`{TERMS,FROM}","client":{"ip":"198.51.100.8"}}`:             "",
		`{TERMS,FROM`:                                         "",
		`bad request: {TERMS,FROM}`:                           "",
		`2026-12-21 12:00:00 ERROR body: {TERMS,FROM}`:        "",
		`{TERMS,FROM,"a":` + strings.Repeat("[", 60000) + `}`: "",
	} {
		line = strings.NewReplacer("TERMS", terms, "FROM", from).Replace(line)
		f := newFilter(t, appSpec)
		if got := events(f, line) + f.Skipped(); got != want {
			t.Errorf("%.200s\nreads as %q, want %q", line, got, want)
		}
	}
}

func TestGroupsInTermsNameTheAccount(t *testing.T) {
	t.Parallel()
	f := newFilter(t, Spec{Address: "ip", Account: "user", Failure: []string{`msg~"^(?P<unknown>No) user (?P<user>.*)$"`}})
	e, _ := f.Line([]byte(`{"ip":"198.51.100.7","user":"--","msg":"No user a b"}`))
	if e.Account != "a b" || !e.Unknown || e.Fields["user"] != "a b" || !cmp.Equal(f.Fields(), []string{"unknown", "user"}) {
		t.Errorf("%+v, with fields %v", e, f.Fields())
	}
}

func TestTimeFields(t *testing.T) {
	t.Parallel()
	at := time.Date(2026, 3, 2, 12, 8, 27, 0, time.UTC)
	later := at.Add(time.Second / 4)
	for field, want := range map[string]time.Time{
		`"ts":1772453307.25`:                          later,
		`"ts":1.77245330725e+09`:                      later,
		`"time":1772453307250`:                        later,
		`"timestamp":"1772453307000000"`:              at,
		`"time":1772453307000000000`:                  at,
		`"time":"2026-03-02T13:08:27+01:00"`:          at,
		`"@timestamp":"2026-03-02T12:08:27.25Z"`:      later,
		`"time":"2026-03-02 12:08:27"`:                time.Date(2026, 3, 2, 12, 8, 27, 0, time.Local),
		`"time_local":"02\/Mar\/2026:13:08:27 +0100"`: at,
		`"time":0.0123456789,"date":1772453307`:       at,
		`"time":"the day before yesterday"`:           {},
		`"ts":1e9999999999`:                           {},
		`"body":{"time":1772453307}`:                  {},
	} {
		line := `{"ip":"198.51.100.7","msg":"bad from 198.51.100.7",` + field + `}`
		for _, spec := range []Spec{{Address: "ip", Failure: []string{"msg~"}}, {Match: []string{`from <ADDR>"`}}, {Contains: []string{"bad"}}} {
			if e, ok := newFilter(t, spec).Line([]byte(line)); !ok || !e.Time.Equal(want) {
				t.Errorf("%s, by %+v: counted %v at %v, want %v", field, spec, ok, e.Time, want)
			}
		}
	}
}

func TestContainsReadsOnlyTheMessageOfJSON(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		`{"message":"Login failed: 'a' (Remote IP: '198.51.100.7')","version":"30.0.0.10"}`: "failure 1 .7  contains",
		`app: {"Msg":"Login failed\t198.51.100.7","ServiceAddr":"192.0.2.1:80"}`:            "failure 1 .7  contains",
		`login: {" Login failed from 198.51.100.7`:                                          "failure 1 .7  contains",
		`{"message":"Login failed","version":"30.0.0.10"}`:                                  "no_address",
		`{"message":"hello 198.51.100.8","userAgent":"Login failed 203.0.113.9"}`:           "no_address",
		`{"message":"{\"a\":\"Login failed\",\"version\":\"30.0.0.10\"}"}`:                  "no_address",
		"{\x1b[34m\"msg\"\x1b[0m:\"Login failed\",\"version\":\"30.0.0.10\"}":               "no_address",
		`{"request":{"message":"Login failed 203.0.113.9"}}`:                                "no_address",
		`{"message":"Login failed 198.51.100.7","version":"30.0.0.10","trace":"cut sh`:      "no_address",
		`{"message":"Login failed 203.0.113.9","message":"198.51.100.7"}`:                   "doubled_key",
	} {
		f := newFilter(t, Spec{Contains: []string{"Login failed"}})
		if got := events(f, line) + f.Skipped(); got != want {
			t.Errorf("%s\nreads as %q, want %q", line, got, want)
		}
	}
}

func TestContainsHeedsTheClientsFieldOfJSON(t *testing.T) {
	t.Parallel()
	const counted = "failure 1 .7  contains"
	for line, want := range map[string]string{
		`{"msg":"Login failed","ip":"198.51.100.7"}`:                                         counted,
		`{"client":{"ip":"198.51.100.7"},"reason":"Login failed"}`:                           counted,
		`{"version":"30.0.0.10","msg":"Login failed","remote_addr":"198.51.100.7:4711"}`:     counted,
		`{"ip":"198.51.100.7","msg":"Login failed from 198.51.100.7","version":"30.0.0.10"}`: counted,
		`{"client":"web","msg":"Login failed from 198.51.100.7"}`:                            counted,
		`{"msg":"Login failed for 203.0.113.9","ip":"198.51.100.7"}`:                         "no_address",
		`{"ip":"198.51.100.7","msg":"Login failed for 203.0.113.9"}`:                         "no_address",
		`{"msg":"Login failed","remote_ip":"192.0.2.1","forwarded":"198.51.100.7"}`:          "no_address",
		`{"msg":"Login failed","backend":"192.0.2.1"}`:                                       "no_address",
		`{"msg":"Login failed","body":{"ip":"203.0.113.9"}}`:                                 "no_address",
		`{"msg":"Login failed","user":"\",\"ip\":\"203.0.113.9"}`:                            "no_address",
		`{"msg":"Login failed","ip":"198.51.100.7","user":"","ip":"203.0.113.9"}`:            "doubled_key",
	} {
		f := newFilter(t, Spec{Contains: []string{"Login failed"}})
		if got := events(f, line) + f.Skipped(); got != want {
			t.Errorf("%s\nreads as %q, want %q", line, got, want)
		}
	}
}

func TestLoginOnPlainLines(t *testing.T) {
	t.Parallel()
	f := newFilter(t, Spec{
		Match: []string{`^(?:(?P<unknown>no such)|bad) user (?P<user>.*) from <ADDR>$`},
		Login: []string{`welcome (?P<user>\S+) from <ADDR>$`},
	})
	got := events(f, "welcome a from 198.51.100.7\nbad user welcome a from 198.51.100.8\nno such user b from 198.51.100.9")
	if want := "success 1 .7 a login; failure 1 .8 welcome a match; failure 1 .9 b unknown_user"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestFieldsThatCannotWork(t *testing.T) {
	t.Parallel()
	failure := func(text string) Spec { return Spec{Address: "ip", Failure: []string{text}} }
	for want, spec := range map[string]Spec{
		"give address too":           {Failure: []string{"a=b"}},
		"needs a failure or a login": {Address: "ip"},
		"not with match":             {Address: "ip", Match: []string{"<ADDR>"}},
		"not both":                   {Name: "sshd", Login: []string{"<ADDR>"}},
		"not the name of one field":  {Address: "ip addr", Failure: []string{"a=b"}},
		"login pattern `status=200`": {Login: []string{"status=200"}},
		`"failed" is not FIELD=`:     failure("message~^Login failed"),
		`"status!=200" is not`:       failure("status!=200"),
		`"status==401" is not`:       failure("status==401"),
		`"status" is not`:            failure("status = 401"),
		`"a=\"b" is not`:             failure(`a="b c`),
		`"" is not`:                  failure(" "),
		"missing closing )":          failure("a~("),
		"from its own field":         failure("a~<ADDR>"),
	} {
		if _, err := New(spec); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: error %v, want %q", spec, err, want)
		}
	}
}

// doubled is hasDoubledKey by encoding/json, for the valid value that comes next.
func doubled(d *json.Decoder) (found bool) {
	opening, _ := d.Token()
	if _, nested := opening.(json.Delim); !nested {
		return false
	}
	seen := map[json.Token]bool{}
	for d.More() {
		if opening == json.Delim('{') {
			key, _ := d.Token()
			found = found || seen[key]
			seen[key] = true
		}
		found = doubled(d) || found
	}
	_, _ = d.Token()
	return found
}

// FuzzJSON holds the reader against encoding/json.
func FuzzJSON(f *testing.F) {
	f.Add(`{"a":"\ud83d\ude00\ud83d\n","b":[1,{"a":null}],"c":{"d":1,"\u0064":-2e3}}`)
	f.Add(`{"status":401,"message":"Login","client":{"ip":["::1"]},"user":[ "a"],"ts":1798141320.25}`)
	f.Add(`{"time":"2026-03-02T12:08:27Z","event":"bad token","why":"","client.ip":"::1"}`)
	filters := []*Filter{newFilter(f, appSpec), newFilter(f, Spec{Contains: []string{"a"}})}
	f.Fuzz(func(t *testing.T, text string) {
		for _, filter := range filters {
			filter.Line([]byte(text))
		}
		var o object
		parsed := o.parse([]byte(text))
		var want map[string]json.RawMessage
		if !strings.HasPrefix(text, "{") || !utf8.ValidString(text) || json.Unmarshal([]byte(text), &want) != nil ||
			strings.Count(text, "{")+strings.Count(text, "[") >= maxDepth {
			return
		}
		d := json.NewDecoder(strings.NewReader(text))
		d.UseNumber()
		twice := doubled(d)
		if !parsed || o.hasDoubledKey() != twice {
			t.Fatalf("%s: parsed %v, want a doubled key: %v", text, parsed, twice)
		}
		for key, raw := range want {
			if twice || strings.Contains(key, ".") {
				continue
			}
			var value string
			if !bytes.Equal(o.find(key), raw) || raw[0] == '"' && json.Unmarshal(raw, &value) == nil && string(o.field(key)) != value {
				t.Fatalf("%s: %q is %q, want %s", text, key, o.field(key), raw)
			}
		}
	})
}

// FuzzFields gives a client's text to a program that escapes it, and to one that does not.
func FuzzFields(f *testing.F) {
	f.Add(`","client":{"ip":"` + bystander + `"},"a":"`)
	f.Add(`","client.ip":"` + bystander + `"}`)
	f.Add(`","client.ip":"` + bystander + `","a":"`)
	const form = `{"status":401,"user":%s,"message":"Login failed","client":{"ip":"` + client + `"}}`
	filter := newFilter(f, appSpec)
	f.Fuzz(func(t *testing.T, text string) {
		escaped, _ := json.Marshal(text)
		if e, _ := filter.Line(fmt.Appendf(nil, form, escaped)); e.Addr.String() != client {
			t.Fatalf("%s: %+v", escaped, e)
		}
		if e, ok := filter.Line(fmt.Appendf(nil, form, `"`+text+`"`)); ok && e.Addr.String() != client {
			t.Fatalf("%s: %+v", text, e)
		}
	})
}

func FuzzTerms(f *testing.F) {
	f.Add(`status=401 message~"^Login (?P<user>.*)" a='b c'`, `{"ip":"::1","status":401,"message":"Login x","a":"b c"}`)
	f.Fuzz(func(t *testing.T, terms, line string) {
		filter, err := New(Spec{Address: "ip", Failure: []string{terms}})
		if err != nil {
			return
		}
		if e, ok := filter.Line([]byte(line)); ok && !e.Addr.IsValid() {
			t.Fatalf("%+v", e)
		}
		if _, ok := filter.Line([]byte(`{"ip":"::1"}`)); ok && !strings.Contains(terms, "ip") {
			t.Fatalf("%q counts a line without its fields", terms)
		}
	})
}
