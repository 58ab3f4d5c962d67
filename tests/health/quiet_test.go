package health_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"autoban/tests/rig"
)

func TestAHealthyHostIsQuietAfterAStartAReloadAndAFlush(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Env = []string{"AUTOBAN_SERVICE_HOST=10.96.0.7", "AUTOBAN_METRICS_PORT=tcp://10.96.0.7:9838", "AUTOBAN_PORT_9838_TCP_PROTO=tcp"}
	n.WriteFile("list.txt", "203.0.113.77\n")
	daemon := withLog(n, rig.NewPBX(n).Section(), "[feed.own]\nfile = list.txt")
	quiet := func() {
		t.Helper()
		rig.Contains(t, n.Autoban("status"), "All is well")
		for line := range strings.Lines(n.AwaitMetrics("autoban_part_up")) {
			if strings.HasPrefix(line, "autoban_part_up{") {
				rig.Contains(t, line, "} 1")
			}
		}
	}
	quiet()
	n.Autoban("reload")
	quiet()
	n.FlushRules()
	quiet()
	rig.Lacks(t, daemon.Stderr.String(), "part=")
}

func TestPartsWaitForTheNetworkAtBoot(t *testing.T) {
	t.Parallel()
	const server = "198.51.100.80"
	n := rig.NewNode(t)
	dns := rig.NewNameServer(n)
	dns.Set("office.example", "203.0.113.5")
	n.WriteFile("resolv.conf", "nameserver "+server+"\n")
	withLog(n, "[feed.far]\nurl = http://"+server+"/list\n[autoban]\nwhitelist = office.example")
	out := n.AwaitStatus(0, "feed.far             it waits for the network", "name office.example  it waits for the network")
	rig.Lacks(t, out, "DOWN")
	n.AwaitMetrics(gauge("feed.far", 1))

	list := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "203.0.113.77") })}
	defer list.Close()
	listener := n.Listen("tcp", ":80")
	go func() { _ = list.Serve(listener) }()
	n.WriteFile("resolv.conf", "nameserver 127.0.0.53\n")
	n.Must("ip", "address", "add", server+"/32", "dev", "lo")
	n.AwaitStatus(0, "1 listed", "All is well.")
}
