package commands_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestStatusEndsAQuestionOnce(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure("[asmanager]\nusername = a\nsecret = b")
	n.Daemon()
	n.AwaitStatus(1, "manager.conf?\n")
}

func TestCheckOfADryRunNeedsNoPlaceToWrite(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure(rig.NoSource, "[autoban]\ndryrun = yes")
	check := rig.StartedBy(n.Command("check"), "setpriv", "--bounding-set=-dac_override", "env", "--chdir=/proc")
	rig.Contains(t, n.Run(check).Stdout, "ok   state file: none is used")
}

func TestCheckBeforeTheFirstStartFindsNoBans(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure("[asmanager]\nenabled = no")
	rig.Contains(t, n.Try("check").Stdout, "ok   bans: none are in the kernel yet")
}

func TestTrustByHandNamesTheKeyThatItNeeds(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure("[autoban]")
	n.Refuses(2, []string{"add", "trust", "=", rig.Attacker}, "only with trusttime")
	n.Configure("[autoban]\ntrusttime = 1d")
	n.RunLine("add trust = " + rig.Attacker)
	rig.Contains(t, n.RunLine("list trust"), rig.Attacker)
}

func TestStatusSaysWhatIsWrongAndWhatToDo(t *testing.T) {
	t.Parallel()
	const office = "198.51.100.20"
	n := rig.NewNode(t)
	n.Refuses(1, []string{"status"}, "not running", "systemctl start autoban")
	rig.Equal(t, n.DumpRules(), "")
	rig.Contains(t, n.Try("show").Stderr, "The daemon is not running")

	p, _ := n.Guarded("[autoban]\ntrusttime = 1d")
	p.Send(rig.Success(office, "101") + strings.Repeat(rig.Failure(office, "1\x1b[2J"), 2))
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	n.AwaitStatus(0, "default  1        1       1          1", "has been running since", "ami     up", "s ago", `"1\x1b[2J" from `+office, "All is well.")
	rig.Equal(t, n.Try("show").Stderr, "")

	n.Configure(p.Section(), "[autoban]\nset4 = ip mine banned\n[log.ssh]\nfile = missing.log\nfilter = sshd\n[redis]")
	n.Refuses(1, []string{"status"}, "edited, but the daemon has not loaded it", "autoban reload")
	rig.Equal(t, n.RunLine("reload"), "Reloaded.\n")
	out := n.AwaitStatus(1, "set4 ip mine banned fails", "fleet fails", "connection refused",
		"The source log.ssh is deaf: there is no file "+n.Path("missing.log"))
	rig.Lacks(t, out, "edited")
	rig.Contains(t, n.Try("show").Stderr, "log.ssh is deaf")
	status := rig.Decode[struct {
		OK, Running bool
		Sources     []struct{ Name string }
	}](t, n.Try("status", "--json").Stdout)
	if status.OK || !status.Running || len(status.Sources) != 2 {
		t.Errorf("got %+v", status)
	}
	n.RunLine("health")

	n.Configure(p.Section(), "[asban]")
	n.RunLine("reload")
	n.AwaitStatus(0, "up: 0 networks blocked")
}

func TestPlainVerbsSayWhatTheyDid(t *testing.T) {
	t.Parallel()
	const note = `it's "Müller" 100% \ #1; }` + "\x1b[2J"
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	p, daemon := n.Guarded("[autoban]\ntrusttime = 1d\n[policy.ssh]\n[asban]\nbuckets = 0")
	rig.Equal(t, n.Autoban("ban", rig.Attacker, "--for", "2h", "--note", note), "Put "+rig.Attacker+" on the blacklist, for 2h.\n")
	rig.Dropped(clients, rig.Attacker)
	n.LoadRules("flush ruleset\n" + n.SavedState())
	rig.Contains(t, n.RunLine("why "+rig.Attacker), `note: "it's \"Müller\" 100% \\ #1; }\x1b[2J"`, "To free it: autoban unban "+rig.Attacker)
	rig.Equal(t, rig.Decode[struct{ Entries []struct{ Note string } }](t, n.RunLine("show --json")).Entries[0].Note, note)
	n.Refuses(2, []string{"ban", rig.Attacker, "--note", strings.Repeat("x", 91)}, "has room for 90")
	n.Refuses(2, []string{"ban", "jail"}, "not an address")

	n.RunLine("add jail jail_ssh parole trust = " + rig.Attacker)
	rig.Contains(t, n.RunLine("allow "+rig.Attacker+" --for 1d --note office"), "on the whitelist, for 1d")
	rig.Contains(t, n.RunLine("ban "+rig.Attacker), "the whitelist wins")
	rig.Equal(t, n.RunLine("unban "+rig.Attacker), "Took "+rig.Attacker+" out of parole, jail, jail_ssh, blacklist.\n")
	n.Holds("whitelist", rig.Attacker)
	n.Holds("trust", rig.Attacker)
	rig.Contains(t, n.RunLine("unban "+rig.Attacker), "in no jail")

	n.RunLine("add asban = 203.0.113.0/24")
	n.Refuses(1, []string{"unban", "203.0.113.5"}, "still dropped by asban, as part of 203.0.113.0/24", "autoban allow")

	// A broken file must not stand in the way, with or without the daemon.
	n.Configure(p.Section(), "[autoban]\nmaxcount = many\nwhitelist = 192.0.2.77\n[policy.new]")
	n.Refuses(1, []string{"reload"}, "not reloaded", "autoban.conf:7")
	for _, addr := range []string{"192.0.2.1", "192.0.2.2"} {
		n.LoadRules("add element ip autoban jail { " + addr + " }")
		rig.Contains(t, n.RunLine("why "+addr), "is dropped by jail")
		n.AwaitStatus(1, "The configuration has a fault", "default  0        1")
		n.RunLine("unban " + addr)
		n.Holds("jail")
		daemon.Stop()
	}
	rig.Lacks(t, n.DumpRules(), "192.0.2.77", "jail_new")
	n.Refuses(1, []string{"reload"}, "not running")
}

func TestPlainVerbsReachTheFleet(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	first, second := h.Join("edge1", "enforce = yes"), h.Join("edge2", "enforce = yes")
	rig.Contains(t, first.RunLine("ban --fleet --note ticket-7 "+rig.Attacker), "Ordered every enforcing node to put")
	second.Await("blacklist", rig.Attacker)
	rig.Contains(t, second.RunLine("why "+rig.Attacker), `note: "ticket-7"`)
	second.RunLine("allow " + rig.Attacker)
	first.RunLine("unban --fleet " + rig.Attacker)
	second.AwaitGone("blacklist", rig.Attacker)
	second.Holds("whitelist", rig.Attacker)
	first.Refuses(2, []string{"allow", "--fleet", rig.Attacker}, "--fleet cannot change whitelist")
}

func TestASetAmongAddressesIsQuestionedOnlyAtATerminal(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("ban 192.0.2.1 192.0.2.3 192.0.2.5")
	for _, line := range []string{"del blacklist 192.0.2.1", "del 192.0.2.1 blacklist"} {
		r := n.Typed("", line)
		rig.Equal(t, r.Code, 2)
		rig.Contains(t, r.Stdout, "autoban del blacklist = 192.0.2.1", "autoban del all = blacklist 192.0.2.1")
	}
	rig.Contains(t, n.Typed("", "add jail 192.0.2.7").Stdout, "autoban add jail = 192.0.2.7", "autoban add blacklist = jail 192.0.2.7")
	n.Holds("blacklist", "192.0.2.1", "192.0.2.3", "192.0.2.5")
	rig.Contains(t, n.Try("del", "blacklist", "192.0.2.1").Stderr, "entries changed: 3")
	n.Holds("blacklist")
}

func TestPurgeLeavesNothingToComeBack(t *testing.T) {
	t.Parallel()
	for _, running := range []bool{true, false} {
		n := rig.NewNode(t)
		clients := n.Clients(rig.Attacker)
		n.LoadRules("table ip mine { set banned { type ipv4_addr; flags timeout; }; set nets { type ipv4_addr; flags interval; }; }")
		p, daemon := n.Guarded("[autoban]\ndrop = yes\nset4 = ip mine banned\nban_command = touch "+n.Path("{addr}")+"\nunban_command = rm "+n.Path("{addr}"),
			"[asban]\nbuckets = 0\nset-name = ip mine nets")
		p.Fail(rig.Attacker, 10)
		n.RunLine("add asban = 203.0.113.0/24")
		rig.Eventually(t, "the enforcers hold the ban", func() bool {
			_, err := os.Stat(n.Path(rig.Attacker))
			return err == nil && len(n.Set("ip", "mine", "banned"))+len(n.Set("ip", "mine", "nets")) == 2
		})
		backup := n.WriteFile("state/autoban.nft.bak", "")
		if !running {
			daemon.Stop()
		}
		n.Refuses(1, []string{"purge"}, "--force")
		rig.Equal(t, n.Typed("n\n", "purge").Code, 1)
		rig.Dropped(clients, rig.Attacker)

		purge := n.Typed("y\n", "purge")
		rig.Equal(t, purge.Code, 0)
		rig.Lacks(t, purge.Stdout, "left the configuration")
		rig.Reaches(clients, rig.Attacker)
		rig.Lacks(t, n.DumpRules(), "autoban", rig.Attacker, "203.0.113")
		left, _ := filepath.Glob(n.Path("state/*"))
		banned, _ := filepath.Glob(n.Path(rig.Attacker))
		rig.Equal(t, strings.Join(append(left, banned...), " "), backup)
		if running {
			n.Refuses(1, []string{"status"}, "stopped by autoban purge")
			n.RunLine("reload")
			p.AwaitLogins(2)
			p.Fail(rig.Bystander, 10)
			n.Await("jail", rig.Bystander)
			n.Holds("jail", rig.Bystander)
		}
	}
}

func TestADryRunByConfigurationShowsWhoWouldBeJailed(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	p, daemon := n.Guarded("[autoban]\ndryrun = yes")
	p.Fail(rig.Attacker, 10)
	daemon.AwaitLog("would be jailed")
	rig.Reaches(clients, rig.Attacker)
	rig.Contains(t, n.RunLine("show"), rig.Attacker, "nothing is dropped")
	rig.Contains(t, n.RunLine("why "+rig.Attacker), "would be dropped", "nothing is dropped")
	rig.Contains(t, n.AwaitStatus(0, "default  0        1"), "nothing is dropped")
	rig.Contains(t, n.RunLine("why --json "+rig.Attacker), `"dropped": false`, `"dry_run": true`)
	rig.Equal(t, n.Set("ip", "autoban_dry", "jail")[rig.Attacker].Timeout, 20*time.Minute)
	n.Configure(p.Section())
	n.Refuses(1, []string{"reload"}, "dryrun", "needs a restart")
}
