package modules

import (
	"fmt"
	"strings"
	"testing"
)

func TestASBanDefaults(t *testing.T) {
	for text, want := range map[string]string{
		"[asban]":                                        "/24 /48 from the sets",
		"[asban]\nmmdb = a.mmdb":                         "asn from the sets",
		"[net]":                                          "asn from [http://127.0.0.1:9200] syslog-* source.as.number",
		"[asban]\nelastic-host = a, https://b":           "asn from [http://a:9200 https://b] syslog-* source.as.number",
		"[asban]\nfilter-term = x\ngroup = /16":          "/16 /48 from [http://127.0.0.1:9200] syslog-* source.ip",
		"[asban]\nship-index = own":                      "/24 /48 from [http://127.0.0.1:9200] own source.ip",
		"[asban]\nship-index=own\nmmdb=a\ngroup=country": "country from [http://127.0.0.1:9200] own source.geo.country_iso_code",
	} {
		c, err := Parse("autoban.conf", text, nil)
		if err != nil || len(c.Warnings) > 0 {
			t.Fatalf("%q: %v %v", text, err, c.Warnings)
		}
		a, from := c.ASBan, "the sets"
		if a.Cluster != nil {
			from = fmt.Sprint(a.Cluster.Nodes, " ", a.Query.Index, " ", a.Query.Aggregate)
		}
		if got := fmt.Sprint(a.Grouping, " from ", from); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func TestASBanMistakes(t *testing.T) {
	for text, want := range map[string]string{
		"group = asn":                       "needs mmdb or elastic-host",
		"group = country":                   "set mmdb to a file that has countries",
		"group = /4":                        "autoban.conf:2: [asban] group: write asn",
		"never = NL":                        "set mmdb",
		"never = AS1, Cloudflare":           `"Cloudflare" is no group`,
		"prefix-url = https://x/?k=s3cret":  "{asn}",
		"elastic-host = ftp://me:s3cret@x":  "write host:port",
		"elastic-password = s3cret":         "go together",
		"elastic-ca = nothing.pem":          "no such file",
		"aggregate =":                       "give it a value",
		"set-name = netban":                 "names no set",
		"ship-index = Logs-*":               "cannot name a data stream",
		"interval = 0":                      "above 0",
		"[net]\nset-name = inet filter net": "keep one of them",
	} {
		_, err := Parse("autoban.conf", "[asban]\n"+text, nil)
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "s3cret") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
