package api_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
	"autoban/tests/rig/asnode"
)

func TestWhatTheKernelWouldDropOnTheWebIsServed(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rest := strings.Join([]string{
		rig.NoSource, "[policy.ssh]\nports = tcp/22", "[policy.web]\nports = tcp/400-500", "[policy.sip]\nports = udp/1-6000", "[policy.idle]\ndrop = no",
		"[feed.all]\nfile = " + n.WriteFile("all", "192.0.2.70\n"), "[feed.mail]\nports = tcp/25\nfile = " + n.WriteFile("mail", "192.0.2.71\n"),
	}, "\n")
	n.Configure(rest, section)
	daemon, c := start(n), newClient(n)
	for i, set := range []string{"jail", "jail_ssh", "jail_web", "jail_sip", "jail_idle", "watch", "parole"} {
		n.RunLine(fmt.Sprintf("add %s = 192.0.2.%d", set, i+1))
	}
	n.RunLine("add jail = " + rig.Villain6 + " 64:ff9b::c000:201")
	n.RunLine("ban 203.0.113.0/29")
	n.RunLine("allow 203.0.113.2")
	n.AwaitFeed("192.0.2.70", true)
	n.AwaitFeed("192.0.2.71", true)

	c.refuses("192.0.2.1", "192.0.2.3", "::ffff:192.0.2.1", "192.0.2.1:4711", "203.0.113.3", "192.0.2.70", rig.Sibling6, "64:ff9b::c000:201")
	c.admits("192.0.2.2", "192.0.2.4", "192.0.2.5", "192.0.2.6", "192.0.2.7", "203.0.113.2", "192.0.2.71", "64:ff9b::c000:202", "127.0.0.1")
	always := []string{"192.0.2.1", "203.0.113.0/31", "203.0.113.3", "203.0.113.4/30", "2001:db8:bad:1::/64", "64:ff9b::c000:201"}
	c.awaitList(append(always, "192.0.2.3")...)
	b := newBouncer(n, true)
	b.await(append(always, "192.0.2.3")...)
	rig.Contains(t, n.Autoban("check"), "it serves the jails of default, web")

	n.Reload(daemon, rest, section, "ports = tcp/22, tcp/25\npolicies = idle")
	b.await(append(always, "192.0.2.2", "192.0.2.5")...)
	c.refuses("192.0.2.2", "192.0.2.5", "192.0.2.71")
	c.admits("192.0.2.3")
	rig.Contains(t, n.Try("why", "192.0.2.5").Stdout, "at the proxies that ask the API")
}

func TestASBlocksAreServed(t *testing.T) {
	t.Parallel()
	n := asnode.New(t, section)
	start(n.Node)
	b := newBouncer(n.Node, true)
	b.await()
	n.AttackedBy(asnode.BadAS)
	n.RunLine("asban sync")
	b.await("203.0.113.0/24", "2001:db8:bad::/48")
	b.refuses(rig.Villain4, rig.Villain6)
	n.RunLine("allow 203.0.113.0/25")
	b.await("203.0.113.128/25", "2001:db8:bad::/48")
	b.admits(rig.Villain4)
}

func TestBlocklistdsEntriesAreServedByTheirPort(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.NewBlocklistdService(n, "[local]\n* * * * * 3 1h\n", section, rig.Attacker)
	start(n)
	b := newBouncer(n, true)
	b.await()
	const jail = " element ip autoban jail_blocklistd "
	n.LoadRules("add" + jail + "{ 192.0.2.1 . tcp . 22, 192.0.2.2 . tcp . 80, 192.0.2.2 . tcp . 443, 192.0.2.3 . tcp . 443 }")
	b.await("192.0.2.2", "192.0.2.3")
	n.LoadRules("delete" + jail + "{ 192.0.2.2 . tcp . 80, 192.0.2.3 . tcp . 443 }")
	b.await("192.0.2.2")
	b.refuses("192.0.2.2")
	b.admits("192.0.2.1", "192.0.2.3")
}

func TestAJailThatBannedAtACDNIsServed(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.Check(t, os.CopyFS(n.Path("f2b"), os.DirFS("/etc/fail2ban")))
	rig.Check(t, os.RemoveAll(n.Path("f2b/jail.d")))
	n.WriteFile("f2b/filter.d/app.conf", "[Definition]\nfailregex = ^ <mode> failed from <HOST>$\n")
	n.WriteFile("f2b/jail.local", "[DEFAULT]\nusedns = no\nmaxretry = 1\nfilter = app[mode=%(__name__)s]\nlogpath = "+n.WriteFile("app.log", "")+
		"\n[edge]\nenabled = true\naction = cloudflare-token\n[panel]\nenabled = true\naction = panel\n")
	n.WriteFile("f2b/action.d/panel.conf", "[Definition]\nactionban = /usr/local/panel/bin/add-ban <ip>\n")
	const jails = "[fail2ban]\ndir = f2b"
	n.Configure(jails)
	daemon := n.Daemon()
	n.AwaitStatus(1, "cloudflare-token is not run", "Add an [api] section")

	n.Reload(daemon, jails, section)
	rig.Lacks(t, n.AwaitStatus(1, "panel is not run"), "cloudflare-token", "[api]")
	n.Reload(daemon, jails, section, "policies = panel")
	n.AwaitStatus(0)
	n.AppendLog("app.log", " edge failed from 192.0.2.1\n panel failed from 192.0.2.2\n")
	c := newClient(n)
	c.awaitList("192.0.2.1", "192.0.2.2")
	c.refuses("192.0.2.1", "192.0.2.2")
	rig.Contains(t, n.Autoban("check"), "has proxies refuse for 10m")

	n.Reload(daemon, jails, "[policy.edge]\ndrop = no", section, "policies = panel")
	c.awaitList("192.0.2.2")
}

func TestADryRunRefusesNobody(t *testing.T) {
	t.Parallel()
	n, daemon := serving(t)
	n.RunLine("ban " + rig.Villain4)
	b := newBouncer(n, false)
	b.await(rig.Villain4)
	daemon.Stop()

	n.Configure(rig.NoSource, section, "[autoban]\ndryrun = yes")
	daemon = start(n)
	n.RunLine("add jail = " + rig.Other4)
	b.await()
	b.admits(rig.Villain4, rig.Other4)
	rig.Equal(t, b.get("/list.txt")+b.get("/v1/decisions?ip="+rig.Villain4), "null")
	daemon.Stop()

	n.Configure(rig.NoSource, section)
	start(n)
	rig.Eventually(t, "the real ban is back", func() bool {
		b.poll()
		return b.bans[rig.Villain4].Type == "ban"
	})
}

func TestDecisionsHaveCrowdSecsForm(t *testing.T) {
	t.Parallel()
	n, _ := serving(t)
	c := newClient(n)
	rig.Equal(t, c.get("/v1/decisions"), "null")
	rig.Equal(t, c.get("/v1/decisions/stream?startup=true"), `{"new":null,"deleted":null}`)
	n.RunLine("add jail = 192.0.2.1 --for 1h")
	n.RunLine("ban 203.0.113.0/24")
	c.awaitList("192.0.2.1", "203.0.113.0/24")

	one := func(query string) (d decision) {
		found := rig.Decode[[]decision](t, c.get("/v1/decisions?"+query))
		rig.Equal(t, len(found), 1)
		return found[0]
	}
	jailed := one("ip=192.0.2.1")
	rig.Equal(t, jailed, decision{jailed.ID, "autoban", "jail", "ban", "Ip", "192.0.2.1", jailed.Duration})
	if left := jailed.left(t); left < 50*time.Minute || left > time.Hour || jailed.ID <= 0 {
		t.Errorf("got %+v", jailed)
	}
	for _, query := range []string{"ip=203.0.113.9", "scope=Ip&value=203.0.113.9&type=ban", "range=203.0.113.0/25"} {
		rig.Eventually(t, query+" finds the range", func() bool {
			d := one(query)
			return d == decision{d.ID, "autoban", "blacklist", "ban", "Range", "203.0.113.0/24", "100000000s"}
		})
	}
	rig.Equal(t, len(rig.Decode[[]decision](t, c.get("/v1/decisions"))), 2)
	for _, query := range []string{"ip=192.0.2.2", "ip=", "ip=nonsense", "scope=Country&value=FR", "type=captcha&ip=192.0.2.1", "range=203.0.0.0/16"} {
		rig.Equal(t, c.get("/v1/decisions?"+query), "null")
	}
	for path, want := range map[string]int{"/v1/decisions": http.StatusMethodNotAllowed, "/v1/usage-metrics": http.StatusNotFound} {
		status, _ := c.do(http.MethodPost, path)
		rig.Equal(t, status, want)
	}
}

// The kernel answers /check, and the mirror feeds the bouncers. After any edits they must agree.
func TestTheStreamAgreesWithCheck(t *testing.T) {
	t.Parallel()
	n, _ := serving(t, "[policy.web]\nports = tcp/443")
	random := rand.New(rand.NewPCG(1, 2))
	var addrs []netip.Addr
	for i := range 16 {
		addrs = append(addrs, netip.MustParseAddr(fmt.Sprint("203.0.113.", i)), netip.MustParseAddr(fmt.Sprintf("2001:db8:bad:%d::%x", i/8, i%8)))
	}
	bouncers := []*bouncer{newBouncer(n, true), newBouncer(n, false), newBouncer(n, false)}
	refusals := 0
	for step := range 60 {
		set := []string{"jail", "jail_web", "blacklist", "whitelist"}[random.IntN(4)]
		addr := addrs[random.IntN(len(addrs))]
		target := netip.PrefixFrom(addr, addr.BitLen())
		if !strings.HasPrefix(set, "jail") {
			target, _ = addr.Prefix(addr.BitLen() - random.IntN(3))
		}
		line := fmt.Sprint([]string{"add", "add", "del"}[random.IntN(3)], " ", set, " = ", target)
		n.Try(strings.Fields(line)...) // There may be nothing to delete.
		b := bouncers[random.IntN(len(bouncers))]
		rig.Eventually(t, fmt.Sprint("they agree after step ", step, ", ", line), func() bool {
			b.poll()
			return !slices.ContainsFunc(addrs, func(addr netip.Addr) bool {
				refused := b.status("/check?ip="+addr.String()) == http.StatusForbidden
				if refused {
					refusals++
				}
				return refused != b.covers(addr)
			})
		})
	}
	if refusals == 0 {
		t.Error("nobody was ever refused")
	}
}

func (b *bouncer) covers(addr netip.Addr) bool {
	for value, d := range b.bans {
		if value == addr.String() || d.Scope == "Range" && netip.MustParsePrefix(value).Contains(addr) {
			return true
		}
	}
	return false
}

func TestABanThatStopsNobodyNamesTheAPI(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	pbx, _ := n.Guarded()
	rig.Eventually(t, "the status names the cure", func() bool {
		pbx.Fail(rig.Attacker, 10)
		return strings.Contains(n.Try("status").Stdout, "let it ask the [api], as docs/proxies.md shows")
	})
}
