package tests

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"autoban/tests/rig"
	"autoban/tests/standin"
)

// Two networks, an address in each part of them, and one in neither.
const (
	badAS, worseAS    = 64500, 64501
	inBad, inBad6     = "203.0.113.10", "2001:db8:bad::1"
	inBoth, inWorse   = "203.0.113.200", "198.18.0.1"
	outsideBothGroups = "192.0.2.7"
)

// An asbanNode is a node with stand-ins for Elasticsearch and RIPEstat on its loopback interface.
type asbanNode struct {
	*node
	es             *standin.Elastic
	ripe           *standin.RIPEstat
	esURL, ripeURL string
}

func newASBanNode(t testing.TB, keys ...string) *asbanNode {
	n := &asbanNode{node: newNode(t), es: standin.NewElastic(t), ripe: standin.NewRIPEstat(t)}
	n.esURL = standin.Serve(t, n.es, n.Listen("tcp", "127.0.0.1:0"))
	n.ripeURL = standin.Serve(t, n.ripe, n.Listen("tcp", "127.0.0.1:0")) + standin.RIPEstatPath
	n.ripe.Announce(badAS, "203.0.113.0/24", "2001:db8:bad::/48", "-192.0.2.0/24")
	n.ripe.Announce(worseAS, "203.0.113.128/25", "198.18.0.0/24")
	n.attackedBy()
	n.reconfigure(keys...)
	return n
}

func (n *asbanNode) section(keys ...string) string {
	return strings.Join(append([]string{"[asban]", "elastic-host = " + n.esURL, "prefix-url = " + n.ripeURL}, keys...), "\n")
}

func (n *asbanNode) reconfigure(keys ...string) {
	n.configure("[asmanager]\nenabled = no", n.section(keys...))
}

// attackedBy makes these the only networks over the limit. Another has failed often, but from few sources.
func (n *asbanNode) attackedBy(asns ...int) {
	docs := slices.Repeat(standin.Failures(64499, 10), 20)
	for _, asn := range asns {
		docs = append(docs, standin.Failures(asn, 11)...)
	}
	n.es.Put("syslog-1", standin.ECS(), docs...)
}

// commits returns a function that tells how many transactions anyone has committed since.
func (n *asbanNode) commits() func() uint32 {
	generation := func() (id uint32) {
		rig.Check(n.t, n.Do(func() error {
			conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
			if err != nil {
				return err
			}
			defer conn.Close()
			header := netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETGEN, Flags: netlink.Request}
			replies, err := conn.Execute(netlink.Message{Header: header, Data: make([]byte, 4)})
			if err == nil {
				id = binary.BigEndian.Uint32(replies[0].Data[8:]) // The first attribute is NFTA_GEN_ID.
			}
			return err
		}))
		return id
	}
	before := generation()
	return func() uint32 { return generation() - before }
}

func TestASBanBlocksAndReleases(t *testing.T) {
	t.Parallel()
	n := newASBanNode(t)
	clients := n.clients(inBad, inBad6, inBoth, inWorse, outsideBothGroups)
	n.attackedBy(badAS, worseAS)
	contains(t, n.autoban("asban", "plan"), "AS64500", "block: 11 distinct sources", "Would add 512 IPv4 addresses and 65536 IPv6 /64s")
	equal(t, n.Must("nft", "list", "ruleset"), "")

	n.configure()
	n.autoban("list", "jail") // On a host in use, the tables are there before the section is.
	n.reconfigure()
	n.autoban("asban", "sync")
	reaches(clients, outsideBothGroups)
	for _, addr := range []string{inBad, inBad6, inBoth, inWorse} {
		dropped(clients, addr)
	}
	clients.AssertDropped("tcp", inBad, server4, echoPort)
	for _, addr := range []string{inBad, inBad6} {
		clients.Echo(addr, 53)
		n.AssertReaches("tcp", serverFor(addr), addr, 53)
		n.AssertReaches("udp", serverFor(addr), addr, 53)
	}
	contains(t, n.autoban("why", inBoth), "is dropped by asban", "as part of AS64500 and AS64501")
	list := decode[struct {
		Groups []struct {
			Group   string
			Sources int
			IPv4    int `json:"ipv4_addresses"`
		}
	}](t, n.autoban("asban", "list", "--json"))
	equal(t, fmt.Sprint(list.Groups), "[{AS64500 11 256} {AS64501 11 384}]")

	saved, err := os.Stat(n.stateFile())
	rig.Check(t, err)
	commits := n.commits()
	contains(t, n.autoban("asban", "sync"), "Nothing to change")
	equal(t, commits(), 0)
	equal(t, len(n.ripe.Requests()), 2)
	if now, err := os.Stat(n.stateFile()); err != nil || !os.SameFile(saved, now) {
		t.Errorf("the state file was written again: %v", err)
	}

	n.attackedBy(worseAS)
	contains(t, n.autoban("asban", "sync"), "unblock: not over the limit of 10", "Removed 128 IPv4")
	equal(t, commits(), 2) // One for each family.
	reaches(clients, inBad)
	reaches(clients, inBad6)
	dropped(clients, inBoth)
	n.autoban("add", "whitelist", "=", inBoth)
	reaches(clients, inBoth)

	n.Must("nft", "flush", "ruleset")
	n.autoban("restore")
	dropped(clients, inWorse)
}

func TestASBanErrorsUnblockNothing(t *testing.T) {
	t.Parallel()
	n := newASBanNode(t)
	n.attackedBy(badAS)
	n.autoban("asban", "sync")
	n.attackedBy()
	commits := n.commits()
	for said, fault := range map[string]standin.Fault{
		"partial": standin.Edit(func(reply standin.Doc) { reply["timed_out"] = true }),
		"503":     standin.Status(http.StatusServiceUnavailable),
	} {
		n.es.Spoil(fault)
		n.refuses(1, []string{"asban", "sync"}, said)
	}
	n.es.Spoil(standin.Status(standin.Hang))
	n.reconfigure("elastic-timeout = 200ms")
	n.refuses(1, []string{"asban", "sync"}, "no answer in time")
	n.es.Spoil(nil)
	n.reconfigure("filter-term = Failed")
	n.refuses(1, []string{"asban", "sync"}, "correct filter-field or filter-term")
	n.refuses(1, []string{"asban", "plan"}, "correct filter-field or filter-term")
	equal(t, commits(), 0)
	n.holds("asban", "203.0.113.0/24", "2001:db8:bad::/48")
}

func TestASBanSparesAndBlocksByHand(t *testing.T) {
	t.Parallel()
	n := newASBanNode(t, "never = AS64501")
	clients := n.clients(inBad, inBoth)
	n.ripe.Announce(64502, "198.51.100.0/24", "192.0.2.0/24")
	n.attackedBy(worseAS, 64502)
	r := n.try("asban", "sync")
	contains(t, r.Stdout, "skip: it is listed in never")
	contains(t, r.Stderr, "own address "+server4)
	equal(t, r.Code, 0)
	n.holds("asban")

	n.refuses(1, []string{"add", "asban", "=", "AS64501"}, "listed in never")
	n.refuses(1, []string{"add", "asban", "=", "AS64999"}, "no prefixes")
	n.refuses(1, []string{"add", "asban", "=", "10.0.0.0/8"}, "not public")
	n.refuses(2, []string{"add", "asban", "=", "Chinanet"}, "is no group")
	n.refuses(2, []string{"add", "asban", "=", "AS64500", "--for", "1h"}, "until it is deleted")
	n.env = []string{"SSH_CONNECTION=" + inBad + " 40000 " + server4 + " 22"}
	n.refuses(1, []string{"add", "asban", "=", "AS64500"}, "--force")
	n.autoban("add", "asban", "=", "AS64500", "192.0.2.0/25", "--force")
	n.autoban("asban", "sync")
	reaches(clients, inBoth)
	dropped(clients, inBad)
	contains(t, n.autoban("asban", "list"), "blocked by hand")

	n.autoban("del", "asban", "=", "as64500")
	n.holds("asban", "192.0.2.0/25")
	n.autoban("del", "asban", "=", "all")
	n.holds("asban")
	n.autoban("asban", "sync")
	n.holds("asban")
}

func TestASBanDaemonRetriesAndBansMeanwhile(t *testing.T) {
	t.Parallel()
	n := newASBanNode(t)
	n.attackedBy(badAS)
	answer := make(chan struct{})
	n.es.Spoil(func(r *http.Request, _ int, reply standin.Doc) (int, standin.Doc) {
		select {
		case <-answer:
		case <-r.Context().Done():
		}
		return http.StatusInternalServerError, reply
	})
	p, daemon := n.guarded(n.section("retry-interval = 50ms"))
	rig.Eventually(t, "a round has begun", func() bool { return len(n.es.Requests()) > 0 })
	p.fail(outsideBothGroups, 10)
	n.await("jail", outsideBothGroups)
	close(answer)
	daemon.AwaitLog("the round has failed")
	n.es.Spoil(nil)
	daemon.AwaitLog(`"blocked group"`)
	n.holds("asban", "203.0.113.0/24", "2001:db8:bad::/48")

	n.es.Spoil(standin.Status(standin.Hang))
	asked := len(n.es.Requests())
	daemon.Signal(syscall.SIGHUP)
	rig.Eventually(t, "a round has begun", func() bool { return len(n.es.Requests()) > asked })
	n.autoban("add", "asban", "=", "AS64501")
	n.await("asban", "198.18.0.0/24")
	equal(t, daemon.Stop(), 0)
	lacks(t, daemon.Stderr.String(), "slow to stop")
}

func TestASBanNeedsNoOutsideData(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(inBoth, "2001:db8:bad:ffff::1", outsideBothGroups)
	p, daemon := n.guarded("[asban]\nlimit = 3\ninterval = 50ms")
	for i := range 4 {
		p.fail(fmt.Sprint("203.0.113.", i+1), 1)
		p.fail(fmt.Sprintf("2001:db8:bad:%d::1", i), 1)
		p.fail(fmt.Sprint("2001:db8:600d::", i+1), 1)
		p.fail(fmt.Sprint("192.0.2.", 1+i%3), 1)
	}
	n.await("asban", "203.0.113.0/24")
	n.await("asban", "2001:db8:bad::/48")
	n.holds("asban", "203.0.113.0/24", "2001:db8:bad::/48")
	reaches(clients, outsideBothGroups)
	dropped(clients, inBoth)
	dropped(clients, "2001:db8:bad:ffff::1")
	n.autoban("del", "watch", "=", "203.0.113.1")
	daemon.AwaitLog(`"unblocked group"`)
	reaches(clients, inBoth)
}

func TestASBanCountsTheFleet(t *testing.T) {
	t.Parallel()
	here, there := newNode(t), newNode(t)
	socket := there.path("redis.sock")
	redis := there.Start(exec.Command("redis-server", "--port", "0", "--unixsocket", socket, "--save", "", "--dir", there.dir))
	rig.Eventually(t, "Redis listens", func() bool { return strings.Contains(redis.Stdout.String(), "eady to accept") })
	section := "[redis]\nurl = unix://" + socket
	here.configure(section, "node = here", "[asban]\nlimit = 3")
	here.autoban("add", "watch", "=", "203.0.113.1", "203.0.113.2")
	p, _ := there.guarded(section, "node = there")
	contains(t, here.autoban("asban", "sync"), "Nothing to change")
	for _, addr := range []string{"203.0.113.2", "203.0.113.3", "203.0.113.4"} {
		p.fail(addr, 1)
	}
	rig.Eventually(t, "both nodes' sources count", func() bool {
		return strings.Contains(here.autoban("asban", "sync"), "block: 4 distinct sources")
	})
	redis.Kill()
	here.refuses(1, []string{"asban", "sync"}, "the fleet's sources")
	here.holds("asban", "203.0.113.0/24")
}

func TestASBanLoopClosesThroughElasticsearch(t *testing.T) {
	t.Parallel()
	n := newASBanNode(t)
	n.es.OpenSearch, n.es.Authorization = true, "Basic bWU6aHVudGVyMg=="
	standin.WriteMMDB(t, n.path("asn.mmdb"), standin.GeoLite2ASN, standin.Network{Prefix: "203.0.113.0/24", ASN: badAS})
	n.write("password", "hunter2\n")
	keys := []string{"ship-index = autoban", "mmdb = asn.mmdb", "elastic-user = me", "elastic-password_file = password"}
	n.reconfigure(keys...)
	contains(t, n.autoban("check"), "nothing has been shipped yet")

	p, daemon := n.guarded("[autoban]\nmaxcount = 1\nwhitelist = 203.0.113.99", n.section(append(keys, "interval = 100ms", "retry-interval = 100ms")...))
	p.fail("203.0.113.99", 1)
	for i := range 11 {
		p.fail(fmt.Sprint("203.0.113.", i+1), 1)
	}
	n.await("asban", "2001:db8:bad::/48")
	equal(t, daemon.Stop(), 0)
	docs := n.es.Docs("autoban")
	equal(t, len(docs), 22)
	contains(t, fmt.Sprint(docs), "event.outcome:failure", "event.provider:ami", "user.name:100", "event.action:jail", "sentence_seconds:1200")
	lacks(t, daemon.Stderr.String(), "hunter2")
}

func TestNetbanNetRunsAsItIs(t *testing.T) {
	t.Parallel()
	n := newASBanNode(t)
	clients := n.clients(inBad, inBoth)
	var docs []standin.Doc
	for i := range 6 {
		docs = append(docs, standin.Doc{"@timestamp": time.Now(), "ssh_action": "Failed", "asn.asn": "AS64500", "asn.ip": fmt.Sprint("203.0.113.", i)})
	}
	n.es.Put("logstash-1", standin.Mapping{"ssh_action": "keyword", "asn.asn": "keyword", "asn.ip": "ip"}, docs...)
	n.configure("[general]\ndebug = False\n[net]\nset-name = inet filter netban\nelastic-host = " + strings.TrimPrefix(n.esURL, "http://") +
		"\nelastic-index = logstash-*\naggregate = asn.asn\ncardinality = asn.ip\nfilter-field = ssh_action\nfilter-term = Failed" +
		"\ndistance = 7d\nlimit = 5\nbuckets = 10\ninterval = 3600\nretry-interval = 600")
	n.env = []string{"AUTOBAN_NET_PREFIX_URL=" + n.ripeURL}
	n.refuses(1, []string{"check"}, "FAIL asban set-name", "add it to your firewall")

	const firewall = `flush ruleset
		table inet filter {
			set netban { type ipv4_addr; flags interval; }
			chain input { type filter hook input priority 0; ip saddr @netban udp dport 5060 drop; }
		}`
	filled := func() bool { return len(n.Set("inet", "filter", "netban")) > 0 }
	n.MustInput(firewall, "nft", "-f", "-")
	contains(t, n.autoban("check"), "over the limit: 1", "RIPEstat at 127.0.0.1", "can hold networks")
	n.daemon()
	rig.Eventually(t, "the user's set is filled", filled)
	clients.AssertReaches("tcp", inBad, server4, echoPort) // Only the user's rule drops.
	dropped(clients, inBad)

	n.autoban("add", "whitelist", "=", inBoth)
	reaches(clients, inBoth)
	n.MustInput(firewall, "nft", "-f", "-")
	rig.Eventually(t, "the user's set is filled again", filled)
	reaches(clients, inBoth)
	dropped(clients, inBad)
}

func TestASBanCheckNamesTheCure(t *testing.T) {
	t.Parallel()
	n := newASBanNode(t, "elastic-api-key = id:s3cret", "mmdb = missing.mmdb")
	r := n.try("check")
	contains(t, r.Stdout, "FAIL asban Elasticsearch", "401", "FAIL asban prefixes", "missing.mmdb")
	lacks(t, r.Stdout+r.Stderr, "s3cret", "aWQ6czNjcmV0")
	n.reconfigure("elastic-index = nothing-*")
	n.ripe.Spoil(standin.Edit(func(reply standin.Doc) { reply["status"] = "maintenance" }))
	n.refuses(1, []string{"check"}, "set elastic-index", "maintenance")
	equal(t, n.Must("nft", "list", "ruleset"), "")
	if _, err := os.Stat(n.stateFile() + ".asban"); err == nil {
		t.Error("check has written files")
	}
}

// TestASBanRealLists has nft merge the same lists, and sends packets from a network that stays all the while.
func TestASBanRealLists(t *testing.T) {
	t.Parallel()
	n := newASBanNode(t)
	clients := n.clients(inBad)
	lists := map[int][]string{badAS: {"203.0.113.0/24"}}
	for _, asn := range []int{4134, 4837, 8151} {
		lists[asn] = append(standin.RealPrefixes(t, asn), fmt.Sprintf("203.0.%d.0/24", 112+asn%2*2)) // It merges with the one that stays.
	}
	for asn, list := range lists {
		n.ripe.Announce(asn, list...)
	}
	n.attackedBy(badAS)
	reaches(clients, inBad)
	n.autoban("asban", "sync")

	conn, err := clients.DialFrom("udp", inBad, server4, echoPort, time.Second)
	rig.Check(t, err)
	defer conn.Close()
	var sent atomic.Int64
	go func() {
		for ; sent.Load() < 500_000 && t.Context().Err() == nil; time.Sleep(200 * time.Microsecond) {
			if _, err := conn.Write([]byte{'?'}); err == nil {
				sent.Add(1)
			}
		}
	}()
	for _, asns := range [][]int{{badAS, 4134, 4837}, {badAS, 4837, 8151}, {badAS, 4134}} {
		n.attackedBy(asns...)
		n.autoban("asban", "sync")
		var all []string
		for _, asn := range asns {
			all = append(all, lists[asn]...)
		}
		n.holds("asban", mergedByNft(n.node, all)...)
	}
	_ = conn.SetReadDeadline(time.Now().Add(rig.Silence))
	if _, err := conn.Read(make([]byte, 1)); err == nil || sent.Load() == 0 {
		t.Fatalf("of %d packets, one got through", sent.Load())
	}
}

func mergedByNft(n *node, prefixes []string) []string {
	script := "table inet witness\ndelete table inet witness\ntable inet witness {\n" +
		"set v4 { type ipv4_addr; flags interval; auto-merge; }\nset v6 { type ipv6_addr; flags interval; auto-merge; }\n}\n"
	for set, v6 := range map[string]bool{"v4": false, "v6": true} {
		if part := slices.DeleteFunc(slices.Clone(prefixes), func(p string) bool { return strings.Contains(p, ":") != v6 }); len(part) > 0 {
			script += fmt.Sprintf("add element inet witness %s { %s }\n", set, strings.Join(part, ", "))
		}
	}
	n.MustInput(script, "nft", "-f", "-")
	return slices.AppendSeq(slices.Collect(maps.Keys(n.Set("inet", "witness", "v4"))), maps.Keys(n.Set("inet", "witness", "v6")))
}

// spacedPrefixes returns prefixes that do not merge. No packet is ever sent to them.
func spacedPrefixes(count int) (prefixes []string) {
	for i := range count {
		prefixes = append(prefixes, fmt.Sprintf("%d.%d.%d.0/24", 11+i>>15, i>>7&255, i&127*2))
	}
	return prefixes
}

// inUserNamespace runs a script as the root of a new user namespace, who cannot enlarge socket buffers. $0 is autoban.
func inUserNamespace(n *node, prefixes []string, script string) string {
	var networks []standin.Network
	for _, prefix := range prefixes {
		networks = append(networks, standin.Network{Prefix: prefix, ASN: badAS, Country: "NL"})
	}
	n.configure("[asban]\ngroup = country\nmmdb = " + standin.WriteMMDB(n.t, n.path("lite.mmdb"), standin.IPinfo, networks...))
	cmd := exec.Command("unshare", "-rn", "sh", "-ec", script, n.binary)
	cmd.Env = n.command().Env
	r := n.Run(cmd)
	if r.Code != 0 {
		n.t.Fatalf("exit %d: %s", r.Code, r.Stderr)
	}
	return r.Stdout
}

func TestASBanInAUserNamespace(t *testing.T) {
	t.Parallel()
	out := inUserNamespace(newNode(t), spacedPrefixes(5000), `
		count() { nft list set ip autoban asban | grep -o /24 | wc -l; }
		$0 add asban = NL; count; $0 del asban = NL; count`)
	equal(t, out, "5000\n0\n")
}
