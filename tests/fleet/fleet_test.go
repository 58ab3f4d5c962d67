package fleet_test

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

func TestTheFleetIsVisibleFromAnywhere(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t, "rename-command KEYS ''")
	a, b, c, admin := h.Join("a"), h.Join("b"), h.Join("c"), h.Admin()
	clients := b.Clients(rig.Roamer1)
	a.Fail(rig.Roamer1, 10)
	b.Fail(rig.Roamer1, 3)
	c.Fail("2001:db8:bad:1::7", 2)
	c.Must("nft", "add element ip autoban jail { "+rig.Roamer2+" }")
	jailed := sentenced(rig.Roamer1, "a", 10)
	report := awaitFleet(admin, append(jailed, rig.Roamer1+" b watch 3", "2001:db8:bad:1::/64 c watch 2", rig.Roamer2+" c jail 0")...)
	rig.Equal(t, report.Sources[0].Failures, 13)
	if left := *report.Sources[0].Entries[0].Left; left < 1100 || left > 1200 {
		t.Errorf("the sentence has %v s left", left)
	}
	rig.Equal(t, len(report.Nodes), 3)
	rig.Reaches(clients, rig.Roamer1)
	b.Holds("jail")

	unprivileged := func(args ...string) string {
		cmd := exec.Command("setpriv", append([]string{"--bounding-set", "-net_admin", admin.Binary}, args...)...)
		cmd.Env = admin.Command().Env
		r := admin.Run(cmd)
		rig.Equal(t, r.Stderr, "")
		return regexp.MustCompile(`(\d+[ms])+`).ReplaceAllString(strings.Join(strings.Fields(r.Stdout), " "), "T")
	}
	rig.Contains(t, unprivileged("show", "--fleet"), "addr total node failures standing "+rig.Roamer1+" 13 a 10 jail T, parole T "+rig.Roamer1+" 13 b 3 watch T",
		rig.Roamer2+" 0 c 0 jail for ever", "node heard enforce fleetcount a T ago")
	rig.Contains(t, unprivileged("why", "--fleet", rig.Roamer1), "is jailed on a", "13 failures in all", "after 10 failures: ami InvalidPassword")
	why := rig.Decode[fleetReport](t, admin.RunLine("why --fleet --json 2001:db8:bad:1::99"))
	rig.Equal(t, fmt.Sprint(why.standings()), "[2001:db8:bad:1::/64 c watch 2]")
	rig.Contains(t, admin.RunLine("why --fleet "+rig.Passerby), "is not banned on any node")

	admin.RunLine("del --fleet " + rig.Roamer1)
	keys := strings.Fields(h.Query("--scan"))
	rig.Equal(t, len(keys), 3+3+2) // sources, marks, nodes and orders
	for _, key := range keys {
		if life, _ := strconv.Atoi(h.Query("pttl", key)); life <= 0 || !strings.HasPrefix(key, "autoban:1:") {
			t.Errorf("%s has %d ms to live", key, life)
		}
	}

	b.RunLine("del " + rig.Roamer1)
	c.Must("nft", "flush set ip autoban jail; flush set ip6 autoban watch")
	b.RunLine("add watch = " + rig.Roamer3 + " --for 1s")
	awaitFleet(admin, jailed...)
	a.Holds("jail", rig.Roamer1) // It does not enforce, so it takes no orders.

	rig.Equal(t, c.Process.Stop(), 0)
	rig.Eventually(t, "c is shown as down", func() bool {
		time.Sleep(time.Second)
		nodes := rig.Decode[fleetReport](t, admin.RunLine("show --fleet --json")).Nodes
		return nodes[0].Up && !nodes[2].Up && nodes[2].Silence >= 10
	})
}

func TestAJailingOnOneNodeProtectsThoseThatEnforce(t *testing.T) {
	t.Parallel()
	h := rig.NewRedisHost(t)
	h.Skew(-600)
	h.Serve(rig.RedisPort)
	if behind := time.Now().UnixMilli() - h.Now(); behind < 500_000 {
		t.Fatalf("Redis's clock is only %d ms behind", behind)
	}
	a, b := h.Join("a", rig.Enforcing), h.Join("b", rig.Enforcing, "[autoban]\njailtime = 1h\nthen = again\n[policy.again]")
	elsewhere := h.Join("elsewhere", rig.RedisURL+"/1", rig.Enforcing)
	clients := b.Clients(rig.Roamer1, "2001:db8:bad:1::8", rig.Passerby)
	rig.Reaches(clients, rig.Roamer1)
	a.RunLine("add jail = " + rig.Passerby)
	a.Fail(rig.Roamer1, 10)
	a.Fail("2001:db8:bad:1::7", 10)
	b.Await("jail", "2001:db8:bad:1::")
	m := b.Await("jail", rig.Roamer1)
	rig.Equal(t, m.Comment, "10 fleet a")
	rig.Equal(t, m.Timeout, 20*time.Minute)
	rig.Dropped(clients, rig.Roamer1)
	rig.Dropped(clients, "2001:db8:bad:1::8")
	rig.Reaches(clients, rig.Passerby)
	b.Holds("parole")
	b.Holds("watch_again")

	c := h.Join("c", rig.Enforcing)
	c.Holds("jail", rig.Roamer1, "2001:db8:bad:1::")
	if there, here := a.Members("jail")[rig.Roamer1].Expires, c.Members("jail")[rig.Roamer1].Expires; here > there+time.Second || here < there-30*time.Second {
		t.Errorf("a has %v left, and c %v", there, here)
	}
	awaitFleet(c.Node, slices.Concat(sentenced(rig.Roamer1, "a", 10), sentenced("2001:db8:bad:1::/64", "a", 10), []string{rig.Passerby + " a jail 0"})...)
	rig.Equal(t, a.Members("jail")[rig.Roamer1].Comment, "10 ami InvalidPassword")
	rig.Equal(t, a.Process.Stop()+b.Process.Stop(), 0) // Their logs are whole only now.
	rig.Equal(t, a.Logged("msg=adopted"), 0)
	rig.Equal(t, b.Logged("msg=adopted"), 2)
	elsewhere.Holds("jail")
}

func TestNodesMayDifferInPoliciesAndPrefixes(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a := h.Join("a", "[asmanager]\npolicy = sip\n[policy.sip]\njailtime = forever")
	narrow := h.Join("narrow", rig.Enforcing, "[autoban]\nipv6prefix = 128\n[policy.sip]")
	wide := h.Join("wide", rig.Enforcing, "[autoban]\nipv6prefix = 56")
	a.Fail("2001:db8:bad:1::7", 10)
	rig.Equal(t, narrow.Await("jail_sip", "2001:db8:bad:1::7").Timeout, 0)
	wide.Await("jail", "2001:db8:bad::")
	rig.Contains(t, a.RunLine("check"), "another ipv6prefix: narrow wide")

	wide.RunLine("del --fleet --policy sip 2001:db8:bad:1::7")
	narrow.AwaitGone("jail_sip", "2001:db8:bad:1::7")
	wide.AwaitGone("jail", "2001:db8:bad::")
	wide.Refuses(2, strings.Fields("del --fleet --policy spi "+rig.Roamer1), `no policy "spi"`)
}

func TestFleetCountCatchesWhoStaysUnderEachLimit(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, b, c := h.Join("a", rig.Enforcing, "fleetcount = 12"), h.Join("b", rig.Enforcing, "fleetcount = 12"), h.Join("c", "fleetcount = 12")
	clients := a.Clients(rig.Roamer1)
	a.Fail(rig.Roamer1, 4)
	c.Fail(rig.Roamer1, 4)
	h.AwaitRecord(rig.Roamer1, "a:watch", 4)
	h.AwaitRecord(rig.Roamer1, "c:watch", 4)
	b.Fail(rig.Roamer1, 3)
	h.AwaitRecord(rig.Roamer1, "b:watch", 3)
	b.Settle()
	b.Holds("jail")
	rig.Reaches(clients, rig.Roamer1)
	b.Fail(rig.Roamer1, 1)
	rig.Contains(t, b.Await("jail", rig.Roamer1).Comment, "fleetcount 12-in-all")
	a.Await("jail", rig.Roamer1)
	rig.Dropped(clients, rig.Roamer1)
	rig.Equal(t, awaitFleet(a.Node, append(sentenced(rig.Roamer1, "b", 4), rig.Roamer1+" a watch 4", rig.Roamer1+" c watch 4")...).Sources[0].Failures, 12)

	// c takes no orders and keeps its count, which the others must leave out.
	c.Fail(rig.Roamer2, 9)
	h.AwaitRecord(rig.Roamer2, "c:watch", 9)
	c.RunLine("del --fleet " + rig.Roamer1 + " " + rig.Roamer2)
	awaitFleet(a.Node, rig.Roamer1+" c watch 4", rig.Roamer2+" c watch 9")
	a.Process.AwaitLog("obeyed")
	b.Process.AwaitLog("obeyed")
	rig.Reaches(clients, rig.Roamer1)
	b.Fail(rig.Roamer1, 9)
	b.Fail(rig.Roamer2, 3)
	h.AwaitRecord(rig.Roamer1, "b:watch", 9)
	h.AwaitRecord(rig.Roamer2, "b:watch", 3)
	b.Settle()
	b.Holds("jail")
}

func TestOrdersReachEveryEnforcingNodeEvenLater(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, down, onlooker, admin := h.Join("a", rig.Enforcing), h.Join("down", rig.Enforcing), h.Join("onlooker"), h.Admin()
	clients := down.Clients(rig.Roamer1, "192.0.2.9", "192.0.2.10")
	down.Fail(rig.Roamer1, 10)
	onlooker.Fail(rig.Roamer2, 10)
	down.Await("jail", rig.Roamer2)
	a.Await("jail", rig.Roamer1)
	rig.Equal(t, down.Process.Stop(), 0)

	admin.RunLine("add --fleet 192.0.2.0/28")
	admin.RunLine("add --fleet jail = " + rig.Roamer3 + " --for 2h")
	rig.Contains(t, admin.RunLine("del --fleet --json "+rig.Roamer1+" "+rig.Roamer2+" 192.0.2.9"), `"ordered": 3`, `"node": "down"`)
	a.Process.AwaitLog("do=del")
	rig.Dropped(clients, rig.Roamer1)
	fresh := h.Join("fresh", rig.Enforcing) // It finds both sentences still in Redis.
	down.Up()
	for _, n := range []*rig.FleetNode{a, down, fresh} {
		n.Holds("jail", rig.Roamer3)
		n.Holds("parole")
		rig.Equal(t, n.Members("jail")[rig.Roamer3].Timeout, 2*time.Hour)
		rig.Equal(t, n.RunLine("list blacklist"), "192.0.2.0/29 192.0.2.8 192.0.2.10/31 192.0.2.12/30\n")
	}
	rig.Reaches(clients, rig.Roamer1)
	rig.Reaches(clients, "192.0.2.9")
	rig.Dropped(clients, "192.0.2.10")
	onlooker.Holds("jail", rig.Roamer2)
	onlooker.Holds("blacklist")
	rig.Contains(t, admin.RunLine("why --fleet 192.0.2.10"), "is banned on the nodes that enforce", "(add --fleet)")
	rig.Contains(t, admin.RunLine("why --fleet "+rig.Roamer2), "is jailed on onlooker, with")

	// The order is gone from Redis, and the onlooker tells of its sentence again.
	h.Query("flushall")
	onlooker.AwaitReturns(1)
	a.AwaitReturns(1)
	onlooker.Fail(rig.Roamer4, 10)
	a.Await("jail", rig.Roamer4)
	a.Holds("jail", rig.Roamer3, rig.Roamer4)
	down.Fail(rig.Roamer1, 10) // A pardon covers only the past.
	a.Await("jail", rig.Roamer1)
}

func TestALocalDelIsNotUndoneByACatchUp(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, b := h.Join("a"), h.Join("b", rig.Enforcing)
	a.RunLine("add --fleet 192.0.2.7")
	for _, addr := range []string{rig.Roamer1, rig.Roamer2, rig.Roamer3} {
		a.Fail(addr, 10)
		b.Await("jail", addr)
	}
	b.Await("blacklist", "192.0.2.7")
	b.RunLine("del 192.0.2.7 " + rig.Roamer1)
	b.Must("nft", "delete element ip autoban jail { "+rig.Roamer2+" }")
	rig.Eventually(t, "the daemon has seen it", func() bool { return strings.Contains(b.Must("cat", b.StateFile()+".fleet"), rig.Roamer2) })
	rig.Equal(t, b.Process.Stop(), 0)
	b.RunLine("del " + rig.Roamer3) // with no daemon to see it
	a.Fail(rig.Roamer4, 10)
	h.AwaitRecord(rig.Roamer4, "a:jail", 10)
	b.Up()
	b.Holds("jail", rig.Roamer4)
	b.Holds("blacklist")
	a.Holds("jail", rig.Roamer1, rig.Roamer2, rig.Roamer3, rig.Roamer4)

	a.RunLine("del " + rig.Roamer1)
	a.Fail(rig.Roamer1, 10)
	b.Await("jail", rig.Roamer1)
}

func TestASentenceFromTheFleetOutlastsTheBlacklist(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, b := h.Join("a"), h.Join("b", rig.Enforcing)
	clients := b.Clients(rig.Roamer1, rig.Roamer2, rig.Roamer3)
	all := rig.Roamer1 + " " + rig.Roamer2 + " " + rig.Roamer3
	b.RunLine("add blacklist = " + all)
	a.Fail(rig.Roamer1, 10)
	a.RunLine("add --fleet jail = " + rig.Roamer2 + " --for 7d")
	b.Await("jail", rig.Roamer1)
	b.Await("jail", rig.Roamer2)
	b.RunLine("del blacklist = " + all)
	rig.Dropped(clients, rig.Roamer1)
	rig.Dropped(clients, rig.Roamer2)
	rig.Reaches(clients, rig.Roamer3)
}

func TestLocalGuardsWinOverTheFleet(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a := h.Join("a")
	b := h.Join("b", rig.Enforcing, "fleetcount = 3", "[autoban]\nmaxjailed = 2\nwhitelist = "+rig.Passerby)
	clients := b.Clients(rig.Passerby)
	for _, addr := range []string{rig.Passerby, rig.Server4, rig.Roamer1, rig.Roamer2, rig.Roamer3} {
		a.Fail(addr, 10)
		h.AwaitRecord(addr, "a:jail", 10)
	}
	b.Process.AwaitLog("reached maxjailed")
	b.Fail(rig.Roamer3, 1)
	a.RunLine("add --fleet 127.0.0.0/16 198.51.100.0/24 203.0.113.96/28 203.0.113.128/28 203.0.113.160/28")
	b.Process.AwaitLog("obeyed")
	b.Holds("jail", rig.Roamer1, rig.Roamer2)
	b.Holds("blacklist", "203.0.113.96/28", "203.0.113.128/28")
	rig.Reaches(clients, rig.Passerby)
	h.AwaitRecord(rig.Roamer3, "b:watch", 1)
	b.Settle()
	rig.Contains(t, b.Members("watch")[rig.Roamer3].Comment, "1 ami")

	a.Refuses(2, strings.Fields("add --fleet 10.0.0.0/15"), "wider than /16")
	a.Refuses(2, strings.Fields("del --fleet 2001:db8::/31"), "wider than /32")
	a.Refuses(2, strings.Fields("del --fleet jail = all"), "does not take all")
	a.Refuses(2, strings.Fields("add --fleet whitelist = "+rig.Roamer1), "cannot change whitelist")
	a.Refuses(2, strings.Fields("add --fleet jail = 192.0.2.0/24"), "single sources")
	a.Env = []string{"SSH_CONNECTION=192.0.2.77 50000 " + rig.Server4 + " 22"}
	a.Refuses(1, strings.Fields("add --fleet 192.0.2.0/24"), "192.0.2.77", "--force")
	rig.Equal(t, h.Query("xlen", "autoban:1:orders"), "1")
	a.RunLine("del --fleet jail = jail") // the members of a's own
	b.AwaitGone("jail", rig.Roamer2)
	rig.NewNode(t).Refuses(1, strings.Fields("show --fleet"), "[redis]")
}

func TestWhatComesFromRedisIsValidated(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	now := h.Now()
	sentence := fmt.Sprint(now, " ", now+600_000, " 10 ami InvalidPassword -")
	h.Query("set", "autoban:1:source:"+rig.Roamer2, "no hash")
	h.Query("hset", "autoban:1:source:0.0.0.0/0", "x:jail", sentence)
	h.Query("hset", "autoban:1:source:"+rig.Roamer3, "\x1b[2J:jail", sentence, "x:jail", "-1 soon", "x:whitelist", sentence)
	h.Query("hset", "autoban:1:nodes", "\x1b[2J", "up")
	order := func(verb, sets, nets string) {
		h.Query("xadd", "autoban:1:orders", "*", "do", verb, "sets", sets, "nets", nets, "for", "0", "by", "x")
	}
	order("add", "blacklist", "10.0.0.0/15 2001:db8::/31 192.0.2.0/24")
	order("add", "whitelist", rig.Roamer1)
	order("del", "whitelist", rig.Passerby)
	order("del", "all", "0.0.0.0/0")
	b := h.Prepare("b", rig.Enforcing)
	b.RunLine("add whitelist = " + rig.Passerby)
	b.Up()
	b.Fail(rig.Roamer2, 1)
	for _, message := range []string{
		"jail", "jail 128.0.0.0/1 x:jail " + sentence, "news of a later release",
		fmt.Sprint("jail ", rig.Roamer4, " x:jail ", now+3600_000, " 0 10 - - -"), "jail " + rig.Roamer1 + " x:jail " + sentence + " more",
	} {
		h.Query("publish", "autoban:1:news:0", message)
	}
	b.Await("jail", rig.Roamer1)
	b.Holds("jail", rig.Roamer1)
	b.Holds("blacklist", "192.0.2.0/24")
	b.Holds("whitelist", rig.Passerby)
	for _, text := range []string{"10.0.0.0/15 is wider than /16", "2001:db8::/31 is wider than /32", "128.0.0.0/1 is wider", "malformed record", "holds no hash"} {
		b.Process.AwaitLog(text)
	}
	log, shown := b.Process.Stderr.String(), b.Try("show", "--fleet")
	rig.Contains(t, shown.Stderr, "malformed heartbeat")
	rig.Equal(t, shown.Code, 0)
	rig.Lacks(t, log+shown.Stdout+shown.Stderr, "\x1b", "WRONGTYPE")

	h.MustInput(strings.Repeat("x", 17<<20), "redis-cli", "-x", "publish", "autoban:1:news:0")
	b.Process.AwaitLog("longer than 16 MB")
	b.AwaitReturns(1)
}

func TestTwoNodesOfOneNameAreTold(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	first := h.Join("twin")
	h.Join("twin")
	first.Process.AwaitLog("another node is named twin")
}

// The fixture never changes: a fleet is upgraded one node at a time.
func TestTheKeysOfTheFirstReleaseAreRead(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	fixture, err := os.ReadFile("internal/output/fleet/testdata/v1.redis")
	rig.Check(t, err)
	const written = 1797868800000
	shift := h.Now() - written
	commands := regexp.MustCompile(`\b\d{13}\b`).ReplaceAllStringFunc(string(fixture), func(text string) string {
		millis, _ := strconv.ParseInt(text, 10, 64)
		return fmt.Sprint(millis + shift)
	})
	stored, published, _ := strings.Cut(commands, "PUBLISH")
	rig.Lacks(t, h.MustInput(stored, "redis-cli"), "ERR")
	n := h.Join("new", rig.Enforcing, "fleetcount = 8", "[policy.ssh]")
	n.Holds("jail", rig.Roamer1, rig.Roamer3, "2001:db8:bad:1::")
	n.Holds("jail_ssh", "192.0.2.5")
	n.Holds("blacklist", "192.0.2.128/25")
	rig.Equal(t, n.Members("jail")[rig.Roamer1].Timeout, 20*time.Minute)
	report := awaitFleet(n.Node,
		rig.Roamer1+" edge1 jail 10", rig.Roamer1+" edge1 parole 0", rig.Roamer2+" edge1 watch 3", rig.Roamer2+" edge2 watch 4",
		rig.Roamer3+" edge2 jail_blocklistd 3", rig.Roamer4+" edge1 jail 10", rig.Passerby+" edge2 jail 0", "2001:db8:bad:1::/64 edge2 jail 4",
		"192.0.2.5 admin jail_ssh 0", "192.0.2.128/25 admin blacklist 0",
	)
	rig.Equal(t, fmt.Sprint(report.Nodes[0].Node, report.Nodes[0].Enforce, report.Nodes[1].Enforce), "edge1true false")
	n.Fail(rig.Roamer2, 1)
	rig.Contains(t, n.Await("jail", rig.Roamer2).Comment, "8-in-all")
	h.MustInput("PUBLISH"+published, "redis-cli")
	rig.Equal(t, n.Await("jail_ssh", "192.0.2.6").Comment, "5 fleet edge1")
	rig.Lacks(t, n.Process.Stderr.String(), "ignored")
}

func TestNetbansDatabaseIsMirrored(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	h.Configure("[local]\ndb = 3\nfile = " + h.WriteFile("auth.log", ""))
	h.Daemon().AwaitLog(rig.InStep)
	h.RunLine("add watch = " + rig.Roamer1)
	rig.Eventually(t, "database 3 has it", func() bool { return h.Query("-n", "3", "exists", "autoban:1:source:"+rig.Roamer1) == "1" })
	rig.Equal(t, h.Query("dbsize"), "0")
}
