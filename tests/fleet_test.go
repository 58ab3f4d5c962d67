package tests

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

const (
	enforcing = "enforce = yes"
	// Sources of failures, and one that does no wrong.
	roamer1, roamer2, roamer3, roamer4, passerby = "203.0.113.1", "203.0.113.2", "203.0.113.3", "203.0.113.4", "203.0.113.99"
)

func TestTheFleetIsVisibleFromAnywhere(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t, "rename-command KEYS ''")
	a, b, c, admin := h.join("a"), h.join("b"), h.join("c"), h.admin()
	clients := b.clients(roamer1)
	a.fail(roamer1, 10)
	b.fail(roamer1, 3)
	c.fail("2001:db8:bad:1::7", 2)
	c.Must("nft", "add element ip autoban jail { "+roamer2+" }")
	jailed := sentenced(roamer1, "a", 10)
	report := admin.awaitFleet(append(jailed, roamer1+" b watch 3", "2001:db8:bad:1::/64 c watch 2", roamer2+" c jail 0")...)
	equal(t, report.Sources[0].Failures, 13)
	if left := *report.Sources[0].Entries[0].Left; left < 1100 || left > 1200 {
		t.Errorf("the sentence has %v s left", left)
	}
	equal(t, len(report.Nodes), 3)
	reaches(clients, roamer1)
	b.holds("jail")

	unprivileged := func(args ...string) string {
		cmd := exec.Command("setpriv", append([]string{"--bounding-set", "-net_admin", admin.binary}, args...)...)
		cmd.Env = admin.command().Env
		r := admin.Run(cmd)
		equal(t, r.Stderr, "")
		return regexp.MustCompile(`(\d+[ms])+`).ReplaceAllString(strings.Join(strings.Fields(r.Stdout), " "), "T")
	}
	contains(t, unprivileged("show", "--fleet"), "addr total node failures standing "+roamer1+" 13 a 10 jail T, parole T "+roamer1+" 13 b 3 watch T",
		roamer2+" 0 c 0 jail for ever", "node heard enforce fleetcount a T ago")
	contains(t, unprivileged("why", "--fleet", roamer1), "is jailed on a", "13 failures in all", "after 10 failures: ami InvalidPassword")
	why := decode[fleetReport](t, admin.do("why --fleet --json 2001:db8:bad:1::99"))
	equal(t, fmt.Sprint(why.standings()), "[2001:db8:bad:1::/64 c watch 2]")
	contains(t, admin.do("why --fleet "+passerby), "is not banned on any node")

	admin.do("del --fleet " + roamer1)
	keys := strings.Fields(h.cli("--scan"))
	equal(t, len(keys), 3+3+2) // sources, marks, nodes and orders
	for _, key := range keys {
		if life, _ := strconv.Atoi(h.cli("pttl", key)); life <= 0 || !strings.HasPrefix(key, "autoban:1:") {
			t.Errorf("%s has %d ms to live", key, life)
		}
	}

	b.do("del " + roamer1)
	c.Must("nft", "flush set ip autoban jail; flush set ip6 autoban watch")
	b.do("add watch = " + roamer3 + " --for 1s")
	admin.awaitFleet(jailed...)
	a.holds("jail", roamer1) // It does not enforce, so it takes no orders.

	equal(t, c.process.Stop(), 0)
	rig.Eventually(t, "c is shown as down", func() bool {
		time.Sleep(time.Second)
		nodes := decode[fleetReport](t, admin.do("show --fleet --json")).Nodes
		return nodes[0].Up && !nodes[2].Up && nodes[2].Silence >= 10
	})
}

func TestAJailingOnOneNodeProtectsThoseThatEnforce(t *testing.T) {
	t.Parallel()
	h := newRedisHost(t)
	h.skew(-600)
	h.serve(redisPort)
	if behind := time.Now().UnixMilli() - h.now(); behind < 500_000 {
		t.Fatalf("Redis's clock is only %d ms behind", behind)
	}
	a, b := h.join("a", enforcing), h.join("b", enforcing, "[autoban]\njailtime = 1h\nthen = again\n[policy.again]")
	elsewhere := h.join("elsewhere", redisURL+"/1", enforcing)
	clients := b.clients(roamer1, "2001:db8:bad:1::8", passerby)
	reaches(clients, roamer1)
	a.do("add jail = " + passerby)
	a.fail(roamer1, 10)
	a.fail("2001:db8:bad:1::7", 10)
	b.await("jail", "2001:db8:bad:1::")
	m := b.await("jail", roamer1)
	equal(t, m.Comment, "10 fleet a")
	equal(t, m.Timeout, 20*time.Minute)
	dropped(clients, roamer1)
	dropped(clients, "2001:db8:bad:1::8")
	reaches(clients, passerby)
	b.holds("parole")
	b.holds("watch_again")

	c := h.join("c", enforcing)
	c.holds("jail", roamer1, "2001:db8:bad:1::")
	if there, here := a.set("jail")[roamer1].Expires, c.set("jail")[roamer1].Expires; here > there+time.Second || here < there-30*time.Second {
		t.Errorf("a has %v left, and c %v", there, here)
	}
	c.awaitFleet(slices.Concat(sentenced(roamer1, "a", 10), sentenced("2001:db8:bad:1::/64", "a", 10), []string{passerby + " a jail 0"})...)
	equal(t, a.set("jail")[roamer1].Comment, "10 ami InvalidPassword")
	equal(t, a.process.Stop()+b.process.Stop(), 0) // Their logs are whole only now.
	equal(t, a.logged("msg=adopted"), 0)
	equal(t, b.logged("msg=adopted"), 2)
	elsewhere.holds("jail")
}

func TestNodesMayDifferInPoliciesAndPrefixes(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a := h.join("a", "[asmanager]\npolicy = sip\n[policy.sip]\njailtime = forever")
	narrow := h.join("narrow", enforcing, "[autoban]\nipv6prefix = 128\n[policy.sip]")
	wide := h.join("wide", enforcing, "[autoban]\nipv6prefix = 56")
	a.fail("2001:db8:bad:1::7", 10)
	equal(t, narrow.await("jail_sip", "2001:db8:bad:1::7").Timeout, 0)
	wide.await("jail", "2001:db8:bad::")
	contains(t, a.do("check"), "another ipv6prefix: narrow wide")

	wide.do("del --fleet --policy sip 2001:db8:bad:1::7")
	narrow.awaitGone("jail_sip", "2001:db8:bad:1::7")
	wide.awaitGone("jail", "2001:db8:bad::")
	wide.refuses(2, strings.Fields("del --fleet --policy spi "+roamer1), `no policy "spi"`)
}

func TestFleetCountCatchesWhoStaysUnderEachLimit(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a, b, c := h.join("a", enforcing, "fleetcount = 12"), h.join("b", enforcing, "fleetcount = 12"), h.join("c", "fleetcount = 12")
	clients := a.clients(roamer1)
	a.fail(roamer1, 4)
	c.fail(roamer1, 4)
	h.awaitRecord(roamer1, "a:watch", 4)
	h.awaitRecord(roamer1, "c:watch", 4)
	b.fail(roamer1, 3)
	h.awaitRecord(roamer1, "b:watch", 3)
	b.settle()
	b.holds("jail")
	reaches(clients, roamer1)
	b.fail(roamer1, 1)
	contains(t, b.await("jail", roamer1).Comment, "fleetcount 12-in-all")
	a.await("jail", roamer1)
	dropped(clients, roamer1)
	equal(t, a.awaitFleet(append(sentenced(roamer1, "b", 4), roamer1+" a watch 4", roamer1+" c watch 4")...).Sources[0].Failures, 12)

	// c takes no orders and keeps its count, which the others must leave out.
	c.fail(roamer2, 9)
	h.awaitRecord(roamer2, "c:watch", 9)
	c.do("del --fleet " + roamer1 + " " + roamer2)
	a.awaitFleet(roamer1+" c watch 4", roamer2+" c watch 9")
	a.process.AwaitLog("obeyed")
	b.process.AwaitLog("obeyed")
	reaches(clients, roamer1)
	b.fail(roamer1, 9)
	b.fail(roamer2, 3)
	h.awaitRecord(roamer1, "b:watch", 9)
	h.awaitRecord(roamer2, "b:watch", 3)
	b.settle()
	b.holds("jail")
}

func TestOrdersReachEveryEnforcingNodeEvenLater(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a, down, onlooker, admin := h.join("a", enforcing), h.join("down", enforcing), h.join("onlooker"), h.admin()
	clients := down.clients(roamer1, "192.0.2.9", "192.0.2.10")
	down.fail(roamer1, 10)
	onlooker.fail(roamer2, 10)
	down.await("jail", roamer2)
	a.await("jail", roamer1)
	equal(t, down.process.Stop(), 0)

	admin.do("add --fleet 192.0.2.0/28")
	admin.do("add --fleet jail = " + roamer3 + " --for 2h")
	contains(t, admin.do("del --fleet --json "+roamer1+" "+roamer2+" 192.0.2.9"), `"ordered": 3`, `"node": "down"`)
	a.process.AwaitLog("do=del")
	dropped(clients, roamer1)
	fresh := h.join("fresh", enforcing) // It finds both sentences still in Redis.
	down.up()
	for _, n := range []*fleetNode{a, down, fresh} {
		n.holds("jail", roamer3)
		n.holds("parole")
		equal(t, n.set("jail")[roamer3].Timeout, 2*time.Hour)
		equal(t, n.do("list blacklist"), "192.0.2.0/29 192.0.2.8 192.0.2.10/31 192.0.2.12/30\n")
	}
	reaches(clients, roamer1)
	reaches(clients, "192.0.2.9")
	dropped(clients, "192.0.2.10")
	onlooker.holds("jail", roamer2)
	onlooker.holds("blacklist")
	contains(t, admin.do("why --fleet 192.0.2.10"), "is banned on the nodes that enforce", "(add --fleet)")
	contains(t, admin.do("why --fleet "+roamer2), "is jailed on onlooker, with")

	// The order is gone from Redis, and the onlooker tells of its sentence again.
	h.cli("flushall")
	onlooker.awaitReturns(1)
	a.awaitReturns(1)
	onlooker.fail(roamer4, 10)
	a.await("jail", roamer4)
	a.holds("jail", roamer3, roamer4)
	down.fail(roamer1, 10) // A pardon covers only the past.
	a.await("jail", roamer1)
}

func TestALocalDelIsNotUndoneByACatchUp(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a, b := h.join("a"), h.join("b", enforcing)
	a.do("add --fleet 192.0.2.7")
	for _, addr := range []string{roamer1, roamer2, roamer3} {
		a.fail(addr, 10)
		b.await("jail", addr)
	}
	b.await("blacklist", "192.0.2.7")
	b.do("del 192.0.2.7 " + roamer1)
	b.Must("nft", "delete element ip autoban jail { "+roamer2+" }")
	rig.Eventually(t, "the daemon has seen it", func() bool { return strings.Contains(b.Must("cat", b.stateFile()+".fleet"), roamer2) })
	equal(t, b.process.Stop(), 0)
	b.do("del " + roamer3) // with no daemon to see it
	a.fail(roamer4, 10)
	h.awaitRecord(roamer4, "a:jail", 10)
	b.up()
	b.holds("jail", roamer4)
	b.holds("blacklist")
	a.holds("jail", roamer1, roamer2, roamer3, roamer4)

	a.do("del " + roamer1)
	a.fail(roamer1, 10)
	b.await("jail", roamer1)
}

func TestASentenceFromTheFleetOutlastsTheBlacklist(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a, b := h.join("a"), h.join("b", enforcing)
	clients := b.clients(roamer1, roamer2, roamer3)
	all := roamer1 + " " + roamer2 + " " + roamer3
	b.do("add blacklist = " + all)
	a.fail(roamer1, 10)
	a.do("add --fleet jail = " + roamer2 + " --for 7d")
	b.await("jail", roamer1)
	b.await("jail", roamer2)
	b.do("del blacklist = " + all)
	dropped(clients, roamer1)
	dropped(clients, roamer2)
	reaches(clients, roamer3)
}

func TestLocalGuardsWinOverTheFleet(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a := h.join("a")
	b := h.join("b", enforcing, "fleetcount = 3", "[autoban]\nmaxjailed = 2\nwhitelist = "+passerby)
	clients := b.clients(passerby)
	for _, addr := range []string{passerby, server4, roamer1, roamer2, roamer3} {
		a.fail(addr, 10)
		h.awaitRecord(addr, "a:jail", 10)
	}
	b.process.AwaitLog("reached maxjailed")
	b.fail(roamer3, 1)
	a.do("add --fleet 127.0.0.0/16 198.51.100.0/24 203.0.113.96/28 203.0.113.128/28 203.0.113.160/28")
	b.process.AwaitLog("obeyed")
	b.holds("jail", roamer1, roamer2)
	b.holds("blacklist", "203.0.113.96/28", "203.0.113.128/28")
	reaches(clients, passerby)
	h.awaitRecord(roamer3, "b:watch", 1)
	b.settle()
	contains(t, b.set("watch")[roamer3].Comment, "1 ami")

	a.refuses(2, strings.Fields("add --fleet 10.0.0.0/15"), "wider than /16")
	a.refuses(2, strings.Fields("del --fleet 2001:db8::/31"), "wider than /32")
	a.refuses(2, strings.Fields("del --fleet jail = all"), "does not take all")
	a.refuses(2, strings.Fields("add --fleet whitelist = "+roamer1), "cannot change whitelist")
	a.refuses(2, strings.Fields("add --fleet jail = 192.0.2.0/24"), "single sources")
	a.env = []string{"SSH_CONNECTION=192.0.2.77 50000 " + server4 + " 22"}
	a.refuses(1, strings.Fields("add --fleet 192.0.2.0/24"), "192.0.2.77", "--force")
	equal(t, h.cli("xlen", "autoban:1:orders"), "1")
	a.do("del --fleet jail = jail") // the members of a's own
	b.awaitGone("jail", roamer2)
	newNode(t).refuses(1, strings.Fields("show --fleet"), "[redis]")
}

func TestWhatComesFromRedisIsValidated(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	now := h.now()
	sentence := fmt.Sprint(now, " ", now+600_000, " 10 ami InvalidPassword -")
	h.cli("set", "autoban:1:source:"+roamer2, "no hash")
	h.cli("hset", "autoban:1:source:0.0.0.0/0", "x:jail", sentence)
	h.cli("hset", "autoban:1:source:"+roamer3, "\x1b[2J:jail", sentence, "x:jail", "-1 soon", "x:whitelist", sentence)
	h.cli("hset", "autoban:1:nodes", "\x1b[2J", "up")
	order := func(verb, sets, nets string) {
		h.cli("xadd", "autoban:1:orders", "*", "do", verb, "sets", sets, "nets", nets, "for", "0", "by", "x")
	}
	order("add", "blacklist", "10.0.0.0/15 2001:db8::/31 192.0.2.0/24")
	order("add", "whitelist", roamer1)
	order("del", "whitelist", passerby)
	order("del", "all", "0.0.0.0/0")
	b := h.prepare("b", enforcing)
	b.do("add whitelist = " + passerby)
	b.up()
	b.fail(roamer2, 1)
	for _, message := range []string{
		"jail", "jail 128.0.0.0/1 x:jail " + sentence, "news of a later release",
		fmt.Sprint("jail ", roamer4, " x:jail ", now+3600_000, " 0 10 - - -"), "jail " + roamer1 + " x:jail " + sentence + " more",
	} {
		h.cli("publish", "autoban:1:news:0", message)
	}
	b.await("jail", roamer1)
	b.holds("jail", roamer1)
	b.holds("blacklist", "192.0.2.0/24")
	b.holds("whitelist", passerby)
	for _, text := range []string{"10.0.0.0/15 is wider than /16", "2001:db8::/31 is wider than /32", "128.0.0.0/1 is wider", "malformed record", "holds no hash"} {
		b.process.AwaitLog(text)
	}
	log, shown := b.process.Stderr.String(), b.try("show", "--fleet")
	contains(t, shown.Stderr, "malformed heartbeat")
	equal(t, shown.Code, 0)
	lacks(t, log+shown.Stdout+shown.Stderr, "\x1b", "WRONGTYPE")

	h.MustInput(strings.Repeat("x", 17<<20), "redis-cli", "-x", "publish", "autoban:1:news:0")
	b.process.AwaitLog("longer than 16 MB")
	b.awaitReturns(1)
}

func TestTwoNodesOfOneNameAreTold(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	first := h.join("twin")
	h.join("twin")
	first.process.AwaitLog("another node is named twin")
}

// The fixture never changes: a fleet is upgraded one node at a time.
func TestTheKeysOfTheFirstReleaseAreRead(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	fixture, err := os.ReadFile("../internal/output/fleet/testdata/v1.redis")
	rig.Check(t, err)
	const written = 1797868800000
	shift := h.now() - written
	commands := regexp.MustCompile(`\b\d{13}\b`).ReplaceAllStringFunc(string(fixture), func(text string) string {
		millis, _ := strconv.ParseInt(text, 10, 64)
		return fmt.Sprint(millis + shift)
	})
	stored, published, _ := strings.Cut(commands, "PUBLISH")
	lacks(t, h.MustInput(stored, "redis-cli"), "ERR")
	n := h.join("new", enforcing, "fleetcount = 8", "[policy.ssh]")
	n.holds("jail", roamer1, roamer3, "2001:db8:bad:1::")
	n.holds("jail_ssh", "192.0.2.5")
	n.holds("blacklist", "192.0.2.128/25")
	equal(t, n.set("jail")[roamer1].Timeout, 20*time.Minute)
	report := n.awaitFleet(
		roamer1+" edge1 jail 10", roamer1+" edge1 parole 0", roamer2+" edge1 watch 3", roamer2+" edge2 watch 4",
		roamer3+" edge2 jail_blocklistd 3", roamer4+" edge1 jail 10", passerby+" edge2 jail 0", "2001:db8:bad:1::/64 edge2 jail 4",
		"192.0.2.5 admin jail_ssh 0", "192.0.2.128/25 admin blacklist 0",
	)
	equal(t, fmt.Sprint(report.Nodes[0].Node, report.Nodes[0].Enforce, report.Nodes[1].Enforce), "edge1true false")
	n.fail(roamer2, 1)
	contains(t, n.await("jail", roamer2).Comment, "8-in-all")
	h.MustInput("PUBLISH"+published, "redis-cli")
	equal(t, n.await("jail_ssh", "192.0.2.6").Comment, "5 fleet edge1")
	lacks(t, n.process.Stderr.String(), "ignored")
}

func TestNetbansDatabaseIsMirrored(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	h.configure("[local]\ndb = 3\nfile = " + h.write("auth.log", ""))
	h.daemon().AwaitLog(inStep)
	h.do("add watch = " + roamer1)
	rig.Eventually(t, "database 3 has it", func() bool { return h.cli("-n", "3", "exists", "autoban:1:source:"+roamer1) == "1" })
	equal(t, h.cli("dbsize"), "0")
}
