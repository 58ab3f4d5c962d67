package modules

import (
	"fmt"
	"strings"
	"testing"
)

func TestRedisSections(t *testing.T) {
	for lines, want := range map[string]string{
		"":                                        "tcp [127.0.0.1:6379] 0 : false",
		"url = rediss://u:p%2F@[::1]:7/3":         "tcp [[::1]:7] 3 u:p/ true",
		"url = redis://p@h\ntls = yes":            "tcp [h:6379] 0 :p true",
		"url = redis://u:p@h\npassword = a#b":     "tcp [h:6379] 0 u:a#b false",
		"url = unix:///run/r.sock?db=2":           "unix [/run/r.sock] 2 : false",
		"url = redis://h\nsentinel = m":           "tcp [h:26379] 0 : false",
		"cluster = yes\nservers = b:1, c:2":       "tcp [127.0.0.1:6379 b:1 c:2] 0 : false",
		"url = h:6379":                            "f:2: [redis] url: write redis://",
		"url = redis://h:99999":                   "f:2: [redis] url: write redis://",
		"url = redis://h?password=x":              "f:2: [redis] url: write redis://",
		"url = redis://h/1\ncluster = yes":        "only database 0",
		"cluster = yes\nsentinel = m":             "either a Cluster",
		"servers = b:1":                           "need cluster = yes",
		"url = unix:///r\ntls = yes":              "a unix socket goes with none",
		"node = two words":                        "not a node's name",
		"tls_cert = /nowhere":                     "f:2: [redis] tls_cert: open /nowhere",
		"cluster = yes\nservers = redis://:p@h:1": "write each server as HOST:PORT",
	} {
		c, err := Parse("f", "[redis]\n"+lines, nil)
		r := c.Redis
		got := fmt.Sprintf("%s %v %d %s:%s %t", r.Network, r.Servers, r.DB, r.Username, r.Password, r.TLS != nil)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q gives %q, want %q", lines, got, want)
		}
	}
}

func FuzzRedisURLKeepsItsPassword(f *testing.F) {
	for _, sign := range []string{"", "/", "1/", "#", "?", "%", "@", ":", " ", "1?db="} {
		f.Add(sign)
	}
	f.Fuzz(func(t *testing.T, head string) {
		const tail = "5esame"
		for _, form := range []string{"redis://user:%s@host/1", "unix://:%s@/run/r.sock"} {
			r := localRedis(0)
			err := setRedisURL(r, fmt.Sprintf(form, head+tail))
			if shown := fmt.Sprint(err); strings.Contains(shown, tail) || err == nil && strings.Contains(r.String(), tail) {
				t.Fatalf("%q shows in %q or %q", head+tail, shown, r)
			}
		}
	})
}
