package enforce_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"autoban/tests/rig"
)

const takenOver = "the enforcers have taken over"

func ownRuleDrops(n *rig.Node) bool {
	return strings.Contains(n.Must("nft", "list", "table", "ip", "autoban"), "@jail")
}

// Each pair of ways follows the other once. The commands work on the very sets that the other ways name.
func TestMovingAPolicyFreesNobodyAndLeavesNoGap(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Villain4)
	rig.UserFirewall(n, "")
	n.Must("nft/examples/ipset.sh")
	const (
		own, set, ipset = "", "set4 = inet filter banned4", "ipset4 = banned4"
		bySet           = "ban_command = nft add element inet filter banned4 {{ {addr} }}\nunban_command = nft delete element inet filter banned4 {{ {addr} }}"
		byIPSet         = "ban_command = ipset -exist add banned4 {addr}\nunban_command = ipset del banned4 {addr}"
	)
	p, daemon := n.Guarded()
	n.Autoban("add", "jail", "=", rig.Villain4)
	conn, err := clients.DialFrom("udp", rig.Villain4, rig.Server4, rig.EchoPort, time.Second)
	rig.Check(t, err)
	defer conn.Close()
	go func() {
		for range 60000 {
			if _, err := conn.Write([]byte("x")); err != nil {
				return
			}
			time.Sleep(500 * time.Microsecond)
		}
	}()

	for _, way := range []string{bySet, set, bySet, ipset, byIPSet, ipset, set, ipset, own, set, own, ipset, bySet, byIPSet, own} {
		before := strings.Count(daemon.Stderr.String(), takenOver)
		n.Reload(daemon, p.Section(), "[autoban]\n"+way)
		rig.Eventually(t, "the bans are with "+way, func() bool {
			return (way == own || strings.Count(daemon.Stderr.String(), takenOver) > before) &&
				(len(rig.UserSet(n)) == 1) == (way == set || way == bySet) && (len(rig.IPSetEntries(n)) == 1) == (way == ipset || way == byIPSet)
		})
		rig.Equal(t, ownRuleDrops(n), way == own)
		n.Holds("jail", rig.Villain4)
	}
	rig.Check(t, conn.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
	if _, err := conn.Read(make([]byte, 1)); !os.IsTimeout(err) {
		t.Error("a packet got through:", err)
	}
}

func TestOwnRuleDropsUntilTheNewEnforcerWorks(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	_, daemon := n.Guarded()
	n.Autoban("add", "jail", "=", rig.Villain4)
	rig.Equal(t, daemon.Stop(), 0)
	n.Configure("[asmanager]\nenabled = no", userSets)
	daemon = n.Daemon()
	daemon.AwaitLog("there is no such set")
	rig.Equal(t, ownRuleDrops(n), true)
	rig.UserFirewall(n, "")
	daemon.AwaitLog(takenOver)
	rig.Equal(t, ownRuleDrops(n), false)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4)
}

func TestTheOffenderIsRememberedThroughReloadsAndMoves(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "flags interval;")
	n.Must("nft/examples/ipset.sh")
	p, daemon := n.Guarded(userSets)
	p.Fail(rig.Villain6, 2)
	rig.AwaitMembers(n, rig.UserSet, villainNet)
	n.Reload(daemon, p.Section(), userSets)
	n.Autoban("add", "whitelist", "=", rig.Sibling6)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain6)
	n.Reload(daemon, p.Section(), ipsets)
	rig.AwaitMembers(n, rig.IPSetEntries, rig.Villain6)
}

func TestAnOldDumpRevivesNothingInAnEnforcer(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "flags timeout;")
	n.Must("ipset", "create", "banned4", "hash:ip", "comment")
	const friend, theirs = "203.0.113.7", "192.0.2.1"
	n.Must("ipset", "add", "banned4", theirs)
	note, await := commandLog(n, "")
	n.Guarded(userSets, "ipset4 = banned4\nban_command = "+note+" ban {addr}\nunban_command = "+note+" unban {addr}")
	n.Autoban("add", "jail", "=", rig.Villain4, friend)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4, friend)
	rig.AwaitMembers(n, rig.IPSetEntries, rig.Villain4, friend, theirs)
	await("[ban]["+rig.Villain4+"]", "[ban]["+friend+"]")
	dump, ipsetDump := n.DumpRules(), n.Must("ipset", "save")
	n.Autoban("del", rig.Villain4)
	n.Autoban("add", "whitelist", "=", friend)
	n.Autoban("add", "jail", "=", rig.Other4)
	await("[unban]["+rig.Villain4+"]", "[unban]["+friend+"]", "[ban]["+rig.Other4+"]")
	rig.AwaitMembers(n, rig.IPSetEntries, rig.Other4, theirs)

	for _, script := range []string{"flush ruleset\n" + dump, dump, `add element inet filter banned4 { ` + friend + ` comment "autoban" }`} {
		n.LoadRules(script)
		n.AwaitRepair()
		rig.AwaitMembers(n, rig.UserSet, rig.Other4)
	}
	n.MustInput(ipsetDump, "ipset", "-exist", "restore")
	rig.AwaitMembers(n, rig.IPSetEntries, rig.Other4, theirs)
	await()
}

func TestAHeldLedgerStallsNoBan(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "")
	n.Configure("[asmanager]\nenabled = no", userSets)
	n.Autoban("add", "jail", "=", rig.Other4)
	locks, _ := filepath.Glob(n.StateFile() + ".enforced.locks/*")
	rig.Equal(t, len(locks), 2)
	for _, path := range locks {
		lock, err := os.Open(path)
		rig.Check(t, err)
		defer lock.Close()
		rig.Check(t, unix.Flock(int(lock.Fd()), unix.LOCK_EX))
	}
	daemon := n.Daemon()
	n.Autoban("add", "jail", "=", rig.Villain4)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4, rig.Other4)
	rig.Equal(t, daemon.Stop(), 0)
}

func TestASlowCommandStallsNeitherAReloadNorTheExit(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	note, await := commandLog(n, `if [ "$1" = unban ] && mkdir "$0.once"; then exec sleep 100; fi`)
	commands := "[autoban]\ncommand_timeout = 5m\nban_command = " + note + " ban {addr}\nunban_command = " + note + " unban {addr}"
	p, daemon := n.Guarded(commands)
	n.Autoban("add", "jail", "=", rig.Villain4)
	await("[ban][" + rig.Villain4 + "]")
	n.Autoban("del", rig.Villain4)
	await("[unban][" + rig.Villain4 + "]")
	n.Reload(daemon, p.Section(), commands)
	n.Autoban("add", "jail", "=", rig.Other4)
	await("[ban][" + rig.Other4 + "]")
	rig.Equal(t, daemon.Stop(), 0)
	daemon = n.Daemon()
	await("[unban][" + rig.Villain4 + "]") // The exit has killed the first.
	rig.Equal(t, daemon.Stop(), 0)         // Unlike a kill, this ends its commands before their directory goes.
}

func TestAReleaseThatACrashCutsShortIsRunAgain(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	note, await := commandLog(n, `if [ "$1" = unban ] && mkdir "$0.once"; then echo cut >>"$0.log"; exec sleep 100; fi`)
	_, daemon := n.Guarded("[autoban]\ncommand_timeout = 5m\nban_command = " + note + " ban {addr}\nunban_command = " + note + " unban {addr}")
	n.Autoban("add", "jail", "=", rig.Villain4)
	await("[ban][" + rig.Villain4 + "]")
	n.Autoban("del", rig.Villain4)
	await("[unban]["+rig.Villain4+"]", "cut")
	daemon.Kill()
	daemon = n.Daemon()
	await("[unban][" + rig.Villain4 + "]")
	rig.Equal(t, daemon.Stop(), 0)
	rig.Equal(t, n.Daemon().Stop(), 0)
	await()
}

// awaitSecondFailedRelease returns when the next try is 12 s away. The ledger gets a line as each try starts, and as it fails.
func awaitSecondFailedRelease(n *rig.Node) {
	rig.Eventually(n.T, "a release has failed twice", func() bool {
		return strings.Count(n.Must("sh", "-c", `cat "$0".enforced/*.jsonl`, n.StateFile()), `"releasing":true`) >= 4
	})
}

// A ban on top of one that is still in force would double a rule, and the next release would leave one.
func TestAnUnfinishedReleaseIsTriedOnceMoreBeforeANewBan(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	note, await := commandLog(n, `[ "$1" = ban ]`)
	_, daemon := n.Guarded("[autoban]\nban_command = " + note + " ban {addr}\nunban_command = " + note + " unban {addr}")
	const ban, unban = "[ban][" + rig.Villain4 + "]", "[unban][" + rig.Villain4 + "]"
	n.Autoban("add", "jail", "=", rig.Villain4)
	await(ban)
	n.Autoban("del", rig.Villain4)
	await(unban, unban)
	awaitSecondFailedRelease(n)
	n.Autoban("add", "jail", "=", rig.Villain4)
	await(unban, ban)

	n.Autoban("del", rig.Villain4)
	await(unban, unban)
	daemon.Kill()
	n.Autoban("add", "jail", "=", rig.Villain4)
	await(unban, ban)
	rig.Equal(t, n.Daemon().Stop(), 0)
	await()
}

func TestABanThatOutlivesItsReleaseIsCheckedAndNotMadeTwice(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	note, await := commandLog(n, `[ "$1" != unban ]`)
	_, daemon := n.Guarded(fmt.Sprintf("[autoban]\nban_command = %[1]s ban\nunban_command = %[1]s unban\ncheck_command = %[1]s check", note))
	n.Autoban("add", "jail", "=", rig.Villain4)
	await("[ban]")
	n.Autoban("del", rig.Villain4)
	await("[unban]", "[unban]")
	awaitSecondFailedRelease(n)
	n.Autoban("add", "jail", "=", rig.Villain4)
	await("[unban]", "[check]")
	rig.Equal(t, daemon.Stop(), 0)
	await()
}
