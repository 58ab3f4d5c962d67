package tests

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

// typed runs a command at a terminal, where a person types some input. Both of its outputs are in Stdout.
func (n *node) typed(input, line string) rig.Result {
	inner := n.command()
	cmd := exec.Command("script", "--quiet", "--return", "--command", inner.Path+" "+line, "/dev/null")
	cmd.Env, cmd.Stdin = inner.Env, strings.NewReader(input)
	return n.Run(cmd)
}

func (n *node) awaitStatus(code int, texts ...string) (out string) {
	n.t.Helper()
	rig.Eventually(n.t, "the status says "+strings.Join(texts, " and "), func() bool {
		r := n.try("status")
		out = r.Stdout
		return r.Code == code && !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(out, text) })
	})
	return out
}

func TestStatusEndsAQuestionOnce(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure("[asmanager]\nusername = a\nsecret = b")
	n.daemon()
	n.awaitStatus(1, "manager.conf?\n")
}

func TestCheckOfADryRunNeedsNoPlaceToWrite(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure(noSource, "[autoban]\ndryrun = yes")
	check := startedBy(n.command("check"), "setpriv", "--bounding-set=-dac_override", "env", "--chdir=/proc")
	contains(t, n.Run(check).Stdout, "ok   state file: none is used")
}

func TestCheckBeforeTheFirstStartFindsNoBans(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure("[asmanager]\nenabled = no")
	contains(t, n.try("check").Stdout, "ok   bans: none are in the kernel yet")
}

func TestTrustByHandNamesTheKeyThatItNeeds(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure("[autoban]")
	n.refuses(2, []string{"add", "trust", "=", attacker}, "only with trusttime")
	n.configure("[autoban]\ntrusttime = 1d")
	n.do("add trust = " + attacker)
	contains(t, n.do("list trust"), attacker)
}

func TestStatusSaysWhatIsWrongAndWhatToDo(t *testing.T) {
	t.Parallel()
	const office = "198.51.100.20"
	n := newNode(t)
	n.refuses(1, []string{"status"}, "not running", "systemctl start autoban")
	equal(t, n.dump(), "")
	contains(t, n.try("show").Stderr, "The daemon is not running")

	p, _ := n.guarded("[autoban]\ntrusttime = 1d")
	p.send(success(office, "101") + strings.Repeat(failure(office, "1\x1b[2J"), 2))
	p.fail(attacker, 10)
	n.await("jail", attacker)
	n.awaitStatus(0, "default  1        1       1          1", "has been running since", "ami     up", "s ago", `"1\x1b[2J" from `+office, "All is well.")
	equal(t, n.try("show").Stderr, "")

	n.configure(p.section(), "[autoban]\nset4 = ip mine banned\n[log.ssh]\nfile = missing.log\nfilter = sshd\n[redis]")
	n.refuses(1, []string{"status"}, "edited, but the daemon has not loaded it", "autoban reload")
	equal(t, n.do("reload"), "Reloaded.\n")
	out := n.awaitStatus(1, "set4 ip mine banned fails", "fleet fails", "connection refused",
		"The source log.ssh is deaf: there is no file "+n.path("missing.log"))
	lacks(t, out, "edited")
	contains(t, n.try("show").Stderr, "log.ssh is deaf")
	status := decode[struct {
		OK, Running bool
		Sources     []struct{ Name string }
	}](t, n.try("status", "--json").Stdout)
	if status.OK || !status.Running || len(status.Sources) != 2 {
		t.Errorf("got %+v", status)
	}
	n.do("health")

	n.configure(p.section(), "[asban]")
	n.do("reload")
	n.awaitStatus(0, "up: 0 networks blocked")
}

func TestPlainVerbsSayWhatTheyDid(t *testing.T) {
	t.Parallel()
	const note = `it's "Müller" 100% \ #1; }` + "\x1b[2J"
	n := newNode(t)
	clients := n.clients(attacker)
	p, daemon := n.guarded("[autoban]\ntrusttime = 1d\n[policy.ssh]\n[asban]\nbuckets = 0")
	equal(t, n.autoban("ban", attacker, "--for", "2h", "--note", note), "Put "+attacker+" on the blacklist, for 2h.\n")
	dropped(clients, attacker)
	n.load("flush ruleset\n" + n.saved())
	contains(t, n.do("why "+attacker), `note: "it's \"Müller\" 100% \\ #1; }\x1b[2J"`, "To free it: autoban unban "+attacker)
	equal(t, decode[struct{ Entries []struct{ Note string } }](t, n.do("show --json")).Entries[0].Note, note)
	n.refuses(2, []string{"ban", attacker, "--note", strings.Repeat("x", 91)}, "has room for 90")
	n.refuses(2, []string{"ban", "jail"}, "not an address")

	n.do("add jail jail_ssh parole trust = " + attacker)
	contains(t, n.do("allow "+attacker+" --for 1d --note office"), "on the whitelist, for 1d")
	contains(t, n.do("ban "+attacker), "the whitelist wins")
	equal(t, n.do("unban "+attacker), "Took "+attacker+" out of parole, jail, jail_ssh, blacklist.\n")
	n.holds("whitelist", attacker)
	n.holds("trust", attacker)
	contains(t, n.do("unban "+attacker), "in no jail")

	n.do("add asban = 203.0.113.0/24")
	n.refuses(1, []string{"unban", "203.0.113.5"}, "still dropped by asban, as part of 203.0.113.0/24", "autoban allow")

	// A broken file must not stand in the way, with or without the daemon.
	n.configure(p.section(), "[autoban]\nmaxcount = many\nwhitelist = 192.0.2.77\n[policy.new]")
	n.refuses(1, []string{"reload"}, "not reloaded", "autoban.conf:7")
	for _, addr := range []string{"192.0.2.1", "192.0.2.2"} {
		n.load("add element ip autoban jail { " + addr + " }")
		contains(t, n.do("why "+addr), "is dropped by jail")
		n.awaitStatus(1, "The configuration has a fault", "default  0        1")
		n.do("unban " + addr)
		n.holds("jail")
		daemon.Stop()
	}
	lacks(t, n.dump(), "192.0.2.77", "jail_new")
	n.refuses(1, []string{"reload"}, "not running")
}

func TestPlainVerbsReachTheFleet(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	first, second := h.join("edge1", "enforce = yes"), h.join("edge2", "enforce = yes")
	contains(t, first.do("ban --fleet --note ticket-7 "+attacker), "Ordered every enforcing node to put")
	second.await("blacklist", attacker)
	contains(t, second.do("why "+attacker), `note: "ticket-7"`)
	second.do("allow " + attacker)
	first.do("unban --fleet " + attacker)
	second.awaitGone("blacklist", attacker)
	second.holds("whitelist", attacker)
	first.refuses(2, []string{"allow", "--fleet", attacker}, "--fleet cannot change whitelist")
}

func TestASetAmongAddressesIsQuestionedOnlyAtATerminal(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("ban 192.0.2.1 192.0.2.3 192.0.2.5")
	for _, line := range []string{"del blacklist 192.0.2.1", "del 192.0.2.1 blacklist"} {
		r := n.typed("", line)
		equal(t, r.Code, 2)
		contains(t, r.Stdout, "autoban del blacklist = 192.0.2.1", "autoban del all = blacklist 192.0.2.1")
	}
	contains(t, n.typed("", "add jail 192.0.2.7").Stdout, "autoban add jail = 192.0.2.7", "autoban add blacklist = jail 192.0.2.7")
	n.holds("blacklist", "192.0.2.1", "192.0.2.3", "192.0.2.5")
	contains(t, n.try("del", "blacklist", "192.0.2.1").Stderr, "entries changed: 3")
	n.holds("blacklist")
}

func TestPurgeLeavesNothingToComeBack(t *testing.T) {
	t.Parallel()
	for _, running := range []bool{true, false} {
		n := newNode(t)
		clients := n.clients(attacker)
		n.load("table ip mine { set banned { type ipv4_addr; flags timeout; }; set nets { type ipv4_addr; flags interval; }; }")
		p, daemon := n.guarded("[autoban]\ndrop = yes\nset4 = ip mine banned\nban_command = touch "+n.path("{addr}")+"\nunban_command = rm "+n.path("{addr}"),
			"[asban]\nbuckets = 0\nset-name = ip mine nets")
		p.fail(attacker, 10)
		n.do("add asban = 203.0.113.0/24")
		rig.Eventually(t, "the enforcers hold the ban", func() bool {
			_, err := os.Stat(n.path(attacker))
			return err == nil && len(n.Set("ip", "mine", "banned"))+len(n.Set("ip", "mine", "nets")) == 2
		})
		backup := n.write("state/autoban.nft.bak", "")
		if !running {
			daemon.Stop()
		}
		n.refuses(1, []string{"purge"}, "--force")
		equal(t, n.typed("n\n", "purge").Code, 1)
		dropped(clients, attacker)

		purge := n.typed("y\n", "purge")
		equal(t, purge.Code, 0)
		lacks(t, purge.Stdout, "left the configuration")
		reaches(clients, attacker)
		lacks(t, n.dump(), "autoban", attacker, "203.0.113")
		left, _ := filepath.Glob(n.path("state/*"))
		banned, _ := filepath.Glob(n.path(attacker))
		equal(t, strings.Join(append(left, banned...), " "), backup)
		if running {
			n.refuses(1, []string{"status"}, "stopped by autoban purge")
			n.do("reload")
			p.awaitLogins(2)
			p.fail(bystander, 10)
			n.await("jail", bystander)
			n.holds("jail", bystander)
		}
	}
}

func TestADryRunByConfigurationShowsWhoWouldBeJailed(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker)
	p, daemon := n.guarded("[autoban]\ndryrun = yes")
	p.fail(attacker, 10)
	daemon.AwaitLog("would be jailed")
	reaches(clients, attacker)
	contains(t, n.do("show"), attacker, "nothing is dropped")
	contains(t, n.do("why "+attacker), "would be dropped", "nothing is dropped")
	contains(t, n.awaitStatus(0, "default  0        1"), "nothing is dropped")
	contains(t, n.do("why --json "+attacker), `"dropped": false`, `"dry_run": true`)
	equal(t, n.Set("ip", "autoban_dry", "jail")[attacker].Timeout, 20*time.Minute)
	n.configure(p.section())
	n.refuses(1, []string{"reload"}, "dryrun", "needs a restart")
}
