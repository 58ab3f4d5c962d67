package tests

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"autoban/internal/modules"
	"autoban/tests/rig"
)

const (
	listed4, listed6   = "203.0.113.70", "2001:db8:f00::7"
	inRange, unlisted4 = "192.0.2.130", "203.0.113.99"
	noSource           = "[asmanager]\nenabled = no\n"
)

// A listServer serves one list on a node's loopback.
type listServer struct {
	url string

	mu       sync.Mutex
	body     string
	requests int
}

func serveList(n *node, entries ...string) *listServer {
	listener := n.Listen("tcp", "127.0.0.1:0")
	s := &listServer{url: "http://" + listener.Addr().String() + "/list"}
	s.set(entries...)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.requests++
		fmt.Fprint(w, s.body)
	})}
	go func() { _ = server.Serve(listener) }()
	n.t.Cleanup(func() { _ = server.Close() })
	return s
}

func (s *listServer) set(entries ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.body = strings.Join(entries, "\n") + "\n"
}

func (s *listServer) asked() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.requests
}

func (s *listServer) section(name string, keys ...string) string {
	return fmt.Sprintf("[feed.%s]\nurl = %s\n%s\n", name, s.url, strings.Join(keys, "\n"))
}

// awaitFeed waits until the kernel drops an address by a feed, or until it no longer does.
func (n *node) awaitFeed(addr string, drops bool) {
	n.t.Helper()
	rig.Eventually(n.t, fmt.Sprint("a feed drops ", addr, ": ", drops), func() bool {
		return strings.Contains(n.try("why", addr).Stdout, "is dropped by feed.") == drops
	})
}

func (n *node) feeds() []modules.FeedStatus {
	return decode[map[string][]modules.FeedStatus](n.t, n.autoban("feed", "list", "--json"))["feeds"]
}

func TestAFeedDropsWhatItsAddressesOpen(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(listed4, listed6, inRange, unlisted4)
	list := serveList(n, listed4, listed6, "192.0.2.128/25")
	p, daemon := n.guarded(list.section("bad"), "[metrics]")
	n.awaitStatus(0, "3 listed") // Both families are loaded by then.
	for _, addr := range []string{listed4, listed6, inRange} {
		dropped(clients, addr)
		clients.Echo(addr, 53)
		n.AssertReaches("udp", serverFor(addr), addr, 53)
		n.AssertReaches("tcp", serverFor(addr), addr, 53)
	}
	reaches(clients, unlisted4)

	contains(t, n.autoban("why", inRange), "is dropped by feed.bad (connections that it opens)", "To free it: autoban allow "+inRange)
	contains(t, n.autoban("why", "--json", listed6), `"dropped": true`, `"feed.bad"`)
	n.refuses(1, []string{"unban", listed4}, listed4+" is still dropped by feed.bad", "autoban allow")
	contains(t, n.autoban("status"), "feed.bad")
	contains(t, n.autoban("check"), "feed.bad: 3 entries")
	contains(t, n.autoban("feed", "list"), "bad", "block", "in force")
	equal(t, n.feeds()[0].Dropped, 3)
	n.awaitMetrics(`autoban_feed_entries{feed="bad"} 3`, `autoban_feed_packets_dropped_total{feed="bad"} 3`, `autoban_feed_stale{feed="bad"} 0`)
	n.autoban("save")
	lacks(t, n.saved()+n.autoban("show")+n.autoban("list"), listed4, "feed")

	list.set(unlisted4, listed6, "192.0.2.128/25")
	n.autoban("feed", "update")
	daemon.AwaitLog("written=2")
	dropped(clients, unlisted4)
	reaches(clients, listed4)

	n.reload(daemon, p.section(), list.section("bad", "ports = tcp/5060"), "[nftables]\nhook = input")
	n.awaitStatus(0, "3 listed")
	reaches(clients, unlisted4)
	clients.AssertDropped("tcp", unlisted4, server4, echoPort)
	contains(t, n.Must("nft", "list", "chain", "ip", "autoban", "feed_bad"), "hook input")

	n.reload(daemon, p.section())
	clients.AssertReaches("tcp", unlisted4, server4, echoPort)
	rig.Eventually(t, "the feed has left both tables", func() bool { return !strings.Contains(n.Must("nft", "list", "ruleset"), "feed") })
}

func TestAFeedLeavesOutWhatTheHostNeeds(t *testing.T) {
	t.Parallel()
	const private, peer, gateway, neighbour, whitelisted = "192.168.7.7", "203.0.113.10", "203.0.113.20", "203.0.113.34", "203.0.113.50"
	n := newNode(t)
	clients := n.clients(private, peer, gateway, neighbour, whitelisted, listed4)
	list := serveList(n, "203.0.113.0/24", "192.168.0.0/16", "10.0.0.0/8", "127.0.0.0/8")
	n.write("asterisk/pjsip.conf", "")
	n.configure(noSource, list.section("wide"), "[autoban]\npeers = asterisk\nwhitelist = "+whitelisted)
	daemon := n.daemon()
	n.awaitFeed(peer, true)
	daemon.AwaitLog("10.0.0.0/8 127.0.0.0/8 192.168.0.0/16")
	reaches(clients, private)
	reaches(clients, whitelisted)
	contains(t, n.autoban("why", whitelisted), "it is whitelisted", "feed.wide")

	n.write("asterisk/pjsip.conf", identify("trunk", peer))
	reaches(clients, peer)
	dropped(clients, gateway)
	n.Must("ip", "route", "add", "default", "via", gateway)
	reaches(clients, gateway)
	dropped(clients, neighbour)
	n.Must("ip", "address", "add", "203.0.113.33/30", "dev", "lo", "noprefixroute")
	n.awaitFeed(neighbour, false)
	n.Must("ip", "address", "del", "203.0.113.33/30", "dev", "lo")
	n.awaitFeed(neighbour, true)

	daemon.Stop()
	dropped(clients, listed4)
	n.autoban("allow", listed4)
	reaches(clients, listed4)
}

func TestAFeedOutlastsItsServerRestartsAndFlushes(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(listed4, inRange)
	list := serveList(n, listed4, "192.0.2.128/25")
	_, daemon := n.guarded(list.section("bad"))
	n.awaitFeed(listed4, true)
	loads := func() int { return strings.Count(daemon.Stderr.String(), "loaded a feed") }
	rig.Eventually(t, "the load is logged", func() bool { return loads() == 1 })
	for _, harm := range []string{
		"flush set ip autoban feed_bad/hosts_a", "flush ruleset", "flush table ip autoban",
		"flush chain ip autoban feed_bad; delete chain ip autoban feed_bad",
		"flush ruleset\n" + n.Must("nft", "list", "ruleset"),
	} {
		before := loads()
		n.MustInput(harm+"\n", "nft", "-f", "-")
		rig.Eventually(t, "the feed is back after "+harm, func() bool { return loads() > before })
		n.awaitFeed(listed4, true)
		rig.Eventually(t, "it drops again", func() bool { return !clients.Reaches("udp", listed4, server4, echoPort) })
	}

	daemon.Kill()
	n.Must("nft", "flush", "ruleset")
	daemon = n.daemon()
	daemon.AwaitLog("loaded a feed")
	dropped(clients, inRange)
	equal(t, list.asked(), 1)

	list.set("<html><body>Sorry, 203.0.113.1, try later</body></html>")
	n.refuses(1, []string{"feed", "update", "bad"}, "feed.bad", "stale")
	n.refuses(1, []string{"status"}, "feed.bad fails: it is stale")
	dropped(clients, listed4)
	list.set(listed4)
	n.autoban("feed", "update", "bad")
	n.awaitStatus(0, "All is well")

	n.autoban("purge", "--force")
	if _, err := os.Stat(n.stateFile() + ".feeds"); !os.IsNotExist(err) {
		t.Fatalf("the cache stays: %v", err)
	}
	reaches(clients, listed4)
}

func TestAFeedIsFetchedAgainWhenDue(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	list := serveList(n, listed4)
	n.guarded(list.section("bad", "interval = 1s"))
	n.awaitFeed(listed4, true)
	list.set(unlisted4)
	n.awaitFeed(unlisted4, true)
	n.awaitFeed(listed4, false)
}

func TestAnAllowFeedCountsAsTheWhitelist(t *testing.T) {
	t.Parallel()
	const byHand, forAWhile, configured = "192.0.2.140", "192.0.2.150", "192.0.2.160"
	n := newNode(t)
	clients := n.clients(inRange, listed4)
	good, bad := serveList(n, "192.0.2.128/26"), serveList(n, inRange, listed4)
	p, daemon := n.guarded(good.section("cdn", "action = allow"), bad.section("bad"), "[autoban]\nwhitelist = "+configured)
	n.awaitFeed(listed4, true)
	equal(t, n.await("whitelist", "192.0.2.128/27").Comment, "config feed")
	p.fail(inRange, 10)
	p.settle()
	lacks(t, n.autoban("list", "jail", "watch"), inRange)
	reaches(clients, inRange)
	contains(t, n.autoban("why", inRange), "it is whitelisted", "feed.cdn: this allow feed lists it")
	equal(t, n.feeds()[0].Loaded, true)

	n.autoban("allow", byHand)
	n.autoban("allow", forAWhile, "--for", "1h")
	n.autoban("del", "whitelist", "=", inRange)
	reaches(clients, inRange)
	n.autoban("save")
	lacks(t, n.saved()+n.autoban("show")+fileText(t, n.stateFile()+".journal"), "192.0.2.128", inRange)

	daemon.Kill()
	n.Must("nft", "flush", "ruleset")
	n.daemon()
	n.awaitFeed(listed4, true)
	reaches(clients, inRange)
	equal(t, good.asked(), 1)

	good.set(unlisted4)
	n.autoban("feed", "update", "cdn")
	n.holds("whitelist", byHand, forAWhile, configured, unlisted4)
	if n.set("whitelist")[forAWhile].Timeout == 0 {
		t.Error("an entry for an hour has become one for ever")
	}
	dropped(clients, inRange)
}

func TestFeedsWorkWithoutADaemon(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(listed4, inRange)
	n.refuses(1, []string{"feed", "update"}, "has no feed")
	n.write("bad.txt", listed4+"\n"+inRange+"\n")
	n.write("good.txt", inRange+"\n")
	n.configure(noSource, "[feed.bad]\nfile = bad.txt", "[feed.good]\nfile = good.txt\naction = allow")
	contains(t, n.autoban("feed", "list"), "not fetched yet")
	n.refuses(2, []string{"feed", "update", "bda"}, "use one of bad, good")
	n.autoban("feed", "update")
	dropped(clients, listed4)
	reaches(clients, inRange)
	n.autoban("feed", "update", "bad")
	equal(t, n.feeds()[0].Dropped, 1)

	n.Must("nft", "flush", "ruleset")
	contains(t, n.autoban("feed", "list"), "not in the kernel")
	n.autoban("restore")
	rig.Check(t, os.Remove(n.path("bad.txt")))
	n.refuses(1, []string{"feed", "update"}, "bad.txt")
	dropped(clients, listed4)
	reaches(clients, inRange)
}

func TestAnUpdateWaitsForAFeedThatIsStarting(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure(noSource, serveList(n, listed4).section("bad"))
	cache := n.stateFile() + ".feeds/bad.list"
	n.Must("mkdir", "-p", n.stateFile()+".feeds")
	n.Must("mkfifo", cache) // It keeps the daemon reading the cache.
	n.daemon()
	update := n.Start(n.command("feed", "update"))
	n.do("list jail") // The update has most likely been turned away once by now.
	n.Must("sh", "-c", `exec >"$0" && rm "$0"`, cache)
	equal(t, update.Wait(), 0)
	contains(t, n.try("why", listed4).Stdout, "is dropped by feed.bad")
}

func TestAFeedDropsNothingInADryRun(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(listed4)
	_, daemon := n.guarded(serveList(n, listed4).section("bad"), "[autoban]\ndryrun = yes")
	daemon.AwaitLog("loaded a feed")
	reaches(clients, listed4)
	contains(t, n.autoban("why", listed4), "would be dropped", "feed.bad")
	equal(t, strings.Count(daemon.Stderr.String(), "loaded a feed"), 1)
}

func TestABadFeedSectionIsExplained(t *testing.T) {
	t.Parallel()
	for keys, want := range map[string]string{
		"":                                   "set url, file or preset",
		"preset = apiban":                    "needs a key",
		"preset = voip":                      "voipbl",
		"file = x\naction = deny":            "none of block, allow",
		"preset = cloudflare\nports = tcp/1": "on all ports",
	} {
		_, err := modules.Parse("test", "[feed.x]\n"+keys, nil)
		contains(t, fmt.Sprint(err), want)
	}
}

func TestADryRunNamesAndLiftsWhatTheRealTablesStillDrop(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(listed4, attacker)
	feed := serveList(n, listed4).section("bad")
	n.configure(noSource, feed)
	daemon := n.daemon()
	n.awaitFeed(listed4, true)
	n.do("ban " + attacker)
	n.configure(noSource, feed, "[autoban]\ndryrun = yes")
	n.refuses(1, []string{"status"}, "cannot reload", "systemctl restart")
	daemon.Kill()
	n.daemon()

	status := n.try("status").Stdout
	contains(t, status, "still drop by blacklist (1), feed.bad")
	lacks(t, status, "nothing is dropped", "All is well")
	contains(t, n.try("check").Stdout, "state file: none")
	contains(t, n.do("why "+attacker), "is dropped by blacklist", "real tables")
	contains(t, n.do("why --json "+listed4), `"dropped": true`, `"feed.bad"`)
	dropped(clients, attacker)
	n.do("unban " + attacker)
	n.refuses(1, []string{"unban", listed4}, "still dropped by feed.bad")
	n.do("allow " + listed4)
	n.do("ban " + unlisted4)
	reaches(clients, attacker)
	reaches(clients, listed4)
	n.holds("blacklist")

	n.Must("nft", "delete table ip autoban; delete table ip6 autoban")
	n.do("unban " + attacker)
	lacks(t, n.Must("nft", "list", "tables"), "autoban\n")
	lacks(t, n.saved(), attacker, unlisted4)
	contains(t, n.saved(), listed4)
}

func TestAFeedsCopyOutlastsANewURLButNotItsSection(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(inRange)
	good, bad := serveList(n, inRange), serveList(n, slices.Repeat([]string{inRange}, 100)...)
	n.configure(noSource, good.section("cdn", "action = allow"), bad.section("bad"))
	daemon := n.daemon()
	n.do("feed update")
	n.reload(daemon, noSource, "[feed.cdn]\nurl = http://127.0.0.1:1/\naction = allow", bad.section("bad"))
	daemon.AwaitLog("keeps its last good copy")
	n.refuses(1, []string{"feed", "update", "cdn"}, "stale")
	reaches(clients, inRange)

	bad.set(listed4)
	n.refuses(1, []string{"feed", "update", "bad"}, "shrank from 100 entries to 1")
	n.do("feed update --force bad")
	n.awaitFeed(listed4, true)

	n.reload(daemon, noSource, bad.section("bad"))
	rig.Eventually(t, "only the remaining feed has files", func() bool {
		files, _ := os.ReadDir(n.stateFile() + ".feeds")
		return len(files) == 3
	})
	daemon.Kill()
	n.refuses(1, []string{"status"}, "bad   block", "in force")
}

func TestAnOrderToUnbanNamesAFeed(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	member := h.join("edge1", "enforce = yes\n[feed.bad]\nfile = "+newNode(t).write("list", listed4+"\n"))
	member.awaitFeed(listed4, true)
	member.refuses(1, []string{"unban", "--fleet", listed4}, "still dropped here by feed.bad", "autoban allow ADDRESS on each node")
	member.do("unban --fleet " + unlisted4)
}
