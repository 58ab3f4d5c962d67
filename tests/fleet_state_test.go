package tests

import (
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"autoban/tests/rig"
)

const sshOnly = "[policy.ssh]\nports = tcp/22"

// change reloads a node with another configuration, and waits until it has caught up.
func (f *fleetNode) change(name string, more ...string) {
	f.t.Helper()
	returns := f.logged(inStep)
	f.reload(f.process, f.sections(name, more...)...)
	f.awaitReturns(returns)
}

// restart is change for what a reload cannot do.
func (f *fleetNode) restart(name string, more ...string) {
	f.t.Helper()
	equal(f.t, f.process.Stop(), 0)
	f.configure(f.sections(name, more...)...)
	f.up()
}

func (f *fleetNode) awaitObeyed(orders int) {
	f.t.Helper()
	rig.Eventually(f.t, fmt.Sprint(orders, " orders are obeyed"), func() bool { return f.logged("obeyed an order") >= orders })
}

func TestARemovedPolicysSentencesDoNotMoveToTheDefaultJail(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a, b := h.join("a", enforcing, "[asmanager]\npolicy = ssh", sshOnly), h.join("b", enforcing, sshOnly)
	clients := b.clients(roamer1)
	a.fail(roamer1, 10)
	a.do("add --fleet --policy ssh jail = " + roamer2)
	b.await("jail_ssh", roamer1)
	b.await("jail_ssh", roamer2)

	b.change("b", enforcing)
	b.holds("jail")
	reaches(clients, roamer1)
	a.fail(roamer3, 10) // A new sentence goes to the default jail while some node has the policy.
	b.await("jail", roamer3)
	a.do("del --fleet " + roamer2 + " " + roamer3)
	b.awaitObeyed(2)
	b.change("b", enforcing, sshOnly)
	b.holds("jail_ssh", roamer1)
	b.restart("b", enforcing)
	a.do("add --fleet --policy ssh jail = " + roamer4)
	b.await("jail", roamer4)
	b.do("del " + roamer4)
	a.change("a", enforcing)
	a.awaitFleet(roamer4 + " a jail_ssh 0")
	for _, n := range []*fleetNode{a, b, h.join("fresh", enforcing)} {
		n.holds("jail")
	}
}

func TestNoNewConfigurationRevivesWhatWasFreed(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a, b := h.join("a", "[asmanager]\npolicy = ssh", sshOnly), h.join("b", enforcing)
	for _, addr := range []string{"2001:db8:bad:1::7", roamer1, roamer2, roamer3, roamer4} {
		a.fail(addr, 10)
	}
	b.await("jail", "2001:db8:bad:1::")
	b.await("jail", roamer4)
	b.do("del 2001:db8:bad:1::7 " + roamer1)
	b.change("b")
	b.do("del " + roamer2)
	b.reload(b.process, b.section())
	b.do("del " + roamer3)

	b.change("b", enforcing, sshOnly)
	b.holds("jail", roamer4)
	b.holds("jail_ssh", roamer4)

	a.fail("2001:db8:bad:200::7", 10)
	b.await("jail_ssh", "2001:db8:bad:200::")
	b.restart("b", enforcing, sshOnly, "[autoban]\nipv6prefix = 56")
	b.holds("jail_ssh", roamer4)
}

func TestAdoptionChecksTheOffenderAgainstTheWhitelist(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a := h.join("a")
	b := h.join("b", enforcing, "[autoban]\nwhitelist = 2001:db8:bad:1::7 2001:db8:bad:2::")
	a.fail("2001:db8:bad:1::7", 10)
	h.awaitRecord("2001:db8:bad:1::/64", "a:jail", 10)
	a.fail("2001:db8:bad:2::7", 10)
	b.await("jail", "2001:db8:bad:2::")
	b.holds("jail", "2001:db8:bad:2::")

	// The node tells of its sentences again, and no longer knows who failed.
	h.cli("flushall")
	a.awaitReturns(1)
	b.awaitReturns(1)
	a.fail(roamer1, 10)
	b.await("jail", roamer1)
	b.holds("jail", "2001:db8:bad:2::", roamer1)
}

func TestARenamedNodeIsStillOneNode(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	n := h.join("first", enforcing, "fleetcount = 8")
	n.fail(roamer1, 4)
	n.fail(roamer2, 10)
	h.awaitRecord(roamer1, "first:watch", 4)
	h.awaitRecord(roamer2, "first:parole", 0)
	equal(t, n.process.Stop(), 0)
	n.Must("nft", "delete element ip autoban jail { "+roamer2+" }; delete element ip autoban parole { "+roamer2+" }")
	n.configure(n.sections("second", enforcing, "fleetcount = 8")...)
	n.up()
	n.holds("jail")
	n.change("third", enforcing, "fleetcount = 8")
	n.change("first", enforcing, "fleetcount = 8")
	n.fail(roamer1, 3)
	report := n.awaitFleet(roamer1 + " first watch 7")
	equal(t, len(report.Nodes), 1)
	n.settle()
	n.holds("jail")
	n.fail(roamer1, 1)
	contains(t, n.await("jail", roamer1).Comment, "8-in-all")
}

func TestACloneLeavesTheOriginalItsRecords(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	original, clone := h.join("original"), h.prepare("clone", enforcing)
	original.fail(roamer1, 10)
	h.awaitRecord(roamer1, "original:jail", 10)
	clone.write("state/autoban.nft.fleet", fileText(t, original.stateFile()+".fleet"))
	clone.up()
	clone.await("jail", roamer1)
	clone.awaitFleet(sentenced(roamer1, "original", 10)...)
}

func TestAnOrderThatMeetsAFlushIsCarriedOut(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	n, admin := h.join("n", enforcing), h.admin()
	freed := []string{roamer1, roamer2, roamer3, roamer4}
	n.do("add jail = " + strings.Join(freed, " "))
	old := n.dump()
	for i, addr := range freed {
		n.process.Freeze()
		admin.do("del --fleet " + addr)
		n.load("flush ruleset\n" + []string{"", old}[i%2])
		n.process.Signal(syscall.SIGCONT)
		n.awaitObeyed(i + 1)
		n.repaired()
		n.holds("jail", freed[i+1:]...)
	}
}

func TestAnObeyedOrderOutlastsAKillAndAReboot(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	n, admin := h.join("n", enforcing), h.admin()
	n.do("add jail = " + roamer1)
	admin.do("add --fleet 192.0.2.0/24 --for 1h")
	admin.do("add --fleet jail = " + roamer2 + " --for 1h")
	admin.do("del --fleet 192.0.2.128/25 " + roamer1)
	n.awaitObeyed(3)
	n.process.Kill()
	equal(t, strings.Count(fileText(t, n.stateFile()+".fleet"), "obeyed"), 3)

	rebooted := rebootOf(n.node) // It has no cable to Redis.
	rebooted.repaired()
	rebooted.holds("jail", roamer2)
	rebooted.holds("blacklist", "192.0.2.0/25")
	rebooted.assertLeft("jail", roamer2, 58*time.Minute, time.Hour)
}

func TestAnOldTableIsNeitherMirroredNorTakenForDeletions(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a, b := h.join("a", enforcing), h.join("b")
	a.fail(roamer1, 10)
	h.awaitRecord(roamer1, "a:jail", 10)
	old := a.dump()
	a.do("del " + roamer1)
	a.fail(roamer2, 10)
	b.fail(roamer3, 10)
	a.await("jail", roamer3)
	want := slices.Concat(sentenced(roamer2, "a", 10), sentenced(roamer3, "b", 10))
	b.awaitFleet(want...)
	monitor := h.Start(exec.Command("redis-cli", "monitor"))
	rig.Eventually(t, "Redis is monitored", func() bool { return strings.Contains(monitor.Stdout.String(), "OK") })

	// The node is to read both sources from the kernel just as the old table arrives.
	for range 3 {
		a.process.Freeze()
		a.Must("nft", "add element ip autoban parole { "+roamer1+" }; delete element ip autoban parole { "+roamer1+" }")
		a.Must("nft", "add element ip autoban watch { "+roamer2+" }; delete element ip autoban watch { "+roamer2+" }")
		a.load("flush ruleset\n" + old)
		a.process.Signal(syscall.SIGCONT)
		a.repaired()
	}
	a.fail(roamer4, 1)
	b.awaitFleet(append(want, roamer4+" a watch 1")...)
	a.holds("jail", roamer2, roamer3)
	lacks(t, monitor.Stdout.String(), `"HSET" "autoban:1:source:`+roamer1+`"`, `"HDEL" "autoban:1:source:`+roamer2+`" "a:jail"`)
	lacks(t, fileText(t, a.stateFile()+".fleet"), "jail "+roamer2, "jail "+roamer3)
}

// Release 1 takes a record only if its six words are these. The newer words of a comment must not get in.
func TestWhatIsWrittenToRedisHasTheFormOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	n := h.join("n", enforcing, "fleetcount = 50", sshOnly)
	n.fail(roamer1, 10)
	n.load("add element ip autoban watch { " + roamer2 + ` timeout 1h comment "3 ami retries=2" }` + "\n")
	n.awaitFleet(append(sentenced(roamer1, "n", 10), roamer2+" n watch 3")...)
	contains(t, n.set("parole")[roamer1].Comment, "sentence=")
	value := func(key, field string) string {
		return regexp.MustCompile(`\d{13}`).ReplaceAllString(h.cli("hget", "autoban:1:"+key, field), "T")
	}
	equal(t, value("source:"+roamer1, "n:jail"), "T T 10 ami InvalidPassword -")
	equal(t, value("source:"+roamer1, "n:parole"), "T T 0 - - -")
	equal(t, value("source:"+roamer2, "n:watch"), "T T 3 ami - -")
	equal(t, value("nodes", "n"), "T enforce 50 64 default,ssh")
}
