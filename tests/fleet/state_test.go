package fleet_test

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
func change(f *rig.FleetNode, name string, more ...string) {
	f.T.Helper()
	returns := f.Logged(rig.InStep)
	f.Reload(f.Process, f.Sections(name, more...)...)
	f.AwaitReturns(returns)
}

// restart is change for what a reload cannot do.
func restart(f *rig.FleetNode, name string, more ...string) {
	f.T.Helper()
	rig.Equal(f.T, f.Process.Stop(), 0)
	f.Configure(f.Sections(name, more...)...)
	f.Up()
}

func awaitObeyed(f *rig.FleetNode, orders int) {
	f.T.Helper()
	rig.Eventually(f.T, fmt.Sprint(orders, " orders are obeyed"), func() bool { return f.Logged("obeyed an order") >= orders })
}

func TestARemovedPolicysSentencesDoNotMoveToTheDefaultJail(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, b := h.Join("a", rig.Enforcing, "[asmanager]\npolicy = ssh", sshOnly), h.Join("b", rig.Enforcing, sshOnly)
	clients := b.Clients(rig.Roamer1)
	a.Fail(rig.Roamer1, 10)
	a.RunLine("add --fleet --policy ssh jail = " + rig.Roamer2)
	b.Await("jail_ssh", rig.Roamer1)
	b.Await("jail_ssh", rig.Roamer2)

	change(b, "b", rig.Enforcing)
	b.Holds("jail")
	rig.Reaches(clients, rig.Roamer1)
	a.Fail(rig.Roamer3, 10) // A new sentence goes to the default jail while some node has the policy.
	b.Await("jail", rig.Roamer3)
	a.RunLine("del --fleet " + rig.Roamer2 + " " + rig.Roamer3)
	awaitObeyed(b, 2)
	change(b, "b", rig.Enforcing, sshOnly)
	b.Holds("jail_ssh", rig.Roamer1)
	restart(b, "b", rig.Enforcing)
	a.RunLine("add --fleet --policy ssh jail = " + rig.Roamer4)
	b.Await("jail", rig.Roamer4)
	b.RunLine("del " + rig.Roamer4)
	change(a, "a", rig.Enforcing)
	awaitFleet(a.Node, rig.Roamer4+" a jail_ssh 0")
	for _, n := range []*rig.FleetNode{a, b, h.Join("fresh", rig.Enforcing)} {
		n.Holds("jail")
	}
}

func TestNoNewConfigurationRevivesWhatWasFreed(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, b := h.Join("a", "[asmanager]\npolicy = ssh", sshOnly), h.Join("b", rig.Enforcing)
	for _, addr := range []string{"2001:db8:bad:1::7", rig.Roamer1, rig.Roamer2, rig.Roamer3, rig.Roamer4} {
		a.Fail(addr, 10)
	}
	b.Await("jail", "2001:db8:bad:1::")
	b.Await("jail", rig.Roamer4)
	b.RunLine("del 2001:db8:bad:1::7 " + rig.Roamer1)
	change(b, "b")
	b.RunLine("del " + rig.Roamer2)
	b.Reload(b.Process, b.Section())
	b.RunLine("del " + rig.Roamer3)

	change(b, "b", rig.Enforcing, sshOnly)
	b.Holds("jail", rig.Roamer4)
	b.Holds("jail_ssh", rig.Roamer4)

	a.Fail("2001:db8:bad:200::7", 10)
	b.Await("jail_ssh", "2001:db8:bad:200::")
	restart(b, "b", rig.Enforcing, sshOnly, "[autoban]\nipv6prefix = 56")
	b.Holds("jail_ssh", rig.Roamer4)
}

func TestAdoptionChecksTheOffenderAgainstTheWhitelist(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a := h.Join("a")
	b := h.Join("b", rig.Enforcing, "[autoban]\nwhitelist = 2001:db8:bad:1::7 2001:db8:bad:2::")
	a.Fail("2001:db8:bad:1::7", 10)
	h.AwaitRecord("2001:db8:bad:1::/64", "a:jail", 10)
	a.Fail("2001:db8:bad:2::7", 10)
	b.Await("jail", "2001:db8:bad:2::")
	b.Holds("jail", "2001:db8:bad:2::")

	// The node tells of its sentences again, and no longer knows who failed.
	h.Query("flushall")
	a.AwaitReturns(1)
	b.AwaitReturns(1)
	a.Fail(rig.Roamer1, 10)
	b.Await("jail", rig.Roamer1)
	b.Holds("jail", "2001:db8:bad:2::", rig.Roamer1)
}

func TestARenamedNodeIsStillOneNode(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	n := h.Join("first", rig.Enforcing, "fleetcount = 8")
	n.Fail(rig.Roamer1, 4)
	n.Fail(rig.Roamer2, 10)
	h.AwaitRecord(rig.Roamer1, "first:watch", 4)
	h.AwaitRecord(rig.Roamer2, "first:parole", 0)
	rig.Equal(t, n.Process.Stop(), 0)
	n.Must("nft", "delete element ip autoban jail { "+rig.Roamer2+" }; delete element ip autoban parole { "+rig.Roamer2+" }")
	n.Configure(n.Sections("second", rig.Enforcing, "fleetcount = 8")...)
	n.Up()
	n.Holds("jail")
	change(n, "third", rig.Enforcing, "fleetcount = 8")
	change(n, "first", rig.Enforcing, "fleetcount = 8")
	n.Fail(rig.Roamer1, 3)
	report := awaitFleet(n.Node, rig.Roamer1+" first watch 7")
	rig.Equal(t, len(report.Nodes), 1)
	n.Settle()
	n.Holds("jail")
	n.Fail(rig.Roamer1, 1)
	rig.Contains(t, n.Await("jail", rig.Roamer1).Comment, "8-in-all")
}

func TestACloneLeavesTheOriginalItsRecords(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	original, clone := h.Join("original"), h.Prepare("clone", rig.Enforcing)
	original.Fail(rig.Roamer1, 10)
	h.AwaitRecord(rig.Roamer1, "original:jail", 10)
	clone.WriteFile("state/autoban.nft.fleet", rig.FileText(t, original.StateFile()+".fleet"))
	clone.Up()
	clone.Await("jail", rig.Roamer1)
	awaitFleet(clone.Node, sentenced(rig.Roamer1, "original", 10)...)
}

func TestAnOrderThatMeetsAFlushIsCarriedOut(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	n, admin := h.Join("n", rig.Enforcing), h.Admin()
	freed := []string{rig.Roamer1, rig.Roamer2, rig.Roamer3, rig.Roamer4}
	n.RunLine("add jail = " + strings.Join(freed, " "))
	old := n.DumpRules()
	for i, addr := range freed {
		n.Process.Freeze()
		admin.RunLine("del --fleet " + addr)
		n.LoadRules("flush ruleset\n" + []string{"", old}[i%2])
		n.Process.Signal(syscall.SIGCONT)
		awaitObeyed(n, i+1)
		n.AwaitRepair()
		n.Holds("jail", freed[i+1:]...)
	}
}

func TestAnObeyedOrderOutlastsAKillAndAReboot(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	n, admin := h.Join("n", rig.Enforcing), h.Admin()
	n.RunLine("add jail = " + rig.Roamer1)
	admin.RunLine("add --fleet 192.0.2.0/24 --for 1h")
	admin.RunLine("add --fleet jail = " + rig.Roamer2 + " --for 1h")
	admin.RunLine("del --fleet 192.0.2.128/25 " + rig.Roamer1)
	awaitObeyed(n, 3)
	n.Process.Kill()
	rig.Equal(t, strings.Count(rig.FileText(t, n.StateFile()+".fleet"), "obeyed"), 3)

	rebooted := rig.RebootOf(n.Node) // It has no cable to Redis.
	rebooted.AwaitRepair()
	rebooted.Holds("jail", rig.Roamer2)
	rebooted.Holds("blacklist", "192.0.2.0/25")
	rebooted.AssertLeft("jail", rig.Roamer2, 58*time.Minute, time.Hour)
}

func TestAnOldTableIsNeitherMirroredNorTakenForDeletions(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, b := h.Join("a", rig.Enforcing), h.Join("b")
	a.Fail(rig.Roamer1, 10)
	h.AwaitRecord(rig.Roamer1, "a:jail", 10)
	old := a.DumpRules()
	a.RunLine("del " + rig.Roamer1)
	a.Fail(rig.Roamer2, 10)
	b.Fail(rig.Roamer3, 10)
	a.Await("jail", rig.Roamer3)
	want := slices.Concat(sentenced(rig.Roamer2, "a", 10), sentenced(rig.Roamer3, "b", 10))
	awaitFleet(b.Node, want...)
	monitor := h.Start(exec.Command("redis-cli", "monitor"))
	rig.Eventually(t, "Redis is monitored", func() bool { return strings.Contains(monitor.Stdout.String(), "OK") })

	// The node is to read both sources from the kernel just as the old table arrives.
	for range 3 {
		a.Process.Freeze()
		a.Must("nft", "add element ip autoban parole { "+rig.Roamer1+" }; delete element ip autoban parole { "+rig.Roamer1+" }")
		a.Must("nft", "add element ip autoban watch { "+rig.Roamer2+" }; delete element ip autoban watch { "+rig.Roamer2+" }")
		a.LoadRules("flush ruleset\n" + old)
		a.Process.Signal(syscall.SIGCONT)
		a.AwaitRepair()
	}
	a.Fail(rig.Roamer4, 1)
	awaitFleet(b.Node, append(want, rig.Roamer4+" a watch 1")...)
	a.Holds("jail", rig.Roamer2, rig.Roamer3)
	rig.Lacks(t, monitor.Stdout.String(), `"HSET" "autoban:1:source:`+rig.Roamer1+`"`, `"HDEL" "autoban:1:source:`+rig.Roamer2+`" "a:jail"`)
	rig.Lacks(t, rig.FileText(t, a.StateFile()+".fleet"), "jail "+rig.Roamer2, "jail "+rig.Roamer3)
}

// Release 1 takes a record only if its six words are these. The newer words of a comment must not get in.
func TestWhatIsWrittenToRedisHasTheFormOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	n := h.Join("n", rig.Enforcing, "fleetcount = 50", sshOnly)
	n.Fail(rig.Roamer1, 10)
	n.LoadRules("add element ip autoban watch { " + rig.Roamer2 + ` timeout 1h comment "3 ami retries=2" }` + "\n")
	awaitFleet(n.Node, append(sentenced(rig.Roamer1, "n", 10), rig.Roamer2+" n watch 3")...)
	rig.Contains(t, n.Members("parole")[rig.Roamer1].Comment, "sentence=")
	value := func(key, field string) string {
		return regexp.MustCompile(`\d{13}`).ReplaceAllString(h.Query("hget", "autoban:1:"+key, field), "T")
	}
	rig.Equal(t, value("source:"+rig.Roamer1, "n:jail"), "T T 10 ami InvalidPassword -")
	rig.Equal(t, value("source:"+rig.Roamer1, "n:parole"), "T T 0 - - -")
	rig.Equal(t, value("source:"+rig.Roamer2, "n:watch"), "T T 3 ami - -")
	rig.Equal(t, value("nodes", "n"), "T enforce 50 64 default,ssh")
}
