package enforce_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/internal/output/enforce"
	"autoban/nftstate"
	"autoban/tests/rig"
)

const (
	villainNet          = "2001:db8:bad:1::/64"
	userSets            = "[autoban]\nmaxcount = 2\nset4 = inet filter banned4\nset6 = inet filter banned6\n"
	exampleHostFirewall = "nft/examples/host.nft"
)

func TestUserSetsOfEachKindDropAndRelease(t *testing.T) {
	t.Parallel()
	for _, flags := range []string{"", "flags timeout;", "flags interval;", "flags interval, timeout;", "timeout 1s;"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			clients := n.Clients(rig.Villain4, rig.Other4, rig.Villain6, rig.Sibling6)
			rig.UserFirewall(n, flags)
			p, _ := n.Guarded(userSets)
			rig.Lacks(t, n.Must("nft", "list", "table", "ip", "autoban"), "@jail")

			p.Fail(rig.Villain4, 2)
			p.Fail(rig.Villain6, 2)
			intervals, v6 := strings.Contains(flags, "interval"), rig.Villain6
			if intervals {
				v6 = villainNet
			}
			members := rig.AwaitMembers(n, rig.UserSet, rig.Villain4, v6)
			rig.Equal(t, members[rig.Villain4].Expires > 18*time.Minute, strings.Contains(flags, "timeout"))
			rig.Dropped(clients, rig.Villain4)
			rig.Dropped(clients, rig.Villain6)
			if rig.Reaches(clients, rig.Other4); intervals {
				rig.Dropped(clients, rig.Sibling6)
			}

			n.Autoban("add", "jail", "=", rig.Other4, "--for", "forever")
			n.Autoban("del", rig.Villain6)
			n.Autoban("add", "jail", "=", rig.Villain4, "--for", "1500ms")
			rig.AwaitMembers(n, rig.UserSet, rig.Other4)
			rig.Reaches(clients, rig.Villain4)
			rig.Reaches(clients, rig.Villain6)
			rig.Dropped(clients, rig.Other4)
		})
	}
}

func TestUserSetIsRefilledButOneDeletionIsAnUnban(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Villain4, rig.Other4, rig.Villain6)
	p, daemon := n.Guarded(userSets)
	daemon.AwaitLog("there is no such set")
	for _, addr := range []string{rig.Villain4, rig.Other4, rig.Villain6} {
		p.Fail(addr, 2)
	}
	n.Await("jail", "2001:db8:bad:1::")

	for _, reload := range [][]string{
		{"-f", exampleHostFirewall},
		{"-f", exampleHostFirewall},
		{"flush set inet filter banned4"},
		{"flush ruleset; include \"./" + exampleHostFirewall + "\""},
	} {
		n.Must("nft", reload...)
		rig.AwaitMembers(n, rig.UserSet, rig.Villain4, rig.Other4, villainNet)
		rig.AwaitMembers(n, func(n *rig.Node) map[string]rig.Member { return n.Members("jail") }, rig.Villain4, rig.Other4, "2001:db8:bad:1::")
	}
	rig.Dropped(clients, rig.Villain4)
	rig.Dropped(clients, rig.Villain6)

	n.Must("nft", "delete element inet filter banned4 { "+rig.Villain4+" }")
	n.Must("nft", "delete element inet filter banned6 { "+villainNet+" }")
	n.AwaitGone("jail", rig.Villain4)
	n.AwaitGone("jail", "2001:db8:bad:1::")
	n.Holds("parole", rig.Other4)
	rig.AwaitMembers(n, rig.UserSet, rig.Other4)
	rig.Reaches(clients, rig.Villain4)
}

func TestUserSetKeepsWhatOthersPutThere(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "flags interval, timeout;")
	const network, brief, last = "192.0.2.0/24", "203.0.113.7", "203.0.113.99"
	n.Must("nft", "add element inet filter banned4 { "+network+", "+rig.Villain4+" }; add element inet filter banned6 { "+rig.Sibling6+" }")
	p, _ := n.Guarded(userSets)
	n.Must("nft", "add element inet filter banned4 { "+brief+" timeout 2s }")
	for _, addr := range []string{rig.Villain4, "192.0.2.9", brief, rig.Villain6, last} {
		p.Fail(addr, 2)
	}
	rig.Eventually(t, "ours has taken the place of one that expired", func() bool { return rig.UserSet(n)[brief].Comment == "autoban" })
	rig.AwaitMembers(n, rig.UserSet, network, rig.Villain4, brief, last, rig.Villain6, rig.Sibling6)

	n.Autoban("del", "jail", "=", "all")
	for key, member := range rig.AwaitMembers(n, rig.UserSet, network, rig.Villain4, rig.Sibling6) {
		if member != (rig.Member{}) {
			t.Errorf("%s has become %+v", key, member)
		}
	}
}

func TestSharedSetWhitelistAndRetiredPolicies(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "flags interval;")
	const policies, mailOnly, aloof = "[policy.ssh]\n[policy.own]\nset4 =\nset6 =\n", "203.0.113.25", "203.0.113.9"
	p, daemon := n.Guarded(userSets, policies, "[policy.mail]\ndrop = yes")
	rules := n.Must("nft", "list", "table", "ip", "autoban")
	rig.Contains(t, rules, "@jail_own", "@jail_mail")
	rig.Lacks(t, rules, "@jail_ssh")
	n.Autoban("add", "jail_own", "=", aloof)
	n.Autoban("add", "jail", "jail_ssh", "=", rig.Villain4, rig.Other4)
	n.Autoban("add", "jail_mail", "=", mailOnly)
	n.Autoban("del", "jail", "=", rig.Villain4, rig.Other4)
	n.Autoban("del", "jail_ssh", "=", rig.Other4)
	p.Fail(rig.Villain6, 2)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4, mailOnly, villainNet)

	n.Autoban("add", "whitelist", "=", rig.Villain4, rig.Sibling6)
	rig.AwaitMembers(n, rig.UserSet, mailOnly, rig.Villain6)
	n.Autoban("del", "whitelist", "=", rig.Villain4, rig.Sibling6)
	n.Autoban("add", "whitelist", "=", rig.Villain4, "--for", "1s")
	n.AwaitGone("whitelist", rig.Villain4)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4, mailOnly, villainNet)

	n.Reload(daemon, p.Section(), userSets, policies)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4, villainNet)
	rig.Equal(t, daemon.Stop(), 0)
	n.Configure(p.Section())
	n.Daemon()
	rig.AwaitMembers(n, rig.UserSet)
	rig.Eventually(t, "the ledgers are gone", func() bool {
		ledgers, err := os.ReadDir(n.StateFile() + ".enforced")
		return err == nil && len(ledgers) == 0
	})
}

func TestUserSetAfterDowntimeAndReboot(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "")
	p, daemon := n.Guarded(userSets)
	p.Fail(rig.Villain4, 2)
	p.Fail(rig.Villain6, 2)
	n.Autoban("add", "jail", "=", rig.Other4)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4, rig.Other4, rig.Villain6)
	rig.Equal(t, daemon.Stop(), 0)
	n.Must("nft", "delete element ip autoban jail { "+rig.Other4+" }; add element ip autoban jail { "+rig.Other4+" timeout 10ms }")
	n.Configure(userSets, "[asmanager]\nenabled = no")
	daemon = n.Daemon()
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4, rig.Villain6)
	n.Autoban("add", "jail", "=", rig.Villain4, "--for", "1h")
	rig.Equal(t, daemon.Stop(), 0)

	n = rig.RebootOf(n)
	rig.UserFirewall(n, "flags timeout;")
	n.Must("nft", `add element inet filter banned4 { 203.0.113.77 comment "autoban" }`) // As from a dump of the old firewall.
	n.Daemon()
	left := rig.AwaitMembers(n, rig.UserSet, rig.Villain4, rig.Villain6)[rig.Villain4].Expires
	if jail := n.Members("jail")[rig.Villain4].Expires; left >= time.Hour || (left-jail).Abs() > 30*time.Second {
		t.Errorf("%v are left in the set, and %v in the jail", left, jail)
	}
}

func TestFullUserSetTakesMoreOnceThereIsRoom(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "size 1;")
	p, daemon := n.Guarded(userSets)
	p.Fail(rig.Villain4, 2)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4)
	p.Fail(rig.Other4, 2)
	daemon.AwaitLog("the set is full")
	n.Autoban("del", rig.Villain4)
	rig.AwaitMembers(n, rig.UserSet, rig.Other4)
	daemon.AwaitLog("enforced again")
}

const ipsets = "[autoban]\nmaxcount = 2\nipset4 = banned4\nipset6 = banned6\n"

func TestIPSetWithTimeouts(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Villain4, rig.Other4, rig.Villain6, rig.Sibling6)
	n.Must("nft/examples/ipset.sh")
	p, daemon := n.Guarded(ipsets, "jailtime = 100d")
	p.Fail(rig.Villain4, 2)
	p.Fail(rig.Villain6, 2)
	rig.Contains(t, rig.AwaitMembers(n, rig.IPSetEntries, rig.Villain4, villainNet)[rig.Villain4], "timeout 2147")
	rig.Dropped(clients, rig.Villain4)
	rig.Dropped(clients, rig.Sibling6)
	rig.Reaches(clients, rig.Other4)

	// As if 24 of the 100 days had passed.
	n.Must("ipset", "-exist", "add", "banned4", rig.Villain4, "timeout", "70000")
	n.Must("ipset", "flush", "banned6")
	rig.Eventually(t, "the entry is renewed", func() bool { return strings.HasPrefix(rig.IPSetEntries(n)[rig.Villain4], "timeout 2147") })
	n.Autoban("add", "jail", "=", rig.Other4, "--for", "forever")
	rig.Equal(t, rig.AwaitMembers(n, rig.IPSetEntries, rig.Villain4, rig.Other4, villainNet)[rig.Other4], `timeout 0 comment "autoban"`)

	n.Autoban("del", rig.Villain4, rig.Villain6, rig.Other4)
	rig.AwaitMembers(n, rig.IPSetEntries)
	rig.Reaches(clients, rig.Villain4)
	rig.Reaches(clients, rig.Sibling6)
	rig.Lacks(t, daemon.Stderr.String(), "WARNING", "ERR")
}

func TestPlainIPSetKeepsWhatOthersPutThere(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Villain4, rig.Other4)
	const brief, late = "203.0.113.7", "203.0.113.8"
	n.MustInput("create banned4 hash:ip\ncreate banned6 hash:ip family inet6\nadd banned4 "+rig.Other4+"\n", "ipset", "restore")
	n.Must("iptables", "-I", "INPUT", "-m", "set", "--match-set", "banned4", "src", "-j", "DROP")
	p, daemon := n.Guarded(ipsets)
	for _, addr := range []string{rig.Other4, rig.Villain4, rig.Villain6, brief, late} {
		p.Fail(addr, 2)
	}
	rig.AwaitMembers(n, rig.IPSetEntries, rig.Villain4, rig.Other4, rig.Villain6, brief, late)
	rig.Dropped(clients, rig.Villain4)
	n.Autoban("add", "jail", "=", brief, "--for", "300ms")
	rig.AwaitMembers(n, rig.IPSetEntries, rig.Villain4, rig.Other4, rig.Villain6, late)

	daemon.Kill()
	n.Must("nft", "delete element ip autoban jail { "+rig.Villain4+", "+rig.Other4+" }")
	n.Daemon()
	rig.AwaitMembers(n, rig.IPSetEntries, rig.Other4, rig.Villain6, late)
	rig.Reaches(clients, rig.Villain4)
	rig.Dropped(clients, rig.Other4)
}

// documentedCommands returns the example in the manual that has some text.
func documentedCommands(t testing.TB, text string) string {
	page, err := os.ReadFile("docs/actions.md")
	rig.Check(t, err)
	for _, m := range regexp.MustCompile("(?s)```ini\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		if strings.Contains(m[1], text) {
			return m[1] + "maxcount = 2\n"
		}
	}
	t.Fatalf("no example has %q", text)
	return ""
}

func nullRoutes(n *rig.Node) map[string]bool {
	routes := map[string]bool{}
	for line := range strings.Lines(n.Must("ip", "route", "show", "type", "blackhole") + n.Must("ip", "-6", "route", "show", "type", "blackhole")) {
		routes[strings.Fields(line)[1]] = true
	}
	return routes
}

func TestNullRoute(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Villain4, rig.Other4, rig.Villain6)
	// As on a real host, the way to clients is a shorter prefix than the null route.
	device := strings.Fields(n.Must("ip", "route", "show", rig.Villain4))[2]
	for addr, network := range map[string]string{rig.Villain4: "203.0.113.0/24", rig.Villain6: "2001:db8:bad::/48"} {
		n.Must("ip", "route", "add", network, "dev", device)
		n.Must("ip", "route", "del", addr)
	}
	rig.Reaches(clients, rig.Villain4)
	rig.Reaches(clients, rig.Villain6)
	commands := documentedCommands(t, "blackhole")
	p, daemon := n.Guarded(commands)
	p.Fail(rig.Villain4, 2)
	p.Fail(rig.Villain6, 2)
	rig.AwaitMembers(n, nullRoutes, rig.Villain4, villainNet)
	rig.Dropped(clients, rig.Villain4)
	rig.Dropped(clients, rig.Villain6)
	rig.Reaches(clients, rig.Other4)
	n.Autoban("add", "jail", "=", rig.Villain6, "--for", "300ms")
	rig.AwaitMembers(n, nullRoutes, rig.Villain4)
	rig.Reaches(clients, rig.Villain6)
	rig.Equal(t, daemon.Stop(), 0)

	n = rig.RebootOf(n)
	n.WriteFile("auth.log", "")
	n.Configure(commands, rig.AuthLogSection)
	daemon = n.Daemon()
	rig.AwaitMembers(n, nullRoutes, rig.Villain4)
	n.Autoban("del", rig.Villain4)
	rig.AwaitMembers(n, nullRoutes)
	rig.Lacks(t, daemon.Stderr.String(), "WARNING", "ERR")
}

func TestIptablesCommands(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Villain4, rig.Villain6)
	awaitRules := func(want int) {
		t.Helper()
		rig.Eventually(t, fmt.Sprint("there are ", want, " rules"), func() bool {
			return strings.Count(n.Must("iptables-save")+n.Must("ip6tables-save"), "-j DROP") == want
		})
	}
	commands := documentedCommands(t, "-j DROP")
	p, daemon := n.Guarded(commands)
	p.Fail(rig.Villain4, 2)
	p.Fail(rig.Villain6, 2)
	awaitRules(2)
	rig.Dropped(clients, rig.Villain4)
	rig.Dropped(clients, rig.Villain6)

	n.Must("nft", "flush ruleset")
	daemon.AwaitLog("they are back")
	awaitRules(2)
	n.Must("iptables", "-F")
	n.Reload(daemon, p.Section(), commands)
	awaitRules(2)
	rig.Dropped(clients, rig.Villain4)

	n.Autoban("del", rig.Villain4, rig.Villain6)
	awaitRules(0)
	rig.Reaches(clients, rig.Villain4)
	rig.Reaches(clients, rig.Villain6)
}

// commandLog makes a program that writes down its arguments and then runs a line of shell, and a function
// that waits for the lines that it has written since that was last called, in any order.
func commandLog(n *rig.Node, then string) (command string, await func(want ...string)) {
	program := n.WriteFile("note", `printf '%s\n' "$(printf '[%s]' "$@")" >>"$0.log"`+"\n"+then+"\n")
	seen := 0
	return "sh " + program, func(want ...string) {
		n.T.Helper()
		var lines []string
		rig.Eventually(n.T, fmt.Sprint("the commands are ", want), func() bool {
			log, _ := os.ReadFile(program + ".log")
			lines = slices.Collect(strings.Lines(string(log)))[seen:]
			return len(lines) >= len(want)
		})
		seen += len(lines)
		slices.Sort(lines)
		rig.Equal(n.T, strings.TrimSpace(strings.Join(lines, "")), strings.Join(slices.Sorted(slices.Values(want)), "\n"))
	}
}

func TestCommandsRunOncePerBanAndRelease(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	note, await := commandLog(n, "")
	commands := "[autoban]\nmaxcount = 1\nban_command = " + note + " ban {addr} {account}\nunban_command = " + note + " unban {addr} {account}\n[policy.ssh]\n"
	p, daemon := n.Guarded(commands)
	p.Send(rig.Failure(rig.Villain4, "--help $(id) `id`; 'a' \x1b"))
	const account = "[_-help $(id) `id`; 'a' \\x1b]"
	await("[ban][" + rig.Villain4 + "]" + account)
	n.Autoban("add", "jail_ssh", "=", rig.Villain4, rig.Other4)
	await("[ban][" + rig.Other4 + "][]")

	n.Reload(daemon, p.Section(), commands)
	n.Must("nft", "flush ruleset")
	daemon.AwaitLog("they are back")
	n.Autoban("del", "jail", "=", rig.Villain4)
	n.Autoban("add", "jail", "=", rig.Villain6)
	await("[ban][" + villainNet + "][]")
	daemon.Kill()
	n.Must("nft", "delete element ip autoban jail_ssh { "+rig.Other4+" }")
	daemon = n.Daemon()
	await("[unban][" + rig.Other4 + "][]")
	rig.Equal(t, daemon.Stop(), 0)

	n = rig.RebootOf(n)
	n.Configure(commands, "[asmanager]\nenabled = no")
	daemon = n.Daemon()
	await("[ban]["+rig.Villain4+"]"+account, "[ban]["+villainNet+"][]")
	n.Autoban("add", "whitelist", "=", "2001:db8:bad::/48")
	await("[unban][" + villainNet + "][]")
	n.Reload(daemon, "[asmanager]\nenabled = no")
	await("[unban][" + rig.Villain4 + "]" + account)
	rig.Equal(t, daemon.Stop(), 0)
	await()
}

func TestCommandLineEnforcesWhileNoDaemonRuns(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "")
	note, await := commandLog(n, "")
	n.Configure("[asmanager]\nenabled = no", userSets, "ban_command = "+note+" ban {addr}\nunban_command = "+note+" unban {addr}")
	n.Autoban("add", "jail", "=", rig.Villain4, rig.Other4)
	n.Autoban("del", rig.Other4)
	rig.Equal(t, fmt.Sprint(slices.Collect(maps.Keys(rig.UserSet(n)))), "["+rig.Villain4+"]")
	rig.Equal(t, n.Daemon().Stop(), 0)
	await("[ban]["+rig.Villain4+"]", "[ban]["+rig.Other4+"]", "[unban]["+rig.Other4+"]")

	n = rig.RebootOf(n)
	rig.Contains(t, n.Try("restore").Stderr, "warning: set4 inet filter banned4: there is no such set")
	await("[ban][" + rig.Villain4 + "]")
}

func TestChangedCommandsReleaseBeforeTheyBan(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	note, await := commandLog(n, `if [ "$1" = unban ]; then sleep 0.5; echo done >>"$0.log"; fi`)
	p, daemon := n.Guarded("[autoban]\nban_command = " + note + " ban {policy}\nunban_command = " + note + " unban {policy}\n[policy.ssh]")
	n.Autoban("add", "jail_ssh", "=", rig.Villain4, "--for", "forever")
	await("[ban][ssh]")
	n.Reload(daemon, p.Section(), "[policy.ssh]\nban_command = "+note+" block {family} {seconds} {until} {source}")
	await("[unban][ssh]", "done", "[block][ip][0][forever][manual]")
	log, err := os.ReadFile(n.Path("note.log"))
	rig.Check(t, err)
	rig.Contains(t, string(log), "done\n[block]")
}

func TestFailingCommandIsTriedAgain(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	note, await := commandLog(n, `mkdir "$0.$1" 2>/dev/null || exit 0; echo "cloud is down" >&2; exit 3`)
	_, daemon := n.Guarded("[autoban]\nban_command = " + note + " ban t0ken\nunban_command = " + note + " unban")
	n.Autoban("add", "jail", "=", rig.Villain4)
	await("[ban][t0ken]", "[ban][t0ken]")
	n.Autoban("del", rig.Villain4)
	await("[unban]", "[unban]")
	daemon.AwaitLog("unban_command failed")
	rig.Contains(t, daemon.Stderr.String(), `"ban_command failed`, "exit status 3: cloud is down")
	rig.Lacks(t, daemon.Stderr.String()+n.Autoban("check"), "t0ken")
}

func TestAFailingBanCommandShowsInTheStatus(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Guarded("[autoban]\nban_command = false t0ken {addr}")
	n.Autoban("add", "jail", "=", rig.Villain4)
	rig.Lacks(t, n.AwaitStatus(1, "a ban has failed"), "t0ken")
	n.Autoban("del", rig.Villain4)
	n.AwaitStatus(0, "All is well")
}

func TestASingleRunThatIsCutShortSaysSo(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add jail = 192.0.2.1 192.0.2.2 192.0.2.3 192.0.2.4 192.0.2.5")
	e := enforce.Enforcer{Target: enforce.Target{Ban: "sleep 1"}, Policies: []string{""}, Timeout: time.Minute}
	env := enforce.Env{Ledgers: n.Path("ledgers"), Intact: func(*nftstate.Table) (bool, error) { return true, nil }, Log: slog.Default()}
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	if err := n.Do(func() error { return e.Run(ctx, env, nil) }); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestHungCommandsAreFewAndKilledAndDelayNoBan(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "")
	note, _ := commandLog(n, `sleep 100 & echo $! >"$0.$$.pid"; wait`)
	p, daemon := n.Guarded(userSets, "command_timeout = 2s\nban_command = "+note+" ban")
	var addrs []string
	for i := range 50 {
		addrs = append(addrs, fmt.Sprint("203.0.113.", i+1))
		p.Fail(addrs[i], 2)
	}
	rig.AwaitMembers(n, rig.UserSet, addrs...)
	sleeping := func() (count int) {
		files, _ := filepath.Glob(n.Path("note.*.pid"))
		for _, file := range files {
			pid, _ := os.ReadFile(file)
			if command, _ := os.ReadFile("/proc/" + strings.TrimSpace(string(pid)) + "/cmdline"); strings.HasPrefix(string(command), "sleep") {
				count++
			}
		}
		if count > 4 {
			t.Fatal(count, " commands run at once")
		}
		return count
	}
	rig.Eventually(t, "four commands hang", func() bool { return sleeping() == 4 })
	n.Autoban("del", "jail", "=", "all")
	daemon.AwaitLog("took too long, and was killed")
	rig.Eventually(t, "their children are gone", func() bool { return sleeping() == 0 })
}

func TestAdoptedSentencesAreEnforcedWithoutNotices(t *testing.T) {
	t.Parallel()
	redis, _ := rig.NewFleet(t)
	origin := redis.Join("a")
	f := redis.Prepare("b", "enforce = yes", userSets, "mailto = root\nlog = Ban of {addr}\n[mail]\nserver = 127.0.0.1")
	rig.UserFirewall(f.Node, "")
	server := rig.StartMailServer(f.Node, "25")
	f.Up()
	origin.Fail(rig.Villain4, 10)
	rig.AwaitMembers(f.Node, rig.UserSet, rig.Villain4)
	f.Fail(rig.Other4, 2)
	rig.Contains(t, server.Await(1)[0].Header.Get("Subject"), rig.Other4)
	f.Process.AwaitLog("Ban of " + rig.Other4)
	rig.Equal(t, f.Logged("Ban of"), 1)
}

func TestCheckOfEnforcers(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "")
	n.MustInput("create ports bitmap:port range 1-9\ncreate four hash:net\n", "ipset", "restore")
	const quiet = "[asmanager]\nenabled = no\n[autoban]"
	n.Configure(quiet, "set4 = inet filter banned4\n[policy.a]\nset6 = inet filter banned6\nipset4 = four\nban_command = {family}tables -L")
	rig.Contains(t, n.Autoban("check"), "ok   set4 inet filter banned4", "nothing drops IPv6 for policy default",
		"only the address that failed", "ok   ipset4 four", "/ip6tables; nothing was run")

	n.Configure(quiet, "set4 = inet filter banned6\nset6 = ip6 none x\nipset4 = ports\nipset6 = four\nban_command = /no/such {addr}\n[policy.a]\nipset4 = gone")
	n.Refuses(1, []string{"check"}, "found 6 faults", "must have type ipv4_addr", "FAIL set6 ip6 none x: there is no such set",
		"ipset ports must have type hash:ip or hash:net", "family inet6", "/no/such", "ipset create gone")
}

func TestAnIPSetThatWidensEntriesIsRefused(t *testing.T) {
	t.Parallel()
	for _, option := range []string{"netmask 24", "bitmask 255.255.255.0"} {
		t.Run(option, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			r := n.Run(exec.Command("ipset", strings.Fields("create banned4 hash:ip "+option)...))
			if r.Code != 0 && strings.HasPrefix(option, "bitmask") || !strings.Contains(n.Must("ipset", "save"), option) {
				t.Skipf("this ipset or kernel lacks %s: %s", option, r.Stderr)
			}
			n.Must("nft/examples/ipset.sh") // It leaves the set as it is.
			p, daemon := n.Guarded(ipsets)
			p.Fail(rig.Villain4, 2)
			p.Fail(rig.Villain6, 2)
			n.Refuses(1, []string{"check"}, "FAIL ipset4 banned4", "no netmask or bitmask")
			daemon.AwaitLog("no netmask or bitmask")
			rig.AwaitMembers(n, rig.IPSetEntries, villainNet)
		})
	}
}
