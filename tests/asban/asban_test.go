package asban_test

import (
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

	"autoban/tests/rig"
	"autoban/tests/rig/asnode"
	"autoban/tests/standin"
)

// An address in each part of the two networks, and one in neither.
const (
	inBad, inBad6     = "203.0.113.10", "2001:db8:bad::1"
	inBoth, inWorse   = "203.0.113.200", "198.18.0.1"
	outsideBothGroups = "192.0.2.7"
)

func TestASBanBlocksAndReleases(t *testing.T) {
	t.Parallel()
	n := asnode.New(t)
	clients := n.Clients(inBad, inBad6, inBoth, inWorse, outsideBothGroups)
	n.AttackedBy(asnode.BadAS, asnode.WorseAS)
	rig.Contains(t, n.Autoban("asban", "plan"), "AS64500", "block: 11 distinct sources", "Would add 512 IPv4 addresses and 65536 IPv6 /64s")
	rig.Equal(t, n.Must("nft", "list", "ruleset"), "")

	n.Configure()
	n.Autoban("list", "jail") // On a host in use, the tables are there before the section is.
	n.Reconfigure()
	n.Autoban("asban", "sync")
	rig.Reaches(clients, outsideBothGroups)
	for _, addr := range []string{inBad, inBad6, inBoth, inWorse} {
		rig.Dropped(clients, addr)
	}
	clients.AssertDropped("tcp", inBad, rig.Server4, rig.EchoPort)
	for _, addr := range []string{inBad, inBad6} {
		clients.Echo(addr, 53)
		n.AssertReaches("tcp", rig.ServerFor(addr), addr, 53)
		n.AssertReaches("udp", rig.ServerFor(addr), addr, 53)
	}
	rig.Contains(t, n.Autoban("why", inBoth), "is dropped by asban", "as part of AS64500 and AS64501")
	list := rig.Decode[struct {
		Groups []struct {
			Group   string
			Sources int
			IPv4    int `json:"ipv4_addresses"`
		}
	}](t, n.Autoban("asban", "list", "--json"))
	rig.Equal(t, fmt.Sprint(list.Groups), "[{AS64500 11 256} {AS64501 11 384}]")

	saved, err := os.Stat(n.StateFile())
	rig.Check(t, err)
	commits := n.Commits()
	rig.Contains(t, n.Autoban("asban", "sync"), "Nothing to change")
	rig.Equal(t, commits(), 0)
	rig.Equal(t, len(n.RIPE.Requests()), 2)
	if now, err := os.Stat(n.StateFile()); err != nil || !os.SameFile(saved, now) {
		t.Errorf("the state file was written again: %v", err)
	}

	n.AttackedBy(asnode.WorseAS)
	rig.Contains(t, n.Autoban("asban", "sync"), "unblock: not over the limit of 10", "Removed 128 IPv4")
	rig.Equal(t, commits(), 2) // One for each family.
	rig.Reaches(clients, inBad)
	rig.Reaches(clients, inBad6)
	rig.Dropped(clients, inBoth)
	n.Autoban("add", "whitelist", "=", inBoth)
	rig.Reaches(clients, inBoth)

	n.Must("nft", "flush", "ruleset")
	n.Autoban("restore")
	rig.Dropped(clients, inWorse)
}

func TestASBanErrorsUnblockNothing(t *testing.T) {
	t.Parallel()
	n := asnode.New(t)
	n.AttackedBy(asnode.BadAS)
	n.Autoban("asban", "sync")
	n.AttackedBy()
	commits := n.Commits()
	for said, fault := range map[string]standin.Fault{
		"partial": standin.Edit(func(reply standin.Doc) { reply["timed_out"] = true }),
		"503":     standin.Status(http.StatusServiceUnavailable),
	} {
		n.Elastic.Spoil(fault)
		n.Refuses(1, []string{"asban", "sync"}, said)
	}
	n.Elastic.Spoil(standin.Status(standin.Hang))
	n.Reconfigure("elastic-timeout = 200ms")
	n.Refuses(1, []string{"asban", "sync"}, "no answer in time")
	n.Elastic.Spoil(nil)
	n.Reconfigure("filter-term = Failed")
	n.Refuses(1, []string{"asban", "sync"}, "correct filter-field or filter-term")
	n.Refuses(1, []string{"asban", "plan"}, "correct filter-field or filter-term")
	rig.Equal(t, commits(), 0)
	n.Holds("asban", "203.0.113.0/24", "2001:db8:bad::/48")
}

func TestASBanSparesAndBlocksByHand(t *testing.T) {
	t.Parallel()
	n := asnode.New(t, "never = AS64501")
	clients := n.Clients(inBad, inBoth)
	n.RIPE.Announce(64502, "198.51.100.0/24", "192.0.2.0/24")
	n.AttackedBy(asnode.WorseAS, 64502)
	r := n.Try("asban", "sync")
	rig.Contains(t, r.Stdout, "skip: it is listed in never")
	rig.Contains(t, r.Stderr, "own address "+rig.Server4)
	rig.Equal(t, r.Code, 0)
	n.Holds("asban")

	n.Refuses(1, []string{"add", "asban", "=", "AS64501"}, "listed in never")
	n.Refuses(1, []string{"add", "asban", "=", "AS64999"}, "no prefixes")
	n.Refuses(1, []string{"add", "asban", "=", "10.0.0.0/8"}, "not public")
	n.Refuses(2, []string{"add", "asban", "=", "Chinanet"}, "is no group")
	n.Refuses(2, []string{"add", "asban", "=", "AS64500", "--for", "1h"}, "until it is deleted")
	n.Env = []string{"SSH_CONNECTION=" + inBad + " 40000 " + rig.Server4 + " 22"}
	n.Refuses(1, []string{"add", "asban", "=", "AS64500"}, "--force")
	n.Autoban("add", "asban", "=", "AS64500", "192.0.2.0/25", "--force")
	n.Autoban("asban", "sync")
	rig.Reaches(clients, inBoth)
	rig.Dropped(clients, inBad)
	rig.Contains(t, n.Autoban("asban", "list"), "blocked by hand")

	n.Autoban("del", "asban", "=", "as64500")
	n.Holds("asban", "192.0.2.0/25")
	n.Autoban("del", "asban", "=", "all")
	n.Holds("asban")
	n.Autoban("asban", "sync")
	n.Holds("asban")
}

func TestASBanDaemonRetriesAndBansMeanwhile(t *testing.T) {
	t.Parallel()
	n := asnode.New(t)
	n.AttackedBy(asnode.BadAS)
	answer := make(chan struct{})
	n.Elastic.Spoil(func(r *http.Request, _ int, reply standin.Doc) (int, standin.Doc) {
		select {
		case <-answer:
		case <-r.Context().Done():
		}
		return http.StatusInternalServerError, reply
	})
	p, daemon := n.Guarded(n.Section("retry-interval = 50ms"))
	rig.Eventually(t, "a round has begun", func() bool { return len(n.Elastic.Requests()) > 0 })
	p.Fail(outsideBothGroups, 10)
	n.Await("jail", outsideBothGroups)
	close(answer)
	daemon.AwaitLog("the round has failed")
	n.Elastic.Spoil(nil)
	daemon.AwaitLog(`"blocked group"`)
	n.Holds("asban", "203.0.113.0/24", "2001:db8:bad::/48")

	n.Elastic.Spoil(standin.Status(standin.Hang))
	asked := len(n.Elastic.Requests())
	daemon.Signal(syscall.SIGHUP)
	rig.Eventually(t, "a round has begun", func() bool { return len(n.Elastic.Requests()) > asked })
	n.Autoban("add", "asban", "=", "AS64501")
	n.Await("asban", "198.18.0.0/24")
	rig.Equal(t, daemon.Stop(), 0)
	rig.Lacks(t, daemon.Stderr.String(), "slow to stop")
}

func TestASBanNeedsNoOutsideData(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(inBoth, "2001:db8:bad:ffff::1", outsideBothGroups)
	p, daemon := n.Guarded("[asban]\nlimit = 3\ninterval = 50ms")
	for i := range 4 {
		p.Fail(fmt.Sprint("203.0.113.", i+1), 1)
		p.Fail(fmt.Sprintf("2001:db8:bad:%d::1", i), 1)
		p.Fail(fmt.Sprint("2001:db8:600d::", i+1), 1)
		p.Fail(fmt.Sprint("192.0.2.", 1+i%3), 1)
	}
	n.Await("asban", "203.0.113.0/24")
	n.Await("asban", "2001:db8:bad::/48")
	n.Holds("asban", "203.0.113.0/24", "2001:db8:bad::/48")
	rig.Reaches(clients, outsideBothGroups)
	rig.Dropped(clients, inBoth)
	rig.Dropped(clients, "2001:db8:bad:ffff::1")
	n.Autoban("del", "watch", "=", "203.0.113.1")
	daemon.AwaitLog(`"unblocked group"`)
	rig.Reaches(clients, inBoth)
}

func TestASBanCountsTheFleet(t *testing.T) {
	t.Parallel()
	here, there := rig.NewNode(t), rig.NewNode(t)
	socket := there.Path("redis.sock")
	redis := there.Start(exec.Command("redis-server", "--port", "0", "--unixsocket", socket, "--save", "", "--dir", there.Dir))
	rig.Eventually(t, "Redis listens", func() bool { return strings.Contains(redis.Stdout.String(), "eady to accept") })
	section := "[redis]\nurl = unix://" + socket
	here.Configure(section, "node = here", "[asban]\nlimit = 3")
	here.Autoban("add", "watch", "=", "203.0.113.1", "203.0.113.2")
	p, _ := there.Guarded(section, "node = there")
	rig.Contains(t, here.Autoban("asban", "sync"), "Nothing to change")
	for _, addr := range []string{"203.0.113.2", "203.0.113.3", "203.0.113.4"} {
		p.Fail(addr, 1)
	}
	rig.Eventually(t, "both nodes' sources count", func() bool {
		return strings.Contains(here.Autoban("asban", "sync"), "block: 4 distinct sources")
	})
	redis.Kill()
	here.Refuses(1, []string{"asban", "sync"}, "the fleet's sources")
	here.Holds("asban", "203.0.113.0/24")
}

func TestASBanLoopClosesThroughElasticsearch(t *testing.T) {
	t.Parallel()
	n := asnode.New(t)
	n.Elastic.OpenSearch, n.Elastic.Authorization = true, "Basic bWU6aHVudGVyMg=="
	standin.WriteMMDB(t, n.Path("asn.mmdb"), standin.GeoLite2ASN, standin.Network{Prefix: "203.0.113.0/24", ASN: asnode.BadAS})
	n.WriteFile("password", "hunter2\n")
	keys := []string{"ship-index = autoban", "mmdb = asn.mmdb", "elastic-user = me", "elastic-password_file = password"}
	n.Reconfigure(keys...)
	rig.Contains(t, n.Autoban("check"), "nothing has been shipped yet")

	p, daemon := n.Guarded("[autoban]\nmaxcount = 1\nwhitelist = 203.0.113.99", n.Section(append(keys, "interval = 100ms", "retry-interval = 100ms")...))
	p.Fail("203.0.113.99", 1)
	for i := range 11 {
		p.Fail(fmt.Sprint("203.0.113.", i+1), 1)
	}
	n.Await("asban", "2001:db8:bad::/48")
	rig.Equal(t, daemon.Stop(), 0)
	docs := n.Elastic.Docs("autoban")
	rig.Equal(t, len(docs), 22)
	rig.Contains(t, fmt.Sprint(docs), "event.outcome:failure", "event.provider:ami", "user.name:100", "event.action:jail", "sentence_seconds:1200")
	rig.Lacks(t, daemon.Stderr.String(), "hunter2")
}

func TestNetbanNetRunsAsItIs(t *testing.T) {
	t.Parallel()
	n := asnode.New(t)
	clients := n.Clients(inBad, inBoth)
	var docs []standin.Doc
	for i := range 6 {
		docs = append(docs, standin.Doc{"@timestamp": time.Now(), "ssh_action": "Failed", "asn.asn": "AS64500", "asn.ip": fmt.Sprint("203.0.113.", i)})
	}
	n.Elastic.Put("logstash-1", standin.Mapping{"ssh_action": "keyword", "asn.asn": "keyword", "asn.ip": "ip"}, docs...)
	n.Configure("[general]\ndebug = False\n[net]\nset-name = inet filter netban\nelastic-host = " + strings.TrimPrefix(n.ElasticURL, "http://") +
		"\nelastic-index = logstash-*\naggregate = asn.asn\ncardinality = asn.ip\nfilter-field = ssh_action\nfilter-term = Failed" +
		"\ndistance = 7d\nlimit = 5\nbuckets = 10\ninterval = 3600\nretry-interval = 600")
	n.Env = []string{"AUTOBAN_NET_PREFIX_URL=" + n.RIPEURL}
	n.Refuses(1, []string{"check"}, "FAIL asban set-name", "add it to your firewall")

	const firewall = `flush ruleset
		table inet filter {
			set netban { type ipv4_addr; flags interval; }
			chain input { type filter hook input priority 0; ip saddr @netban udp dport 5060 drop; }
		}`
	filled := func() bool { return len(n.Set("inet", "filter", "netban")) > 0 }
	n.MustInput(firewall, "nft", "-f", "-")
	rig.Contains(t, n.Autoban("check"), "over the limit: 1", "RIPEstat at 127.0.0.1", "can hold networks")
	n.Daemon()
	rig.Eventually(t, "the user's set is filled", filled)
	clients.AssertReaches("tcp", inBad, rig.Server4, rig.EchoPort) // Only the user's rule drops.
	rig.Dropped(clients, inBad)

	n.Autoban("add", "whitelist", "=", inBoth)
	rig.Reaches(clients, inBoth)
	n.MustInput(firewall, "nft", "-f", "-")
	rig.Eventually(t, "the user's set is filled again", filled)
	rig.Reaches(clients, inBoth)
	rig.Dropped(clients, inBad)
}

func TestASBanCheckNamesTheCure(t *testing.T) {
	t.Parallel()
	n := asnode.New(t, "elastic-api-key = id:s3cret", "mmdb = missing.mmdb")
	r := n.Try("check")
	rig.Contains(t, r.Stdout, "FAIL asban Elasticsearch", "401", "FAIL asban prefixes", "missing.mmdb")
	rig.Lacks(t, r.Stdout+r.Stderr, "s3cret", "aWQ6czNjcmV0")
	n.Reconfigure("elastic-index = nothing-*")
	n.RIPE.Spoil(standin.Edit(func(reply standin.Doc) { reply["status"] = "maintenance" }))
	n.Refuses(1, []string{"check"}, "set elastic-index", "maintenance")
	rig.Equal(t, n.Must("nft", "list", "ruleset"), "")
	if _, err := os.Stat(n.StateFile() + ".asban"); err == nil {
		t.Error("check has written files")
	}
}

// TestASBanRealLists has nft merge the same lists, and sends packets from a network that stays all the while.
func TestASBanRealLists(t *testing.T) {
	t.Parallel()
	n := asnode.New(t)
	clients := n.Clients(inBad)
	lists := map[int][]string{asnode.BadAS: {"203.0.113.0/24"}}
	for _, asn := range []int{4134, 4837, 8151} {
		lists[asn] = append(standin.RealPrefixes(t, asn), fmt.Sprintf("203.0.%d.0/24", 112+asn%2*2)) // It merges with the one that stays.
	}
	for asn, list := range lists {
		n.RIPE.Announce(asn, list...)
	}
	n.AttackedBy(asnode.BadAS)
	rig.Reaches(clients, inBad)
	n.Autoban("asban", "sync")

	conn, err := clients.DialFrom("udp", inBad, rig.Server4, rig.EchoPort, time.Second)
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
	for _, asns := range [][]int{{asnode.BadAS, 4134, 4837}, {asnode.BadAS, 4837, 8151}, {asnode.BadAS, 4134}} {
		n.AttackedBy(asns...)
		n.Autoban("asban", "sync")
		var all []string
		for _, asn := range asns {
			all = append(all, lists[asn]...)
		}
		n.Holds("asban", mergedByNft(n.Node, all)...)
	}
	_ = conn.SetReadDeadline(time.Now().Add(rig.Silence))
	if _, err := conn.Read(make([]byte, 1)); err == nil || sent.Load() == 0 {
		t.Fatalf("of %d packets, one got through", sent.Load())
	}
}

func mergedByNft(n *rig.Node, prefixes []string) []string {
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

func TestASBanInAUserNamespace(t *testing.T) {
	t.Parallel()
	out := asnode.InUserNamespace(rig.NewNode(t), asnode.SpacedPrefixes(5000), `
		count() { nft list set ip autoban asban | grep -o /24 | wc -l; }
		$0 add asban = NL; count; $0 del asban = NL; count`)
	rig.Equal(t, out, "5000\n0\n")
}
