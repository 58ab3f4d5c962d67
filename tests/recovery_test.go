package tests

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"autoban/tests/rig"
)

func (n *node) dump() string { return n.Must("nft", "list", "ruleset") }

func (n *node) load(script string) { n.MustInput(script, "nft", "-f", "-") }

// repaired returns once the tables are whole, since a command asks the daemon to see to that, or does so itself.
func (n *node) repaired() { n.do("list watch") }

func (n *node) assertLeft(set, key string, least, most time.Duration) {
	n.t.Helper()
	if m, ok := n.set(set)[key]; !ok || m.Expires < least || m.Expires > most {
		n.t.Errorf("%s in %s: %+v, want %s to %s left", key, set, m, least, most)
	}
}

func TestAnOldFileRevivesAndLengthensNothing(t *testing.T) {
	t.Parallel()
	const ended, freed, running, later = "192.0.2.1", "192.0.2.3", "192.0.2.5", "192.0.2.7"
	for _, how := range []string{"state file", "dump", "first release's dump"} {
		for _, start := range []string{"flush ruleset\n", ""} {
			for _, withDaemon := range []bool{true, false} {
				if !withDaemon && start == "" && how != "state file" {
					continue // Only a newer kernel shows that a dump was loaded over a live table.
				}
				t.Run(fmt.Sprint(how, " ", start, withDaemon), func(t *testing.T) {
					t.Parallel()
					n := newNode(t)
					if withDaemon {
						n.daemon()
					}
					n.do("add jail blacklist = " + freed)
					n.do("add jail blacklist = " + running + " --for 1h")
					n.do("add jail blacklist = " + ended + " --for 3s")
					old := n.dump()
					switch how {
					case "state file":
						old = n.saved()
					case "first release's dump":
						old = strings.ReplaceAll(old, "set stamp", "set other")
					}
					n.do("del " + freed)
					n.do("add jail blacklist = " + later)
					n.awaitGone("jail", ended)
					n.load(start + old)
					if !withDaemon {
						n.repaired()
					}
					for _, set := range []string{"jail", "blacklist"} {
						n.awaitGone(set, freed)
						n.repaired()
						n.holds(set, running, later)
						n.assertLeft(set, running, 50*time.Minute, time.Hour-2*time.Second)
					}
					n.flush()
					n.repaired()
					n.holds("jail", running, later)
				})
			}
		}
	}
}

func TestWhatAPersonWroteIntoTheFirewallsFileIsObeyed(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.daemon()
	n.do("add 192.0.2.1")
	ruleset := fileText(t, "../nft/autoban.nft")
	n.load("flush ruleset\n" + ruleset + "add element ip autoban blacklist { 203.0.113.0/24 comment \"office rule\" }\n")
	n.await("blacklist", "192.0.2.1")
	n.repaired()
	n.holds("blacklist", "192.0.2.1", "203.0.113.0/24")
}

func TestEntriesBesideTheStateFileOrADumpInTheFirewallsFile(t *testing.T) {
	t.Parallel()
	const own = "\nadd element ip autoban whitelist { 203.0.113.5 }\nadd element ip autoban blacklist { 192.0.2.5 }\n"
	for _, served := range []bool{false, true} {
		for _, dump := range []bool{false, true} {
			n := newNode(t)
			n.do("add 203.0.113.0/24")
			loaded, banned := n.saved(), []string{"203.0.113.0/24", "192.0.2.5"}
			if served {
				n.daemon()
				n.do("save")
				loaded = `include "` + n.stateFile() + `"`
			}
			if dump {
				loaded, banned = n.dump(), banned[:1]
				n.letAge(time.Second)
			}
			n.load("flush ruleset\n" + loaded + own)
			n.repaired()
			n.holds("whitelist", "203.0.113.5")
			n.holds("blacklist", banned...)
		}
	}
}

func TestACommandBringsTheRulesOfAnOldStateFileUpToDate(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(villain4)
	n.configure(noSource, "[policy.ssh]")
	n.do("add jail_ssh = " + villain4)
	n.configure(noSource)
	n.do("save")
	n.configure(noSource, "[policy.ssh]")
	n.load("flush ruleset\n" + n.saved())
	n.repaired()
	dropped(clients, villain4)
}

func TestABanWithoutADaemonBringsBackTheConfiguredWhitelist(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.write("good.txt", inRange+"\n")
	n.configure(noSource, "[autoban]\nwhitelist = "+bystander, "[feed.good]\nfile = good.txt\naction = allow")
	n.do("feed update")
	for _, line := range []string{"ban " + attacker, "import " + n.path("good.txt"), "report abuse " + inRange} {
		n.load("flush set ip autoban whitelist")
		n.do(line)
		n.holds("whitelist", bystander, inRange)
	}
	n.holds("jail")
	lacks(t, n.do("history"), "whitelist")
}

func TestCommandsOutlastAFirewallThatKeepsReloading(t *testing.T) {
	t.Parallel()
	for _, served := range []bool{true, false} {
		for _, dump := range []bool{true, false} {
			t.Run(fmt.Sprint("daemon ", served, ", dump ", dump), func(t *testing.T) {
				t.Parallel()
				n := newNode(t)
				n.do("ban " + attacker)
				if served {
					n.daemon()
				}
				firewall := "flush ruleset\n"
				if dump {
					firewall += n.dump()
				}
				reloads := n.Start(exec.Command("sh", "-c", `for i in $(seq 20); do nft -f "$0"; sleep 0.1; done`, n.write("nftables.conf", firewall)))
				banned := []string{attacker}
				for i := 0; reloads.Running() || i == 0; i++ {
					kept, freed := source(4*i), source(4*i+2)
					n.do("ban " + kept + " " + freed)
					contains(t, n.do("why "+kept), "is dropped")
					n.do("unban " + freed)
					banned = append(banned, kept)
				}
				n.repaired()
				n.holds("blacklist", banned...)
			})
		}
	}
}

func TestACommandOutlastsAFlushWhileItReadsItsInput(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	cmd := n.command("import", "-")
	input, err := cmd.StdinPipe()
	rig.Check(t, err)
	importer := n.Start(cmd)
	n.await("stamp", "0.0.0.1")
	n.flush()
	fmt.Fprintln(input, attacker)
	rig.Check(t, input.Close())
	equal(t, importer.Wait(), 0)
	n.holds("blacklist", attacker)
}

func TestATableThatAnotherProgramOwnsIsToldAsSuch(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	cmd := exec.Command("nft", "--interactive")
	input, err := cmd.StdinPipe()
	rig.Check(t, err)
	defer input.Close()
	n.Start(cmd)
	fmt.Fprintln(input, "add table ip autoban { flags owner; }\nadd table ip done")
	rig.Eventually(t, "nft has read its input", func() bool { return strings.Contains(n.dump(), "table ip done") })
	if !strings.Contains(n.dump(), "flags owner") {
		t.Skip("this kernel has no owned tables")
	}
	for _, line := range []string{"ban " + attacker, "run", "check"} {
		n.refuses(1, strings.Fields(line), "another program owns it")
	}
}

// beforeThisBoot moves the moments in a text back, into another boot.
func beforeThisBoot(text string, by time.Duration) string {
	then := time.Now().Add(-by).UTC().Format("2006-01-02T15:04:05.000Z")
	return regexp.MustCompile(`\d{4}-[\d-]+T[\d:.]+Z [0-9a-f]{8} `).ReplaceAllString(text, then+" 00000000 ")
}

func TestAtBootTheNewerOfDumpAndRecordWins(t *testing.T) {
	t.Parallel()
	const years = 5 * 365 * 24 * time.Hour // longer than the machine has been up
	for dumpAge, want := range map[time.Duration]string{time.Hour: "192.0.2.1 192.0.2.3\n", years + time.Hour: "192.0.2.1\n"} {
		n := newNode(t)
		n.do("add 192.0.2.1")
		n.load("add element ip autoban blacklist { 192.0.2.3 }")
		dump := beforeThisBoot(n.dump(), dumpAge)
		n.write("state/autoban.nft.journal", beforeThisBoot(fileText(t, n.stateFile()+".journal"), years))
		n = rebootOf(n)
		n.load(dump)
		equal(t, n.do("list blacklist"), want)
	}
}

// letAge waits until the tables have been in the kernel for some time longer.
func (n *node) letAge(by time.Duration) {
	left := func() time.Duration { return n.set("stamp")["0.0.0.1"].Expires }
	before := left()
	rig.Eventually(n.t, "time has passed", func() bool { return before-left() > by })
}

func TestAnOldDumpLosesHoweverLateItIsNoticed(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("add " + attacker)
	old := n.dump()
	n.do("del " + attacker)
	n.load("flush ruleset\n" + old)
	n.letAge(2 * time.Second)
	equal(t, n.do("list blacklist"), "\n")
}

func TestADumpOfAnEarlierTableIsNoticedOverTheLiveOne(t *testing.T) {
	t.Parallel()
	if !updatesTimeouts() {
		t.Skip("this kernel does not show that a dump was loaded over a live table")
	}
	n := newNode(t)
	n.do("add " + attacker)
	old := n.dump()
	n.letAge(time.Second)
	n.flush()
	n.do("del " + attacker)
	n.load(old)
	equal(t, n.do("list blacklist"), "\n")
}

func TestARemovedPolicysSetsSurviveTheLossOfOneTable(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded("[policy.ssh]")
	n.do("add watch_ssh = " + attacker)
	n.reload(daemon, p.section())
	n.load("delete table ip6 autoban")
	n.do("add " + bystander)
	contains(t, n.saved(), bystander, attacker)
	n.do("show")
	equal(t, daemon.Stop(), 0)
}

func TestEveryChangeSurvivesAKillAndAReboot(t *testing.T) {
	t.Parallel()
	const office = "198.51.100.20"
	n := newNode(t)
	p, daemon := n.guarded("[autoban]\ntrusttime = 1d")
	n.do("add 192.0.2.0/24 2001:db8:5::/48")
	n.load("delete element ip6 autoban blacklist { 2001:db8:5::/48 }\nadd element ip autoban blacklist { 203.0.113.5-203.0.113.9, 240.0.0.0/4 }")
	p.send(success(office, "100"))
	p.fail(bystander, 3)
	p.fail(attacker, 10)
	rig.Eventually(t, "it is all written", func() bool {
		all := n.saved() + fileText(t, n.stateFile()+".journal")
		return strings.Contains(all, "sentence=20m") && strings.Contains(all, "203.0.113.8/31")
	})
	daemon.Kill()
	n.flush()
	equal(t, n.do("list watch jail parole trust blacklist"), "watch: "+bystander+"\njail: "+attacker+"\nparole: "+attacker+"\ntrust: "+office+
		"\nblacklist: 192.0.2.0/24 203.0.113.5 203.0.113.6/31 203.0.113.8/31 240.0.0.0/4\n")
	equal(t, n.set("watch")[bystander].Comment, "3 ami InvalidPassword")
}

// fillBlacklist makes the state file so large that commands leave it alone.
func (n *node) fillBlacklist() {
	var list strings.Builder
	for i := range 6000 {
		fmt.Fprintf(&list, "10.%d.%d.1\n", i/250, i%250)
	}
	n.do("add --file " + n.write("list", list.String()))
}

func TestAJournalAppliesOnlyToItsOwnSnapshot(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("add jail = " + bystander)
	backup := n.saved()
	n.fillBlacklist()
	large := n.saved()
	n.do("add jail = " + attacker)
	n.do("del 10.0.0.1 " + bystander)
	equal(t, n.saved() == large, true)

	journal := fileText(t, n.stateFile()+".journal")
	n.write("state/autoban.nft.journal", journal+"at 2026-12-23T00:00:00.000Z - 0\n+ jail 192.0.2.77/32 0 0 0 0 0 \"to")
	n.do("add jail = 192.0.2.9")
	n.flush()
	equal(t, n.do("list jail"), "192.0.2.9 "+attacker+"\n")
	equal(t, len(n.set("blacklist")), 5999)

	n.write("state/autoban.nft", backup)
	n.flush()
	equal(t, n.do("list jail blacklist"), "jail: "+bystander+"\nblacklist: \n")
}

func TestTheSecondReleasesJournalIsRead(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for _, name := range []string{"autoban.nft", "autoban.nft.journal"} {
		n.write("state/"+name, fileText(t, "testdata/release2/"+name))
	}
	equal(t, n.do("list jail blacklist"), "jail: 2001:db8:bad:1::/64\nblacklist: 192.0.2.0/25 203.0.113.9\n")
}

func TestAFlushDoesNotDoubleTheCensus(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded("[autoban]\nmaxcount = 1\nmaxjailed = 100")
	for i := range 60 {
		p.fail(fmt.Sprint("192.0.2.", i+1), 1)
	}
	n.await("jail", "192.0.2.60")
	n.flush()
	n.await("jail", "192.0.2.60")
	p.fail(attacker, 1)
	n.await("jail", attacker)
	lacks(t, daemon.Stderr.String(), "maxjailed")
}

func TestTheConfiguredWhitelistOutlastsAFlushOfItsSet(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, _ := n.guarded("[autoban]\nwhitelist = " + bystander)
	n.load("flush set ip autoban whitelist")
	p.fail(bystander, 10)
	p.settle()
	n.holds("jail")
	n.await("whitelist", bystander)
}

func TestAStalledLogHoldsUpNothing(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p := newPBX(n)
	n.configure(p.section())
	unread, log, err := os.Pipe()
	rig.Check(t, err)
	defer unread.Close()
	defer log.Close()
	cmd := n.command("run", "--verbose")
	cmd.Stderr = log
	daemon := n.Start(cmd)
	for i := range 12 {
		p.fail(fmt.Sprint("192.0.2.", i+1), 1000)
	}
	p.settle()
	n.flush()
	n.await("jail", "192.0.2.12")
	p.fail(attacker, 10)
	n.await("jail", attacker)
	equal(t, daemon.Stop(), 0)
}

func TestAHeldLockHoldsUpNoRepair(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded()
	n.awaitSaved("set jail")
	for _, name := range []string{".lock", ".journal.lock"} {
		lock, err := os.Open(n.stateFile() + name)
		rig.Check(t, err)
		defer lock.Close()
		rig.Check(t, unix.Flock(int(lock.Fd()), unix.LOCK_EX))
	}
	p.fail(attacker, 10)
	n.await("jail", attacker)
	n.flush()
	n.await("jail", attacker)
	daemon.Stop()
}

func TestHealthFailsWhileBansCannotBeWritten(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.load("table ip autoban { set jail { type ipv4_addr; flags timeout; size 1; elements = { 192.0.2.1 }; }; }")
	p, daemon := n.guarded()
	p.fail(attacker, 10)
	daemon.AwaitLog("cannot record failures")
	n.refuses(1, []string{"health"}, "bans cannot be written")
	n.do("del 192.0.2.1")
	n.do("health")
}

func TestANetworkCanCoverAnExpiredEntry(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("add blacklist whitelist = 203.0.113.5")
	n.do("add blacklist whitelist = 203.0.113.99 --for 1s")
	n.awaitGone("whitelist", "203.0.113.99")
	n.awaitGone("blacklist", "203.0.113.99")
	n.do("add 203.0.113.0/24")
	n.holds("blacklist", "203.0.113.0/24")
	n.configure("[asmanager]\nenabled = no\n[autoban]\nwhitelist = 203.0.113.0/24")
	n.daemon()
	equal(t, n.do("list whitelist"), "203.0.113.0/24\n")
}

func TestLoweringWatchtimeLengthensNoSentence(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded("[autoban]\nwatchtime = 7d\njailtime = 1s\nrepeatmult = 600")
	n.load("add element ip autoban parole { " + bystander + " timeout 7d2s }") // as the first release wrote it
	p.fail(attacker, 10)
	n.await("parole", attacker)
	n.awaitGone("jail", attacker)
	n.reload(daemon, p.section(), "[autoban]\njailtime = 1s\nrepeatmult = 600")
	contains(t, n.do("why "+attacker), "Next sentence: 10m")
	p.fail(attacker, 1)
	p.fail(bystander, 1)
	equal(t, n.await("jail", attacker).Timeout, 10*time.Minute)
	equal(t, n.await("jail", bystander).Timeout, 20*time.Minute)
}

func TestAnEditDoesNothingUntilItIsLoaded(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, _ := n.guarded()
	for _, edit := range []string{
		"[policy.new]\n[autoban]\nwhitelist = 192.0.2.1\njailtime = 9h\nstatefile = other.nft", "[nftables]\ntable = renamed", "[autoban]\nmaxcount = many",
	} {
		p.fail(attacker, 10)
		n.await("jail", attacker)
		n.configure(p.section(), edit)
		n.do("del " + attacker)
		n.flush()
		n.do("add jail = " + bystander)
		n.holds("jail", bystander)
		equal(t, n.set("jail")[bystander].Timeout, 20*time.Minute)
		lacks(t, n.dump(), "jail_new", "192.0.2.1", "renamed")
		contains(t, n.saved(), bystander)
	}
}

func TestAnEntryByHandOutlivesTheConfiguredNetworkAroundIt(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("add whitelist = 192.0.2.1")
	n.do("add whitelist = 192.0.2.3 --for 1h")
	p, daemon := n.guarded("[autoban]\nwhitelist = 192.0.2.0/24")
	n.do("add whitelist = 192.0.2.5 192.0.2.9")
	n.do("add whitelist = 192.0.2.7 192.0.2.11 --for 1h")
	n.do("del whitelist = 192.0.2.9 192.0.2.11")
	n.flush()
	equal(t, n.do("list whitelist"), "192.0.2.0/24\n")
	n.reload(daemon, p.section())
	n.holds("whitelist", "192.0.2.1", "192.0.2.3", "192.0.2.5", "192.0.2.7")
	n.assertLeft("whitelist", "192.0.2.3", 50*time.Minute, time.Hour)
	n.assertLeft("whitelist", "192.0.2.7", 50*time.Minute, time.Hour)
}

func TestAnotherIPv6PrefixKeepsRunningSentencesAsTheyWere(t *testing.T) {
	t.Parallel()
	const offender, neighbour = "2001:db8:bad:1::9", "2001:db8:bad:2::9"
	for _, reboot := range []bool{false, true} {
		n := newNode(t)
		clients := n.clients(offender, neighbour)
		p, daemon := n.guarded()
		p.fail(offender, 10)
		n.await("jail", "2001:db8:bad:1::")
		daemon.Signal(syscall.SIGTERM)
		daemon.Wait()
		if reboot {
			n.flush()
		}
		n.guarded("[autoban]\nipv6prefix = 48")
		dropped(clients, offender)
		reaches(clients, neighbour)
		n.assertLeft("blacklist", "2001:db8:bad:1::/64", 10*time.Minute, 20*time.Minute)
	}
}

func TestARenamedTableKeepsItsBans(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("add " + attacker)
	n.flush()
	n.env = []string{"AUTOBAN_NFTABLES_TABLE=renamed"}
	equal(t, n.do("list blacklist"), attacker+"\n")
}

func TestTheTableOfAnEarlierConfigurationIsToldOf(t *testing.T) {
	t.Parallel()
	const cure = "nft 'delete table ip autoban; delete table ip6 autoban'"
	n := newNode(t)
	clients := n.clients(attacker)
	n.do("add jail = " + attacker)
	n.env = []string{"AUTOBAN_NFTABLES_TABLE=renamed"}
	contains(t, n.do("why "+attacker), "is dropped by jail and table.autoban", "To free it: "+cure+" && autoban unban "+attacker)
	n.refuses(1, []string{"unban", attacker}, "still dropped by table.autoban", cure)
	dropped(clients, attacker)
	contains(t, n.do("why "+attacker), "is dropped by table.autoban", "To free it: "+cure)
	contains(t, n.do("why "+bystander), "is not dropped")
	contains(t, n.do("check"), "warning: table autoban", cure)
	contains(t, n.Run(n.command("status")).Stdout, "Table autoban is left", cure)
	contains(t, n.Run(n.command("purge", "--force")).Stderr, "warning: table autoban", cure)

	n.Must("sh", "-c", cure)
	reaches(clients, attacker)
	lacks(t, n.do("why "+attacker)+n.do("check"), "table.autoban", "warning")
}
