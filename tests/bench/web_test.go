package bench_test

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"autoban/tests/rig"
)

func BenchmarkJSONAndAccessLines(b *testing.B) {
	const size = 512000
	http := []string{"--filter", "http:aggressive"}
	fields := []string{"--address", "request.remote_ip", "--account", "user_id", "--failure", "status=401 request.uri~^/private"}
	n := rig.NewNode(b)
	fmt.Println("\nLines of the recorded access logs, over half of which count, for each second of processor time (target: 500,000)")
	for _, c := range []struct {
		name, sample string
		flags        []string
	}{
		{"http, combined", "nginx-1.22-combined.log", http},
		{"http, HAProxy", "haproxy-2.6-syslog.log", http},
		{"http, Caddy's JSON", "caddy-2.6.log", http},
		{"JSON by field", "caddy-2.6.log", fields},
	} {
		content, err := os.ReadFile("watchers/filter/testdata/http/" + c.sample)
		rig.Check(b, err)
		log := n.WriteFile("big.log", strings.Repeat(string(content), size/strings.Count(string(content), "\n")))
		output, times := cpuTimes(n, 5, func() *exec.Cmd {
			return n.Command(slices.Concat([]string{"scan", "--json", log}, c.flags)...)
		})
		if report := rig.Decode[struct{ Lines, Failures int }](b, output); report.Lines != size || report.Failures < size/3 {
			b.Fatalf("%s: got %+v", c.name, report)
		}
		var rates rig.Series
		for _, ms := range times {
			rates = append(rates, size/ms*1000)
		}
		rates.Print(c.name, "lines/s")
	}
}
