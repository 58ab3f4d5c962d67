package importer

import (
	"strings"
	"testing"

	"autoban/internal/base/duration"
	"autoban/internal/modules"
)

func FuzzRead(f *testing.F) {
	c, err := modules.Parse("", "[policy.ssh]\nset4 = ip Inet4 ssh_ban", nil)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(`[{"IP": "192.0.2.1", "nfSet": "ip Inet4 ssh_ban", "timestamp": 4797854403.0}, {"IP": "::/0", "timestamp": 1e300}, 7]`)
	f.Add("table ip autoban {\nset jail {\nelements = { 192.0.2.1 timeout 20m }\n}\n}\n")
	f.Add("address\n192.0.2.1 # one\n[2001:db8::1]\n192.0.2.5 - 192.0.2.9\n")
	f.Fuzz(func(t *testing.T, content string) {
		batch, err := Options{Config: c}.Read(strings.NewReader(content))
		if err != nil {
			return
		}
		for _, e := range batch.Elements {
			if !e.Exists() || e.Timeout < 0 || e.Timeout > duration.Max || e.Left > e.Timeout {
				t.Fatalf("%+v is no element", e)
			}
		}
	})
}
