package tests

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestASecondDaemonRefusesToStart(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.refuses(1, []string{"health"}, "not running")
	n.daemon()
	equal(t, n.do("health"), "ok\n")
	n.refuses(1, []string{"run"}, "another autoban")
	n.env = []string{"AUTOBAN_NFTABLES_TABLE=second", "DOCKER_NFT_FILE=second.nft"}
	n.daemon()
	contains(t, n.Must("nft", "list", "tables"), "ip6 autoban", "ip6 second")
}

func TestADryRunDecidesButDropsNothing(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients, p := n.clients(attacker), newPBX(n)
	n.configure(p.section())
	n.do("add whitelist = " + bystander)
	ruleset, state := n.Must("nft", "--stateless", "list", "ruleset"), n.saved()
	daemon := n.daemon("--dry-run")
	p.fail(bystander, 10)
	p.fail(attacker, 10)
	daemon.AwaitLog(`"would be jailed" addr=` + attacker)
	reaches(clients, attacker)
	equal(t, daemon.Stop(), 0)
	lacks(t, daemon.Stderr.String(), bystander)
	equal(t, n.Must("nft", "--stateless", "list", "ruleset"), ruleset)
	equal(t, n.saved(), state)
}

func TestADisabledDaemonIdlesUntilEnabled(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p := newPBX(n)
	n.configure(p.section(), "[autoban]\nenabled = no")
	daemon := n.Start(n.command("run"))
	daemon.AwaitLog("idling")
	equal(t, n.Must("nft", "list", "tables"), "")
	n.configure(p.section())
	daemon.Signal(syscall.SIGHUP)
	p.fail(attacker, 10)
	n.await("jail", attacker)
}

func TestAReloadLeavesNoGap(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker, bystander)
	p, daemon := n.guarded("[autoban]\nmaxcount = 1000\nwhitelist = " + bystander)
	n.do("add " + bystander)
	n.do("del whitelist = all")
	reaches(clients, bystander)
	for i := range 10 {
		p.fail(attacker, 10)
		n.reload(daemon, p.section(), "[autoban]\nmaxcount = 101\njailtime = 1h", strings.Repeat("[policy.extra]", i%2))
	}
	dropped(clients, bystander)

	n.configure(p.section(), "[autoban]\nmaxcount = many")
	daemon.Signal(syscall.SIGHUP)
	daemon.AwaitLog("autoban.conf:7: [autoban] maxcount")
	p.fail(attacker, 1)
	equal(t, n.await("jail", attacker).Timeout, time.Hour)
	equal(t, p.loginCount(), 1)
}

func (n *node) get(url string) string {
	n.t.Helper()
	client := http.Client{Transport: &http.Transport{DialContext: n.DialContext, DisableKeepAlives: true}}
	response, err := client.Get(url)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	rig.Check(n.t, err)
	return string(body)
}

// awaitMetrics returns the page once it has all of the texts.
func (n *node) awaitMetrics(texts ...string) (page string) {
	n.t.Helper()
	for _, text := range texts {
		rig.Eventually(n.t, "the metrics have "+text, func() bool {
			page = n.get("http://127.0.0.1:9838/metrics")
			return strings.Contains(page, text)
		})
	}
	return page
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker)
	p, daemon := n.guarded("[metrics]")
	p.fail(attacker, 10)
	p.fail(bystander, 2)
	n.await("watch", bystander)
	flow, err := clients.DialFrom("udp", attacker, server4, echoPort, rig.Patience)
	rig.Check(t, err)
	defer flow.Close()
	_, err = io.WriteString(flow, "one packet")
	rig.Check(t, err)
	n.do("add 192.0.2.1 192.0.2.3")
	n.reload(daemon, p.section(), "[metrics]")
	page := n.awaitMetrics(
		`autoban_events_total{kind="failure",source="ami"} 12`, `autoban_verdicts_total{policy="default",verdict="jailed"} 1`,
		`autoban_set_size{set="jail"} 1`, `autoban_set_size{set="watch"} 1`, `autoban_set_size{set="blacklist"} 2`,
		`autoban_packets_dropped_total{set="jail"} 1`, `autoban_queue_overflow_total{source="ami"} 0`,
		`autoban_source_up{source="ami"} 1`, "autoban_ban_latency_seconds_count 1",
	)
	lacks(t, page, "198.51.100.")
	equal(t, n.get("http://127.0.0.1:9838/healthz"), "ok\n")
	_ = p.listener.Close()
	p.with(func() { _ = p.conn.Close() })
	n.awaitMetrics(`autoban_source_up{source="ami"} 0`)
}

func TestLogsAsJSON(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded("[autoban]\nlogformat = json")
	p.send(strings.Repeat(failure(attacker, "\x1b\u009b"), 10))
	daemon.AwaitLog("jailed")
	lines := strings.Split(strings.TrimSpace(daemon.Stderr.String()), "\n")
	type line struct{ Level, Msg, Addr, Sentence, Account string }
	equal(t, decode[line](t, lines[len(lines)-1]), line{"INFO", "jailed", attacker, "20m", "\x1b\u009b"})
	lacks(t, daemon.Stderr.String(), "\x1b", "\u009b")
}

func TestLogsToSyslog(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, dev := newPBX(n), n.path("dev")
	rig.Check(t, os.Mkdir(dev, 0o755))
	syslog := n.ListenPacket("unixgram", dev+"/log")
	n.configure(p.section(), "[autoban]\nlogformat = syslog")
	cmd := exec.Command("unshare", "--mount", "sh", "-c", `mount --bind "$1" /dev && exec "$0" run`, n.binary, dev)
	cmd.Env = n.command().Env
	n.Start(cmd)
	const sources = 50 // Their lines wait together, and each must still be a message of its own.
	var burst strings.Builder
	for i := range sources {
		burst.WriteString(strings.Repeat(failure(fmt.Sprint("203.0.113.", i+1), "100"), 10))
	}
	p.send(burst.String())
	_ = syslog.SetDeadline(time.Now().Add(rig.Patience))
	for jailed, buf := 0, make([]byte, 2000); jailed < sources; {
		size, _, err := syslog.ReadFrom(buf)
		rig.Check(t, err)
		message := string(buf[:size])
		if strings.Count(message, "msg=") != 1 {
			t.Fatalf("one message holds several lines: %s", message)
		}
		if strings.HasPrefix(message, "<30>") && strings.Contains(message, "]: msg=jailed addr=203.0.113.") {
			jailed++
		}
	}
}

func TestSystemdHearsReadyAndTheWatchdog(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	systemd := n.ListenPacket("unixgram", "@notify")
	n.env = []string{"NOTIFY_SOCKET=@notify", "WATCHDOG_USEC=300000"}
	n.Start(n.command("run"))
	_ = systemd.SetDeadline(time.Now().Add(rig.Patience))
	for _, want := range []string{"READY=1", "WATCHDOG=1"} {
		for buf, size := make([]byte, 100), 0; string(buf[:size]) != want; {
			var err error
			size, _, err = systemd.ReadFrom(buf)
			rig.Check(t, err)
		}
		contains(t, n.Must("nft", "list", "ruleset"), "@jail")
	}
}

func TestCheckFailsOnAnUnknownKey(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure(newPBX(n).section(), "[autoban]\nmaxcuont = 3")
	n.refuses(1, []string{"check"}, `FAIL configuration`, `autoban.conf:7: unknown key "maxcuont"`, `"maxcount"`, "ok   ami")
	equal(t, n.Must("nft", "list", "tables"), "")
	n.daemon().AwaitLog("maxcuont")
}

func TestADaemonThatHasLostItsInterfacesIsNotHealthy(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	link := rig.Connect(n.Host, []string{server4}, rig.NewHost(t), []string{villain4})
	daemon := n.daemon()
	n.Must("ip", "link", "set", link, "down")
	n.autoban("health")
	n.Must("ip", "link", "delete", link)
	n.refuses(1, []string{"health"}, "the network interfaces are gone")
	rig.Connect(n.Host, []string{server4}, rig.NewHost(t), []string{villain4})
	n.autoban("health")
	equal(t, daemon.Stop(), 0)
}
