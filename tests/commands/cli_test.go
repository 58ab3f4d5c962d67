package commands_test

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

var timeLeft = regexp.MustCompile(`  \d9m\d\ds| {5}\d0m`)

// steadyShow rounds the times up to the ten minutes that they began at.
func steadyShow(n *rig.Node, command string) string {
	return timeLeft.ReplaceAllStringFunc(n.RunLine(command), func(cell string) string {
		left, _ := time.ParseDuration(strings.TrimSpace(cell))
		return fmt.Sprintf("%7.0fm", left.Round(10*time.Minute).Minutes())
	})
}

func TestAutoBansGrammarAndLayouts(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	const header = "           addr        watch         jail       parole    blacklist    whitelist\n"
	rig.Equal(t, n.RunLine("show"), header+"              0            0            0            0            0            0\n")
	for _, line := range []string{
		"add blacklist = 203.0.113.30", "a watch + 192.0.2.100 192.0.2.9", "add jail parole - watch", "add whitelist : 10.0.0.1",
		"add 203.0.113.7", "add blacklist=jail",
	} {
		rig.Equal(t, n.RunLine(line), "")
	}
	rig.Equal(t, steadyShow(n, "s"), header+
		"       10.0.0.1                                                                X\n"+
		"      192.0.2.9      20m (1)          20m          40m            X             \n"+
		"    192.0.2.100      20m (1)          20m          40m            X             \n"+
		"    203.0.113.7                                                   X             \n"+
		"   203.0.113.30                                                   X             \n"+
		"              5            2            2            2            4            1\n")
	rig.Equal(t, n.RunLine("list jail"), "192.0.2.9 192.0.2.100\n")
	rig.Equal(t, n.RunLine("l jail whitelist"), "jail: 192.0.2.9 192.0.2.100\nwhitelist: 10.0.0.1\n")
	n.RunLine("delete jail parole = 203.0.113.30 blacklist")
	n.RunLine("d 192.0.2.9")
	rig.Equal(t, n.RunLine("list"), "watch: 192.0.2.100\njail: \nparole: \nblacklist: 192.0.2.100 203.0.113.7 203.0.113.30\nwhitelist: 10.0.0.1\n")
	n.RunLine("del all = all")
	rig.Equal(t, n.RunLine("ls all"), "watch: \njail: \nparole: \nblacklist: \nwhitelist: \n")
	rig.Equal(t, n.Autoban(), n.RunLine("show"))
	rig.Contains(t, n.RunLine("help"), "add", "del", "list", "show")
}

func TestListsHoldTheUnion(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker, rig.Bystander)
	n.RunLine("add 198.51.100.0/25 198.51.100.128/25 2001:db8:bad::1")
	n.RunLine("add 2001:db8:bad::/48")
	rig.Equal(t, n.RunLine("list blacklist"), "198.51.100.0/24 2001:db8:bad::/48\n")
	n.RunLine("del blacklist = 198.51.100.0/26 2001:db8::/32")
	rig.Equal(t, n.RunLine("list blacklist"), "198.51.100.64/26 198.51.100.128/25\n")
	rig.Dropped(clients, rig.Attacker)
	rig.Reaches(clients, rig.Bystander)

	n.RunLine("add whitelist = 192.0.2.0/25 --for 2h")
	n.RunLine("add whitelist = 192.0.2.0/24 --for 1h")
	rig.Equal(t, n.Members("whitelist")["192.0.2.0/25"].Timeout, 2*time.Hour)
	rig.Equal(t, n.Members("whitelist")["192.0.2.128/25"].Timeout, time.Hour)
	rig.Equal(t, n.RunLine("list whitelist"), "192.0.2.0/24\n")

	n.RunLine("add watch jail = 198.51.100.7 198.51.101.7 2001:db8:bad:1::7")
	rig.Equal(t, n.RunLine("del all = 198.51.100.0/24 2001:db8:bad:1::8 --json"), "{\n  \"deleted\": 6\n}\n")
	n.Holds("jail", "198.51.101.7")
	rig.Reaches(clients, rig.Attacker)
}

func TestOneBadArgumentChangesNothing(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add 192.0.2.1")
	before := n.RunLine("list")
	list := n.WriteFile("list.txt", "192.0.2.2\n192.0.2.256\n")
	for line, want := range map[string]string{
		"add 192.0.2.2 192.0.2.256":          `"192.0.2.256"`,
		"del 192.0.2.1 jial":                 `"jial"`,
		"add blacklist jial = 192.0.2.2":     `"jial"`,
		"add blacklist jail_ssh = 192.0.2.2": `"jail_ssh"`,
		"add blacklist jail = 192.0.2.0/24":  "192.0.2.0/24 is a network",
		"add 192.0.2.2 --for soon":           `"soon"`,
		"add whitelist 192.0.2.2":            "add whitelist = 192.0.2.2",
		"add jail = 192.0.2.2 --policy ssh":  `"ssh"`,
		"del":                                "name some addresses",
		"del blacklist =":                    "name some addresses",
		"list jial":                          `"jial"`,
		"shwo":                               "show",
		"show --jsno":                        "--jsno",
		"why 192.0.2.0/24":                   "name one address",
	} {
		n.Refuses(2, strings.Fields(line), want)
	}
	n.Refuses(1, []string{"add", "--file", list}, "list.txt: line 2")
	rig.Equal(t, n.RunLine("list"), before)
}

func TestAddressesFromAFileAndStandardInput(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add jail --file " + n.WriteFile("list.txt", rig.AddressList(3000)))
	cmd := n.Command("add", "blacklist", "=", "-")
	cmd.Stdin = strings.NewReader(rig.AddressList(5000))
	rig.Equal(t, n.Run(cmd).Code, 0)
	lists := rig.Decode[map[string][]string](t, n.RunLine("list --json"))
	rig.Equal(t, len(lists["jail"]), 3000)
	rig.Equal(t, strings.Join(lists["blacklist"], "\n")+"\n", rig.AddressList(5000))
	rig.Equal(t, len(n.Members("blacklist")), 5000)
}

func TestWithoutNetAdminItSaysHowToGrantIt(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	for _, command := range []string{"show", "run", "check"} {
		cmd := exec.Command("setpriv", "--bounding-set", "-net_admin", n.Binary, command)
		cmd.Env = n.Command().Env
		r := n.Run(cmd)
		rig.Equal(t, r.Code, 1)
		rig.Contains(t, r.Stdout+r.Stderr, "NET_ADMIN", "sudo", "--cap-add NET_ADMIN")
	}
}

func TestBanningOnesOwnLoginNeedsForce(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Env = []string{"SSH_CONNECTION=2001:db8:600d::5 50000 2001:db8:1::1 22"}
	n.Refuses(1, strings.Fields("add 192.0.2.1 2001:db8::/32"), "2001:db8:600d::5", "--force")
	n.Refuses(1, strings.Fields("add jail = 2001:db8:600d::6"), "--force")
	asSudoWould := exec.Command("sh", "-c", `env -u SSH_CONNECTION "$0" add 2001:db8:600d::5; exit $?`, n.Binary)
	asSudoWould.Env = n.Command().Env
	rig.Contains(t, n.Run(asSudoWould).Stderr, "--force")
	n.Holds("blacklist")
	n.RunLine("add watch = 2001:db8:600d::5")
	n.RunLine("add 2001:db8:600d::5 --force")
	n.Holds("blacklist", "2001:db8:600d::5")
}

func TestWhyExplainsAndItsCureWorks(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	p, _ := n.Guarded()
	p.Fail(rig.Bystander, 3)
	p.Fail(rig.Attacker, 10)
	p.Settle()
	rig.Contains(t, n.RunLine("why "+rig.Bystander), "is not dropped", "after 3 failures", "Next sentence: 20m, after 7 more failures")
	n.RunLine("add 198.51.100.64/28")
	why := n.RunLine("why " + rig.Attacker)
	rig.Contains(t, why, "is dropped by jail and blacklist", "since 20", "until 20", "left of 20m", "blacklist: 198.51.100.64/28", "added by hand",
		"after 10 failures, the last from ami: InvalidPassword", "Next sentence: 2h, after 1 more failure")
	report := rig.Decode[struct {
		Dropped bool
		Free    string
		Next    []struct{ Sentence float64 }
	}](t, n.RunLine("why --json "+rig.Attacker))
	rig.Equal(t, fmt.Sprint(report.Dropped, report.Next), "true [{7200}]")
	rig.Contains(t, why, "To free it: "+report.Free)
	n.RunLine(strings.TrimPrefix(report.Free, "autoban "))
	rig.Reaches(clients, rig.Attacker)

	n.RunLine("add jail whitelist = " + rig.Attacker)
	rig.Contains(t, n.RunLine("why "+rig.Attacker), "is not dropped: it is whitelisted")
}

func TestFollowIsLiveAndColourNeedsATerminal(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add 192.0.2.1")
	follower := n.Start(n.Command("show", "--follow"))
	shows := func(addr string) {
		rig.Eventually(t, "the view has "+addr, func() bool { return strings.Contains(follower.Stdout.String(), addr) })
	}
	shows("192.0.2.1")
	n.RunLine("add jail = 192.0.2.2")
	shows("192.0.2.2")
	rig.Equal(t, follower.Stop(), 0)
	rig.Lacks(t, follower.Stdout.String(), "\x1b")

	onTerminal := func(env ...string) string {
		cmd := exec.Command("script", "-qec", n.Binary+" show", os.DevNull)
		cmd.Env = slices.Concat(n.Command().Env, env)
		return n.Run(cmd).Stdout
	}
	rig.Contains(t, onTerminal(), "\x1b[31m")
	plain := onTerminal("NO_COLOR=1")
	rig.Contains(t, plain, "192.0.2.2")
	rig.Lacks(t, plain, "\x1b")
}
