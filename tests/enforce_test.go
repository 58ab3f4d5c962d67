package tests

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

// The clients of these tests. The second IPv6 one is in the same /64 as the first.
const (
	villain4, other4    = "203.0.113.5", "203.0.113.6"
	villain6, sibling6  = "2001:db8:bad:1::5", "2001:db8:bad:1::6"
	villainNet          = "2001:db8:bad:1::/64"
	userSets            = "[autoban]\nmaxcount = 2\nset4 = inet filter banned4\nset6 = inet filter banned6\n"
	exampleHostFirewall = "../nft/examples/host.nft"
)

// userFirewall loads a table whose sets have some more words in their definition.
func userFirewall(n *node, more string) {
	n.MustInput(fmt.Sprintf(`table inet filter
delete table inet filter
table inet filter {
	set banned4 { type ipv4_addr; %s }
	set banned6 { type ipv6_addr; %[1]s }
	chain input { type filter hook input priority 0; ip saddr @banned4 drop; ip6 saddr @banned6 drop; }
}`, more), "nft", "-f", "-")
}

func userSet(n *node) map[string]rig.Member {
	members := n.Set("inet", "filter", "banned4")
	maps.Copy(members, n.Set("inet", "filter", "banned6"))
	return members
}

// awaitMembers waits until a set has just these members.
func awaitMembers[T any](n *node, read func(*node) map[string]T, want ...string) map[string]T {
	n.t.Helper()
	var got map[string]T
	defer func() {
		if n.t.Failed() {
			n.t.Log("it holds", got)
		}
	}()
	rig.Eventually(n.t, fmt.Sprint("the enforcer holds ", want), func() bool {
		got = read(n)
		return slices.Equal(slices.Sorted(maps.Keys(got)), slices.Sorted(slices.Values(want)))
	})
	return got
}

// rebootOf returns a new host that has the files of a node, and nothing of its kernel's state.
func rebootOf(n *node) *node {
	next := *n
	next.Host = rig.NewHost(n.t)
	return &next
}

func TestUserSetsOfEachKindDropAndRelease(t *testing.T) {
	t.Parallel()
	for _, flags := range []string{"", "flags timeout;", "flags interval;", "flags interval, timeout;", "timeout 1s;"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			n := newNode(t)
			clients := n.clients(villain4, other4, villain6, sibling6)
			userFirewall(n, flags)
			p, _ := n.guarded(userSets)
			lacks(t, n.Must("nft", "list", "table", "ip", "autoban"), "@jail")

			p.fail(villain4, 2)
			p.fail(villain6, 2)
			intervals, v6 := strings.Contains(flags, "interval"), villain6
			if intervals {
				v6 = villainNet
			}
			members := awaitMembers(n, userSet, villain4, v6)
			equal(t, members[villain4].Expires > 18*time.Minute, strings.Contains(flags, "timeout"))
			dropped(clients, villain4)
			dropped(clients, villain6)
			if reaches(clients, other4); intervals {
				dropped(clients, sibling6)
			}

			n.autoban("add", "jail", "=", other4, "--for", "forever")
			n.autoban("del", villain6)
			n.autoban("add", "jail", "=", villain4, "--for", "1500ms")
			awaitMembers(n, userSet, other4)
			reaches(clients, villain4)
			reaches(clients, villain6)
			dropped(clients, other4)
		})
	}
}

func TestUserSetIsRefilledButOneDeletionIsAnUnban(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(villain4, other4, villain6)
	p, daemon := n.guarded(userSets)
	daemon.AwaitLog("there is no such set")
	for _, addr := range []string{villain4, other4, villain6} {
		p.fail(addr, 2)
	}
	n.await("jail", "2001:db8:bad:1::")

	for _, reload := range [][]string{
		{"-f", exampleHostFirewall},
		{"-f", exampleHostFirewall},
		{"flush set inet filter banned4"},
		{"flush ruleset; include \"./" + exampleHostFirewall + "\""},
	} {
		n.Must("nft", reload...)
		awaitMembers(n, userSet, villain4, other4, villainNet)
		awaitMembers(n, func(n *node) map[string]rig.Member { return n.set("jail") }, villain4, other4, "2001:db8:bad:1::")
	}
	dropped(clients, villain4)
	dropped(clients, villain6)

	n.Must("nft", "delete element inet filter banned4 { "+villain4+" }")
	n.Must("nft", "delete element inet filter banned6 { "+villainNet+" }")
	n.awaitGone("jail", villain4)
	n.awaitGone("jail", "2001:db8:bad:1::")
	n.holds("parole", other4)
	awaitMembers(n, userSet, other4)
	reaches(clients, villain4)
}

func TestUserSetKeepsWhatOthersPutThere(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "flags interval, timeout;")
	const network, brief, last = "192.0.2.0/24", "203.0.113.7", "203.0.113.99"
	n.Must("nft", "add element inet filter banned4 { "+network+", "+villain4+" }; add element inet filter banned6 { "+sibling6+" }")
	p, _ := n.guarded(userSets)
	n.Must("nft", "add element inet filter banned4 { "+brief+" timeout 2s }")
	for _, addr := range []string{villain4, "192.0.2.9", brief, villain6, last} {
		p.fail(addr, 2)
	}
	rig.Eventually(t, "ours has taken the place of one that expired", func() bool { return userSet(n)[brief].Comment == "autoban" })
	awaitMembers(n, userSet, network, villain4, brief, last, villain6, sibling6)

	n.autoban("del", "jail", "=", "all")
	for key, member := range awaitMembers(n, userSet, network, villain4, sibling6) {
		if member != (rig.Member{}) {
			t.Errorf("%s has become %+v", key, member)
		}
	}
}

func TestSharedSetWhitelistAndRetiredPolicies(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "flags interval;")
	const policies, mailOnly, aloof = "[policy.ssh]\n[policy.own]\nset4 =\nset6 =\n", "203.0.113.25", "203.0.113.9"
	p, daemon := n.guarded(userSets, policies, "[policy.mail]\ndrop = yes")
	rules := n.Must("nft", "list", "table", "ip", "autoban")
	contains(t, rules, "@jail_own", "@jail_mail")
	lacks(t, rules, "@jail_ssh")
	n.autoban("add", "jail_own", "=", aloof)
	n.autoban("add", "jail", "jail_ssh", "=", villain4, other4)
	n.autoban("add", "jail_mail", "=", mailOnly)
	n.autoban("del", "jail", "=", villain4, other4)
	n.autoban("del", "jail_ssh", "=", other4)
	p.fail(villain6, 2)
	awaitMembers(n, userSet, villain4, mailOnly, villainNet)

	n.autoban("add", "whitelist", "=", villain4, sibling6)
	awaitMembers(n, userSet, mailOnly, villain6)
	n.autoban("del", "whitelist", "=", villain4, sibling6)
	n.autoban("add", "whitelist", "=", villain4, "--for", "1s")
	n.awaitGone("whitelist", villain4)
	awaitMembers(n, userSet, villain4, mailOnly, villainNet)

	n.reload(daemon, p.section(), userSets, policies)
	awaitMembers(n, userSet, villain4, villainNet)
	equal(t, daemon.Stop(), 0)
	n.configure(p.section())
	n.daemon()
	awaitMembers(n, userSet)
	rig.Eventually(t, "the ledgers are gone", func() bool {
		ledgers, err := os.ReadDir(n.stateFile() + ".enforced")
		return err == nil && len(ledgers) == 0
	})
}

func TestUserSetAfterDowntimeAndReboot(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "")
	p, daemon := n.guarded(userSets)
	p.fail(villain4, 2)
	p.fail(villain6, 2)
	n.autoban("add", "jail", "=", other4)
	awaitMembers(n, userSet, villain4, other4, villain6)
	equal(t, daemon.Stop(), 0)
	n.Must("nft", "delete element ip autoban jail { "+other4+" }; add element ip autoban jail { "+other4+" timeout 10ms }")
	n.configure(userSets, "[asmanager]\nenabled = no")
	daemon = n.daemon()
	awaitMembers(n, userSet, villain4, villain6)
	n.autoban("add", "jail", "=", villain4, "--for", "1h")
	equal(t, daemon.Stop(), 0)

	n = rebootOf(n)
	userFirewall(n, "flags timeout;")
	n.Must("nft", `add element inet filter banned4 { 203.0.113.77 comment "autoban" }`) // As from a dump of the old firewall.
	n.daemon()
	left := awaitMembers(n, userSet, villain4, villain6)[villain4].Expires
	if jail := n.set("jail")[villain4].Expires; left >= time.Hour || (left-jail).Abs() > 30*time.Second {
		t.Errorf("%v are left in the set, and %v in the jail", left, jail)
	}
}

func TestFullUserSetTakesMoreOnceThereIsRoom(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "size 1;")
	p, daemon := n.guarded(userSets)
	p.fail(villain4, 2)
	awaitMembers(n, userSet, villain4)
	p.fail(other4, 2)
	daemon.AwaitLog("the set is full")
	n.autoban("del", villain4)
	awaitMembers(n, userSet, other4)
	daemon.AwaitLog("enforced again")
}

// ipsetEntries returns the rest of the line of each entry in any ipset.
func ipsetEntries(n *node) map[string]string {
	entries := map[string]string{}
	for _, m := range regexp.MustCompile(`(?m)^add \S+ (\S+) ?(.*)$`).FindAllStringSubmatch(n.Must("ipset", "save"), -1) {
		entries[m[1]] = m[2]
	}
	return entries
}

const ipsets = "[autoban]\nmaxcount = 2\nipset4 = banned4\nipset6 = banned6\n"

func TestIPSetWithTimeouts(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(villain4, other4, villain6, sibling6)
	n.Must("../nft/examples/ipset.sh")
	p, daemon := n.guarded(ipsets, "jailtime = 100d")
	p.fail(villain4, 2)
	p.fail(villain6, 2)
	contains(t, awaitMembers(n, ipsetEntries, villain4, villainNet)[villain4], "timeout 2147")
	dropped(clients, villain4)
	dropped(clients, sibling6)
	reaches(clients, other4)

	// As if 24 of the 100 days had passed.
	n.Must("ipset", "-exist", "add", "banned4", villain4, "timeout", "70000")
	n.Must("ipset", "flush", "banned6")
	rig.Eventually(t, "the entry is renewed", func() bool { return strings.HasPrefix(ipsetEntries(n)[villain4], "timeout 2147") })
	n.autoban("add", "jail", "=", other4, "--for", "forever")
	equal(t, awaitMembers(n, ipsetEntries, villain4, other4, villainNet)[other4], `timeout 0 comment "autoban"`)

	n.autoban("del", villain4, villain6, other4)
	awaitMembers(n, ipsetEntries)
	reaches(clients, villain4)
	reaches(clients, sibling6)
	lacks(t, daemon.Stderr.String(), "WARNING", "ERR")
}

func TestPlainIPSetKeepsWhatOthersPutThere(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(villain4, other4)
	const brief, late = "203.0.113.7", "203.0.113.8"
	n.MustInput("create banned4 hash:ip\ncreate banned6 hash:ip family inet6\nadd banned4 "+other4+"\n", "ipset", "restore")
	n.Must("iptables", "-I", "INPUT", "-m", "set", "--match-set", "banned4", "src", "-j", "DROP")
	p, daemon := n.guarded(ipsets)
	for _, addr := range []string{other4, villain4, villain6, brief, late} {
		p.fail(addr, 2)
	}
	awaitMembers(n, ipsetEntries, villain4, other4, villain6, brief, late)
	dropped(clients, villain4)
	n.autoban("add", "jail", "=", brief, "--for", "300ms")
	awaitMembers(n, ipsetEntries, villain4, other4, villain6, late)

	daemon.Kill()
	n.Must("nft", "delete element ip autoban jail { "+villain4+", "+other4+" }")
	n.daemon()
	awaitMembers(n, ipsetEntries, other4, villain6, late)
	reaches(clients, villain4)
	dropped(clients, other4)
}

// documentedCommands returns the example in the manual that has some text.
func documentedCommands(t testing.TB, text string) string {
	page, err := os.ReadFile("../docs/actions.md")
	rig.Check(t, err)
	for _, m := range regexp.MustCompile("(?s)```ini\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		if strings.Contains(m[1], text) {
			return m[1] + "maxcount = 2\n"
		}
	}
	t.Fatalf("no example has %q", text)
	return ""
}

func nullRoutes(n *node) map[string]bool {
	routes := map[string]bool{}
	for line := range strings.Lines(n.Must("ip", "route", "show", "type", "blackhole") + n.Must("ip", "-6", "route", "show", "type", "blackhole")) {
		routes[strings.Fields(line)[1]] = true
	}
	return routes
}

func TestNullRoute(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(villain4, other4, villain6)
	// As on a real host, the way to clients is a shorter prefix than the null route.
	device := strings.Fields(n.Must("ip", "route", "show", villain4))[2]
	for addr, network := range map[string]string{villain4: "203.0.113.0/24", villain6: "2001:db8:bad::/48"} {
		n.Must("ip", "route", "add", network, "dev", device)
		n.Must("ip", "route", "del", addr)
	}
	reaches(clients, villain4)
	reaches(clients, villain6)
	commands := documentedCommands(t, "blackhole")
	p, daemon := n.guarded(commands)
	p.fail(villain4, 2)
	p.fail(villain6, 2)
	awaitMembers(n, nullRoutes, villain4, villainNet)
	dropped(clients, villain4)
	dropped(clients, villain6)
	reaches(clients, other4)
	n.autoban("add", "jail", "=", villain6, "--for", "300ms")
	awaitMembers(n, nullRoutes, villain4)
	reaches(clients, villain6)
	equal(t, daemon.Stop(), 0)

	n = rebootOf(n)
	n.configure(commands, "[asmanager]\nenabled = no")
	daemon = n.daemon()
	awaitMembers(n, nullRoutes, villain4)
	n.autoban("del", villain4)
	awaitMembers(n, nullRoutes)
	lacks(t, daemon.Stderr.String(), "WARNING", "ERR")
}

func TestIptablesCommands(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(villain4, villain6)
	awaitRules := func(want int) {
		t.Helper()
		rig.Eventually(t, fmt.Sprint("there are ", want, " rules"), func() bool {
			return strings.Count(n.Must("iptables-save")+n.Must("ip6tables-save"), "-j DROP") == want
		})
	}
	commands := documentedCommands(t, "-j DROP")
	p, daemon := n.guarded(commands)
	p.fail(villain4, 2)
	p.fail(villain6, 2)
	awaitRules(2)
	dropped(clients, villain4)
	dropped(clients, villain6)

	n.Must("nft", "flush ruleset")
	daemon.AwaitLog("they are back")
	awaitRules(2)
	n.Must("iptables", "-F")
	n.reload(daemon, p.section(), commands)
	awaitRules(2)
	dropped(clients, villain4)

	n.autoban("del", villain4, villain6)
	awaitRules(0)
	reaches(clients, villain4)
	reaches(clients, villain6)
}

// commandLog makes a program that writes down its arguments and then runs a line of shell, and a function
// that waits for the lines that it has written since that was last called, in any order.
func commandLog(n *node, then string) (command string, await func(want ...string)) {
	program := n.write("note", `printf '%s\n' "$(printf '[%s]' "$@")" >>"$0.log"`+"\n"+then+"\n")
	seen := 0
	return "sh " + program, func(want ...string) {
		n.t.Helper()
		var lines []string
		rig.Eventually(n.t, fmt.Sprint("the commands are ", want), func() bool {
			log, _ := os.ReadFile(program + ".log")
			lines = slices.Collect(strings.Lines(string(log)))[seen:]
			return len(lines) >= len(want)
		})
		seen += len(lines)
		slices.Sort(lines)
		equal(n.t, strings.TrimSpace(strings.Join(lines, "")), strings.Join(slices.Sorted(slices.Values(want)), "\n"))
	}
}

func TestCommandsRunOncePerBanAndRelease(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	note, await := commandLog(n, "")
	commands := "[autoban]\nmaxcount = 1\nban_command = " + note + " ban {addr} {account}\nunban_command = " + note + " unban {addr} {account}\n[policy.ssh]\n"
	p, daemon := n.guarded(commands)
	p.send(failure(villain4, "--help $(id) `id`; 'a' \x1b"))
	const account = "[_-help $(id) `id`; 'a' \\x1b]"
	await("[ban][" + villain4 + "]" + account)
	n.autoban("add", "jail_ssh", "=", villain4, other4)
	await("[ban][" + other4 + "][]")

	n.reload(daemon, p.section(), commands)
	n.Must("nft", "flush ruleset")
	daemon.AwaitLog("they are back")
	n.autoban("del", "jail", "=", villain4)
	n.autoban("add", "jail", "=", villain6)
	await("[ban][" + villainNet + "][]")
	daemon.Kill()
	n.Must("nft", "delete element ip autoban jail_ssh { "+other4+" }")
	daemon = n.daemon()
	await("[unban][" + other4 + "][]")
	equal(t, daemon.Stop(), 0)

	n = rebootOf(n)
	n.configure(commands, "[asmanager]\nenabled = no")
	daemon = n.daemon()
	await("[ban]["+villain4+"]"+account, "[ban]["+villainNet+"][]")
	n.autoban("add", "whitelist", "=", "2001:db8:bad::/48")
	await("[unban][" + villainNet + "][]")
	n.reload(daemon, "[asmanager]\nenabled = no")
	await("[unban][" + villain4 + "]" + account)
	equal(t, daemon.Stop(), 0)
	await()
}

func TestCommandLineEnforcesWhileNoDaemonRuns(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "")
	note, await := commandLog(n, "")
	n.configure("[asmanager]\nenabled = no", userSets, "ban_command = "+note+" ban {addr}\nunban_command = "+note+" unban {addr}")
	n.autoban("add", "jail", "=", villain4, other4)
	n.autoban("del", other4)
	equal(t, fmt.Sprint(slices.Collect(maps.Keys(userSet(n)))), "["+villain4+"]")
	equal(t, n.daemon().Stop(), 0)
	await("[ban]["+villain4+"]", "[ban]["+other4+"]", "[unban]["+other4+"]")

	n = rebootOf(n)
	contains(t, n.try("restore").Stderr, "warning: set4 inet filter banned4: there is no such set")
	await("[ban][" + villain4 + "]")
}

func TestChangedCommandsReleaseBeforeTheyBan(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	note, await := commandLog(n, `if [ "$1" = unban ]; then sleep 0.5; echo done >>"$0.log"; fi`)
	p, daemon := n.guarded("[autoban]\nban_command = " + note + " ban {policy}\nunban_command = " + note + " unban {policy}\n[policy.ssh]")
	n.autoban("add", "jail_ssh", "=", villain4, "--for", "forever")
	await("[ban][ssh]")
	n.reload(daemon, p.section(), "[policy.ssh]\nban_command = "+note+" block {family} {seconds} {until} {source}")
	await("[unban][ssh]", "done", "[block][ip][0][forever][manual]")
	log, err := os.ReadFile(n.path("note.log"))
	rig.Check(t, err)
	contains(t, string(log), "done\n[block]")
}

func TestFailingCommandIsTriedAgain(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	note, await := commandLog(n, `mkdir "$0.$1" 2>/dev/null || exit 0; echo "cloud is down" >&2; exit 3`)
	_, daemon := n.guarded("[autoban]\nban_command = " + note + " ban t0ken\nunban_command = " + note + " unban")
	n.autoban("add", "jail", "=", villain4)
	await("[ban][t0ken]", "[ban][t0ken]")
	n.autoban("del", villain4)
	await("[unban]", "[unban]")
	daemon.AwaitLog("unban_command failed")
	contains(t, daemon.Stderr.String(), `"ban_command failed`, "exit status 3: cloud is down")
	lacks(t, daemon.Stderr.String()+n.autoban("check"), "t0ken")
}

func TestAFailingBanCommandShowsInTheStatus(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.guarded("[autoban]\nban_command = false t0ken {addr}")
	n.autoban("add", "jail", "=", villain4)
	lacks(t, n.awaitStatus(1, "a ban has failed"), "t0ken")
	n.autoban("del", villain4)
	n.awaitStatus(0, "All is well")
}

func TestASingleRunThatIsCutShortSaysSo(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("add jail = 192.0.2.1 192.0.2.2 192.0.2.3 192.0.2.4 192.0.2.5")
	e := enforce.Enforcer{Target: enforce.Target{Ban: "sleep 1"}, Policies: []string{""}, Timeout: time.Minute}
	env := enforce.Env{Ledgers: n.path("ledgers"), Intact: func(*nftstate.Table) (bool, error) { return true, nil }, Log: slog.Default()}
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	if err := n.Do(func() error { return e.Run(ctx, env, nil) }); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestHungCommandsAreFewAndKilledAndDelayNoBan(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "")
	note, _ := commandLog(n, `sleep 100 & echo $! >"$0.$$.pid"; wait`)
	p, daemon := n.guarded(userSets, "command_timeout = 2s\nban_command = "+note+" ban")
	var addrs []string
	for i := range 50 {
		addrs = append(addrs, fmt.Sprint("203.0.113.", i+1))
		p.fail(addrs[i], 2)
	}
	awaitMembers(n, userSet, addrs...)
	sleeping := func() (count int) {
		files, _ := filepath.Glob(n.path("note.*.pid"))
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
	n.autoban("del", "jail", "=", "all")
	daemon.AwaitLog("took too long, and was killed")
	rig.Eventually(t, "their children are gone", func() bool { return sleeping() == 0 })
}

func TestAdoptedSentencesAreEnforcedWithoutNotices(t *testing.T) {
	t.Parallel()
	redis, _ := newFleet(t)
	origin := redis.join("a")
	f := redis.prepare("b", "enforce = yes", userSets, "mailto = root\nlog = Ban of {addr}\n[mail]\nserver = 127.0.0.1")
	userFirewall(f.node, "")
	server := startMailServer(f.node, "25")
	f.up()
	origin.fail(villain4, 10)
	awaitMembers(f.node, userSet, villain4)
	f.fail(other4, 2)
	contains(t, server.await(1)[0].header.Get("Subject"), other4)
	f.process.AwaitLog("Ban of " + other4)
	equal(t, f.logged("Ban of"), 1)
}

func TestCheckOfEnforcers(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "")
	n.MustInput("create ports bitmap:port range 1-9\ncreate four hash:net\n", "ipset", "restore")
	const quiet = "[asmanager]\nenabled = no\n[autoban]"
	n.configure(quiet, "set4 = inet filter banned4\n[policy.a]\nset6 = inet filter banned6\nipset4 = four\nban_command = {family}tables -L")
	contains(t, n.autoban("check"), "ok   set4 inet filter banned4", "nothing drops IPv6 for policy default",
		"only the address that failed", "ok   ipset4 four", "/ip6tables; nothing was run")

	n.configure(quiet, "set4 = inet filter banned6\nset6 = ip6 none x\nipset4 = ports\nipset6 = four\nban_command = /no/such {addr}\n[policy.a]\nipset4 = gone")
	n.refuses(1, []string{"check"}, "found 6 faults", "must have type ipv4_addr", "FAIL set6 ip6 none x: there is no such set",
		"ipset ports must have type hash:ip or hash:net", "family inet6", "/no/such", "ipset create gone")
}

func TestAnIPSetThatWidensEntriesIsRefused(t *testing.T) {
	t.Parallel()
	for _, option := range []string{"netmask 24", "bitmask 255.255.255.0"} {
		t.Run(option, func(t *testing.T) {
			t.Parallel()
			n := newNode(t)
			r := n.Run(exec.Command("ipset", strings.Fields("create banned4 hash:ip "+option)...))
			if r.Code != 0 && strings.HasPrefix(option, "bitmask") || !strings.Contains(n.Must("ipset", "save"), option) {
				t.Skipf("this ipset or kernel lacks %s: %s", option, r.Stderr)
			}
			n.Must("../nft/examples/ipset.sh") // It leaves the set as it is.
			p, daemon := n.guarded(ipsets)
			p.fail(villain4, 2)
			p.fail(villain6, 2)
			n.refuses(1, []string{"check"}, "FAIL ipset4 banned4", "no netmask or bitmask")
			daemon.AwaitLog("no netmask or bitmask")
			awaitMembers(n, ipsetEntries, villainNet)
		})
	}
}
