package tests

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

func ownRuleDrops(n *node) bool {
	return strings.Contains(n.Must("nft", "list", "table", "ip", "autoban"), "@jail")
}

// Each pair of ways follows the other once. The commands work on the very sets that the other ways name.
func TestMovingAPolicyFreesNobodyAndLeavesNoGap(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(villain4)
	userFirewall(n, "")
	n.Must("../nft/examples/ipset.sh")
	const (
		own, set, ipset = "", "set4 = inet filter banned4", "ipset4 = banned4"
		bySet           = "ban_command = nft add element inet filter banned4 {{ {addr} }}\nunban_command = nft delete element inet filter banned4 {{ {addr} }}"
		byIPSet         = "ban_command = ipset -exist add banned4 {addr}\nunban_command = ipset del banned4 {addr}"
	)
	p, daemon := n.guarded()
	n.autoban("add", "jail", "=", villain4)
	conn, err := clients.DialFrom("udp", villain4, server4, echoPort, time.Second)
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
		n.reload(daemon, p.section(), "[autoban]\n"+way)
		rig.Eventually(t, "the bans are with "+way, func() bool {
			return (way == own || strings.Count(daemon.Stderr.String(), takenOver) > before) &&
				(len(userSet(n)) == 1) == (way == set || way == bySet) && (len(ipsetEntries(n)) == 1) == (way == ipset || way == byIPSet)
		})
		equal(t, ownRuleDrops(n), way == own)
		n.holds("jail", villain4)
	}
	rig.Check(t, conn.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
	if _, err := conn.Read(make([]byte, 1)); !os.IsTimeout(err) {
		t.Error("a packet got through:", err)
	}
}

func TestOwnRuleDropsUntilTheNewEnforcerWorks(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	_, daemon := n.guarded()
	n.autoban("add", "jail", "=", villain4)
	equal(t, daemon.Stop(), 0)
	n.configure("[asmanager]\nenabled = no", userSets)
	daemon = n.daemon()
	daemon.AwaitLog("there is no such set")
	equal(t, ownRuleDrops(n), true)
	userFirewall(n, "")
	daemon.AwaitLog(takenOver)
	equal(t, ownRuleDrops(n), false)
	awaitMembers(n, userSet, villain4)
}

func TestTheOffenderIsRememberedThroughReloadsAndMoves(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "flags interval;")
	n.Must("../nft/examples/ipset.sh")
	p, daemon := n.guarded(userSets)
	p.fail(villain6, 2)
	awaitMembers(n, userSet, villainNet)
	n.reload(daemon, p.section(), userSets)
	n.autoban("add", "whitelist", "=", sibling6)
	awaitMembers(n, userSet, villain6)
	n.reload(daemon, p.section(), ipsets)
	awaitMembers(n, ipsetEntries, villain6)
}

func TestAnOldDumpRevivesNothingInAnEnforcer(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "flags timeout;")
	n.Must("ipset", "create", "banned4", "hash:ip", "comment")
	const friend, theirs = "203.0.113.7", "192.0.2.1"
	n.Must("ipset", "add", "banned4", theirs)
	note, await := commandLog(n, "")
	n.guarded(userSets, "ipset4 = banned4\nban_command = "+note+" ban {addr}\nunban_command = "+note+" unban {addr}")
	n.autoban("add", "jail", "=", villain4, friend)
	awaitMembers(n, userSet, villain4, friend)
	awaitMembers(n, ipsetEntries, villain4, friend, theirs)
	await("[ban]["+villain4+"]", "[ban]["+friend+"]")
	dump, ipsetDump := n.dump(), n.Must("ipset", "save")
	n.autoban("del", villain4)
	n.autoban("add", "whitelist", "=", friend)
	n.autoban("add", "jail", "=", other4)
	await("[unban]["+villain4+"]", "[unban]["+friend+"]", "[ban]["+other4+"]")
	awaitMembers(n, ipsetEntries, other4, theirs)

	for _, script := range []string{"flush ruleset\n" + dump, dump, `add element inet filter banned4 { ` + friend + ` comment "autoban" }`} {
		n.load(script)
		n.repaired()
		awaitMembers(n, userSet, other4)
	}
	n.MustInput(ipsetDump, "ipset", "-exist", "restore")
	awaitMembers(n, ipsetEntries, other4, theirs)
	await()
}

func TestAHeldLedgerStallsNoBan(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "")
	n.configure("[asmanager]\nenabled = no", userSets)
	n.autoban("add", "jail", "=", other4)
	locks, _ := filepath.Glob(n.stateFile() + ".enforced.locks/*")
	equal(t, len(locks), 2)
	for _, path := range locks {
		lock, err := os.Open(path)
		rig.Check(t, err)
		defer lock.Close()
		rig.Check(t, unix.Flock(int(lock.Fd()), unix.LOCK_EX))
	}
	daemon := n.daemon()
	n.autoban("add", "jail", "=", villain4)
	awaitMembers(n, userSet, villain4, other4)
	equal(t, daemon.Stop(), 0)
}

func TestASlowCommandStallsNeitherAReloadNorTheExit(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	note, await := commandLog(n, `if [ "$1" = unban ] && mkdir "$0.once"; then exec sleep 100; fi`)
	commands := "[autoban]\ncommand_timeout = 5m\nban_command = " + note + " ban {addr}\nunban_command = " + note + " unban {addr}"
	p, daemon := n.guarded(commands)
	n.autoban("add", "jail", "=", villain4)
	await("[ban][" + villain4 + "]")
	n.autoban("del", villain4)
	await("[unban][" + villain4 + "]")
	n.reload(daemon, p.section(), commands)
	n.autoban("add", "jail", "=", other4)
	await("[ban][" + other4 + "]")
	equal(t, daemon.Stop(), 0)
	n.daemon()
	await("[unban][" + villain4 + "]") // The exit has killed the first.
}

func TestAReleaseThatACrashCutsShortIsRunAgain(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	note, await := commandLog(n, `if [ "$1" = unban ] && mkdir "$0.once"; then echo cut >>"$0.log"; exec sleep 100; fi`)
	_, daemon := n.guarded("[autoban]\ncommand_timeout = 5m\nban_command = " + note + " ban {addr}\nunban_command = " + note + " unban {addr}")
	n.autoban("add", "jail", "=", villain4)
	await("[ban][" + villain4 + "]")
	n.autoban("del", villain4)
	await("[unban]["+villain4+"]", "cut")
	daemon.Kill()
	daemon = n.daemon()
	await("[unban][" + villain4 + "]")
	equal(t, daemon.Stop(), 0)
	equal(t, n.daemon().Stop(), 0)
	await()
}

// awaitSecondFailedRelease returns when the next try is 12 s away. The ledger gets a line as each try starts, and as it fails.
func awaitSecondFailedRelease(n *node) {
	rig.Eventually(n.t, "a release has failed twice", func() bool {
		return strings.Count(n.Must("sh", "-c", `cat "$0".enforced/*.jsonl`, n.stateFile()), `"releasing":true`) >= 4
	})
}

// A ban on top of one that is still in force would double a rule, and the next release would leave one.
func TestAnUnfinishedReleaseIsTriedOnceMoreBeforeANewBan(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	note, await := commandLog(n, `[ "$1" = ban ]`)
	_, daemon := n.guarded("[autoban]\nban_command = " + note + " ban {addr}\nunban_command = " + note + " unban {addr}")
	const ban, unban = "[ban][" + villain4 + "]", "[unban][" + villain4 + "]"
	n.autoban("add", "jail", "=", villain4)
	await(ban)
	n.autoban("del", villain4)
	await(unban, unban)
	awaitSecondFailedRelease(n)
	n.autoban("add", "jail", "=", villain4)
	await(unban, ban)

	n.autoban("del", villain4)
	await(unban, unban)
	daemon.Kill()
	n.autoban("add", "jail", "=", villain4)
	await(unban, ban)
	equal(t, n.daemon().Stop(), 0)
	await()
}

func TestABanThatOutlivesItsReleaseIsCheckedAndNotMadeTwice(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	note, await := commandLog(n, `[ "$1" != unban ]`)
	_, daemon := n.guarded(fmt.Sprintf("[autoban]\nban_command = %[1]s ban\nunban_command = %[1]s unban\ncheck_command = %[1]s check", note))
	n.autoban("add", "jail", "=", villain4)
	await("[ban]")
	n.autoban("del", villain4)
	await("[unban]", "[unban]")
	awaitSecondFailedRelease(n)
	n.autoban("add", "jail", "=", villain4)
	await("[unban]", "[check]")
	equal(t, daemon.Stop(), 0)
	await()
}

func TestSetNameFollowsTheWhitelistAndTheConfiguration(t *testing.T) {
	t.Parallel()
	const whole, lower, upper, theirs = "203.0.113.0/24", "203.0.113.0/25", "203.0.113.128/25", "192.0.2.0/24"
	n := newASBanNode(t, "set-name = inet filter banned4")
	userFirewall(n.node, "flags interval; timeout 1h;")
	n.Must("nft", "add element inet filter banned4 { "+theirs+" }")
	n.attackedBy(badAS)
	n.autoban("asban", "sync")
	if left := awaitMembers(n.node, userSet, whole, theirs)[whole].Expires; left <= time.Hour {
		t.Error("the block ends in", left)
	}
	commits := n.commits()
	n.autoban("asban", "sync")
	equal(t, commits(), 0)
	dump := n.dump()
	n.autoban("add", "whitelist", "=", upper)
	awaitMembers(n.node, userSet, lower, theirs)

	daemon := n.daemon()
	n.load("flush ruleset\n" + dump)
	awaitMembers(n.node, userSet, lower, theirs)
	n.autoban("del", "whitelist", "=", upper)
	awaitMembers(n.node, userSet, whole, theirs)
	n.autoban("add", "whitelist", "=", upper, "--for", "1s")
	n.awaitGone("whitelist", upper)
	awaitMembers(n.node, userSet, whole, theirs)

	for _, without := range []string{n.section(), ""} {
		n.reload(daemon, "[asmanager]\nenabled = no", n.section("set-name = inet filter banned4"))
		awaitMembers(n.node, userSet, whole, theirs)
		n.reload(daemon, "[asmanager]\nenabled = no", without)
		awaitMembers(n.node, userSet, theirs)
	}
}
