package recovery_test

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
					n := rig.NewNode(t)
					if withDaemon {
						n.Daemon()
					}
					n.RunLine("add jail blacklist = " + freed)
					n.RunLine("add jail blacklist = " + running + " --for 1h")
					n.RunLine("add jail blacklist = " + ended + " --for 3s")
					old := n.DumpRules()
					switch how {
					case "state file":
						old = n.SavedState()
					case "first release's dump":
						old = strings.ReplaceAll(old, "set stamp", "set other")
					}
					n.RunLine("del " + freed)
					n.RunLine("add jail blacklist = " + later)
					n.AwaitGone("jail", ended)
					n.LoadRules(start + old)
					if !withDaemon {
						n.AwaitRepair()
					}
					for _, set := range []string{"jail", "blacklist"} {
						n.AwaitGone(set, freed)
						n.AwaitRepair()
						n.Holds(set, running, later)
						n.AssertLeft(set, running, 50*time.Minute, time.Hour-2*time.Second)
					}
					n.FlushRules()
					n.AwaitRepair()
					n.Holds("jail", running, later)
				})
			}
		}
	}
}

func TestWhatAPersonWroteIntoTheFirewallsFileIsObeyed(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Daemon()
	n.RunLine("add 192.0.2.1")
	ruleset := rig.FileText(t, "nft/autoban.nft")
	n.LoadRules("flush ruleset\n" + ruleset + "add element ip autoban blacklist { 203.0.113.0/24 comment \"office rule\" }\n")
	n.Await("blacklist", "192.0.2.1")
	n.AwaitRepair()
	n.Holds("blacklist", "192.0.2.1", "203.0.113.0/24")
}

func TestEntriesBesideTheStateFileOrADumpInTheFirewallsFile(t *testing.T) {
	t.Parallel()
	const own = "\nadd element ip autoban whitelist { 203.0.113.5 }\nadd element ip autoban blacklist { 192.0.2.5 }\n"
	for _, served := range []bool{false, true} {
		for _, dump := range []bool{false, true} {
			n := rig.NewNode(t)
			n.RunLine("add 203.0.113.0/24")
			loaded, banned := n.SavedState(), []string{"203.0.113.0/24", "192.0.2.5"}
			if served {
				n.Daemon()
				n.RunLine("save")
				loaded = `include "` + n.StateFile() + `"`
			}
			if dump {
				loaded, banned = n.DumpRules(), banned[:1]
				letAge(n, time.Second)
			}
			n.LoadRules("flush ruleset\n" + loaded + own)
			n.AwaitRepair()
			n.Holds("whitelist", "203.0.113.5")
			n.Holds("blacklist", banned...)
		}
	}
}

func TestACommandBringsTheRulesOfAnOldStateFileUpToDate(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Villain4)
	n.Configure(rig.NoSource, "[policy.ssh]")
	n.RunLine("add jail_ssh = " + rig.Villain4)
	n.Configure(rig.NoSource)
	n.RunLine("save")
	n.Configure(rig.NoSource, "[policy.ssh]")
	n.LoadRules("flush ruleset\n" + n.SavedState())
	n.AwaitRepair()
	rig.Dropped(clients, rig.Villain4)
}

func TestABanWithoutADaemonBringsBackTheConfiguredWhitelist(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("good.txt", rig.InFeedRange+"\n")
	n.Configure(rig.NoSource, "[autoban]\nwhitelist = "+rig.Bystander, "[feed.good]\nfile = good.txt\naction = allow")
	n.RunLine("feed update")
	for _, line := range []string{"ban " + rig.Attacker, "import " + n.Path("good.txt"), "report abuse " + rig.InFeedRange} {
		n.LoadRules("flush set ip autoban whitelist")
		n.RunLine(line)
		n.Holds("whitelist", rig.Bystander, rig.InFeedRange)
	}
	n.Holds("jail")
	rig.Lacks(t, n.RunLine("history"), "whitelist")
}

func TestCommandsOutlastAFirewallThatKeepsReloading(t *testing.T) {
	t.Parallel()
	for _, served := range []bool{true, false} {
		for _, dump := range []bool{true, false} {
			t.Run(fmt.Sprint("daemon ", served, ", dump ", dump), func(t *testing.T) {
				t.Parallel()
				n := rig.NewNode(t)
				n.RunLine("ban " + rig.Attacker)
				if served {
					n.Daemon()
				}
				firewall := "flush ruleset\n"
				if dump {
					firewall += n.DumpRules()
				}
				reloads := n.Start(exec.Command("sh", "-c", `for i in $(seq 20); do nft -f "$0"; sleep 0.1; done`, n.WriteFile("nftables.conf", firewall)))
				banned := []string{rig.Attacker}
				for i := 0; reloads.Running() || i == 0; i++ {
					kept, freed := rig.NthSource(4*i), rig.NthSource(4*i+2)
					n.RunLine("ban " + kept + " " + freed)
					rig.Contains(t, n.RunLine("why "+kept), "is dropped")
					n.RunLine("unban " + freed)
					banned = append(banned, kept)
				}
				n.AwaitRepair()
				n.Holds("blacklist", banned...)
			})
		}
	}
}

func TestACommandOutlastsAFlushWhileItReadsItsInput(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	cmd := n.Command("import", "-")
	input, err := cmd.StdinPipe()
	rig.Check(t, err)
	importer := n.Start(cmd)
	n.Await("stamp", "0.0.0.1")
	n.FlushRules()
	fmt.Fprintln(input, rig.Attacker)
	rig.Check(t, input.Close())
	rig.Equal(t, importer.Wait(), 0)
	n.Holds("blacklist", rig.Attacker)
}

func TestATableThatAnotherProgramOwnsIsToldAsSuch(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	cmd := exec.Command("nft", "--interactive")
	input, err := cmd.StdinPipe()
	rig.Check(t, err)
	defer input.Close()
	n.Start(cmd)
	fmt.Fprintln(input, "add table ip autoban { flags owner; }\nadd table ip done")
	rig.Eventually(t, "nft has read its input", func() bool { return strings.Contains(n.DumpRules(), "table ip done") })
	if !strings.Contains(n.DumpRules(), "flags owner") {
		t.Skip("this kernel has no owned tables")
	}
	for _, line := range []string{"ban " + rig.Attacker, "run", "check"} {
		n.Refuses(1, strings.Fields(line), "another program owns it")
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
		n := rig.NewNode(t)
		n.RunLine("add 192.0.2.1")
		n.LoadRules("add element ip autoban blacklist { 192.0.2.3 }")
		dump := beforeThisBoot(n.DumpRules(), dumpAge)
		n.WriteFile("state/autoban.nft.journal", beforeThisBoot(rig.FileText(t, n.StateFile()+".journal"), years))
		n = rig.RebootOf(n)
		n.LoadRules(dump)
		rig.Equal(t, n.RunLine("list blacklist"), want)
	}
}

// letAge waits until the tables have been in the kernel for some time longer.
func letAge(n *rig.Node, by time.Duration) {
	left := func() time.Duration { return n.Members("stamp")["0.0.0.1"].Expires }
	before := left()
	rig.Eventually(n.T, "time has passed", func() bool { return before-left() > by })
}

func TestAnOldDumpLosesHoweverLateItIsNoticed(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add " + rig.Attacker)
	old := n.DumpRules()
	n.RunLine("del " + rig.Attacker)
	n.LoadRules("flush ruleset\n" + old)
	letAge(n, 2*time.Second)
	rig.Equal(t, n.RunLine("list blacklist"), "\n")
}

func TestADumpOfAnEarlierTableIsNoticedOverTheLiveOne(t *testing.T) {
	t.Parallel()
	if !rig.UpdatesTimeouts() {
		t.Skip("this kernel does not show that a dump was loaded over a live table")
	}
	n := rig.NewNode(t)
	n.RunLine("add " + rig.Attacker)
	old := n.DumpRules()
	letAge(n, time.Second)
	n.FlushRules()
	n.RunLine("del " + rig.Attacker)
	n.LoadRules(old)
	rig.Equal(t, n.RunLine("list blacklist"), "\n")
}

func TestARemovedPolicysSetsSurviveTheLossOfOneTable(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[policy.ssh]")
	n.RunLine("add watch_ssh = " + rig.Attacker)
	n.Reload(daemon, p.Section())
	n.LoadRules("delete table ip6 autoban")
	n.RunLine("add " + rig.Bystander)
	rig.Contains(t, n.SavedState(), rig.Bystander, rig.Attacker)
	n.RunLine("show")
	rig.Equal(t, daemon.Stop(), 0)
}

func TestEveryChangeSurvivesAKillAndAReboot(t *testing.T) {
	t.Parallel()
	const office = "198.51.100.20"
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[autoban]\ntrusttime = 1d")
	n.RunLine("add 192.0.2.0/24 2001:db8:5::/48")
	n.LoadRules("delete element ip6 autoban blacklist { 2001:db8:5::/48 }\nadd element ip autoban blacklist { 203.0.113.5-203.0.113.9, 240.0.0.0/4 }")
	p.Send(rig.Success(office, "100"))
	p.Fail(rig.Bystander, 3)
	p.Fail(rig.Attacker, 10)
	rig.Eventually(t, "it is all written", func() bool {
		all := n.SavedState() + rig.FileText(t, n.StateFile()+".journal")
		return strings.Contains(all, "sentence=20m") && strings.Contains(all, "203.0.113.8/31")
	})
	daemon.Kill()
	n.FlushRules()
	rig.Equal(t, n.RunLine("list watch jail parole trust blacklist"), "watch: "+rig.Bystander+"\njail: "+rig.Attacker+"\nparole: "+rig.Attacker+"\ntrust: "+office+
		"\nblacklist: 192.0.2.0/24 203.0.113.5 203.0.113.6/31 203.0.113.8/31 240.0.0.0/4\n")
	rig.Equal(t, n.Members("watch")[rig.Bystander].Comment, "3 ami InvalidPassword")
}

// fillBlacklist makes the state file so large that commands leave it alone.
func fillBlacklist(n *rig.Node) {
	var list strings.Builder
	for i := range 6000 {
		fmt.Fprintf(&list, "10.%d.%d.1\n", i/250, i%250)
	}
	n.RunLine("add --file " + n.WriteFile("list", list.String()))
}

func TestAJournalAppliesOnlyToItsOwnSnapshot(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add jail = " + rig.Bystander)
	backup := n.SavedState()
	fillBlacklist(n)
	large := n.SavedState()
	n.RunLine("add jail = " + rig.Attacker)
	n.RunLine("del 10.0.0.1 " + rig.Bystander)
	rig.Equal(t, n.SavedState() == large, true)

	journal := rig.FileText(t, n.StateFile()+".journal")
	n.WriteFile("state/autoban.nft.journal", journal+"at 2026-12-23T00:00:00.000Z - 0\n+ jail 192.0.2.77/32 0 0 0 0 0 \"to")
	n.RunLine("add jail = 192.0.2.9")
	n.FlushRules()
	rig.Equal(t, n.RunLine("list jail"), "192.0.2.9 "+rig.Attacker+"\n")
	rig.Equal(t, len(n.Members("blacklist")), 5999)

	n.WriteFile("state/autoban.nft", backup)
	n.FlushRules()
	rig.Equal(t, n.RunLine("list jail blacklist"), "jail: "+rig.Bystander+"\nblacklist: \n")
}

func TestTheSecondReleasesJournalIsRead(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	for _, name := range []string{"autoban.nft", "autoban.nft.journal"} {
		n.WriteFile("state/"+name, rig.FileText(t, "tests/testdata/release2/"+name))
	}
	rig.Equal(t, n.RunLine("list jail blacklist"), "jail: 2001:db8:bad:1::/64\nblacklist: 192.0.2.0/25 203.0.113.9\n")
}

func TestAFlushDoesNotDoubleTheCensus(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[autoban]\nmaxcount = 1\nmaxjailed = 100")
	for i := range 60 {
		p.Fail(fmt.Sprint("192.0.2.", i+1), 1)
	}
	n.Await("jail", "192.0.2.60")
	n.FlushRules()
	n.Await("jail", "192.0.2.60")
	p.Fail(rig.Attacker, 1)
	n.Await("jail", rig.Attacker)
	rig.Lacks(t, daemon.Stderr.String(), "maxjailed")
}

func TestTheConfiguredWhitelistOutlastsAFlushOfItsSet(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, _ := n.Guarded("[autoban]\nwhitelist = " + rig.Bystander)
	n.LoadRules("flush set ip autoban whitelist")
	p.Fail(rig.Bystander, 10)
	p.Settle()
	n.Holds("jail")
	n.Await("whitelist", rig.Bystander)
}

func TestAStalledLogHoldsUpNothing(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p := rig.NewPBX(n)
	n.Configure(p.Section())
	unread, log, err := os.Pipe()
	rig.Check(t, err)
	defer unread.Close()
	defer log.Close()
	cmd := n.Command("run", "--verbose")
	cmd.Stderr = log
	daemon := n.Start(cmd)
	for i := range 12 {
		p.Fail(fmt.Sprint("192.0.2.", i+1), 1000)
	}
	p.Settle()
	n.FlushRules()
	n.Await("jail", "192.0.2.12")
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	rig.Equal(t, daemon.Stop(), 0)
}

func TestAHeldLockHoldsUpNoRepair(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded()
	n.AwaitSaved("set jail")
	for _, name := range []string{".lock", ".journal.lock"} {
		lock, err := os.Open(n.StateFile() + name)
		rig.Check(t, err)
		defer lock.Close()
		rig.Check(t, unix.Flock(int(lock.Fd()), unix.LOCK_EX))
	}
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	n.FlushRules()
	n.Await("jail", rig.Attacker)
	daemon.Stop()
}

func TestHealthFailsWhileBansCannotBeWritten(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.LoadRules("table ip autoban { set jail { type ipv4_addr; flags timeout; size 1; elements = { 192.0.2.1 }; }; }")
	p, daemon := n.Guarded()
	p.Fail(rig.Attacker, 10)
	daemon.AwaitLog("cannot record failures")
	n.Refuses(1, []string{"health"}, "bans cannot be written")
	n.RunLine("del 192.0.2.1")
	n.RunLine("health")
}

func TestANetworkCanCoverAnExpiredEntry(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add blacklist whitelist = 203.0.113.5")
	n.RunLine("add blacklist whitelist = 203.0.113.99 --for 1s")
	n.AwaitGone("whitelist", "203.0.113.99")
	n.AwaitGone("blacklist", "203.0.113.99")
	n.RunLine("add 203.0.113.0/24")
	n.Holds("blacklist", "203.0.113.0/24")
	n.Configure("[asmanager]\nenabled = no\n[autoban]\nwhitelist = 203.0.113.0/24")
	n.Daemon()
	rig.Equal(t, n.RunLine("list whitelist"), "203.0.113.0/24\n")
}

func TestLoweringWatchtimeLengthensNoSentence(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[autoban]\nwatchtime = 7d\njailtime = 1s\nrepeatmult = 600")
	n.LoadRules("add element ip autoban parole { " + rig.Bystander + " timeout 7d2s }") // as the first release wrote it
	p.Fail(rig.Attacker, 10)
	n.Await("parole", rig.Attacker)
	n.AwaitGone("jail", rig.Attacker)
	n.Reload(daemon, p.Section(), "[autoban]\njailtime = 1s\nrepeatmult = 600")
	rig.Contains(t, n.RunLine("why "+rig.Attacker), "Next sentence: 10m")
	p.Fail(rig.Attacker, 1)
	p.Fail(rig.Bystander, 1)
	rig.Equal(t, n.Await("jail", rig.Attacker).Timeout, 10*time.Minute)
	rig.Equal(t, n.Await("jail", rig.Bystander).Timeout, 20*time.Minute)
}

func TestAnEditDoesNothingUntilItIsLoaded(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, _ := n.Guarded()
	for _, edit := range []string{
		"[policy.new]\n[autoban]\nwhitelist = 192.0.2.1\njailtime = 9h\nstatefile = other.nft", "[nftables]\ntable = renamed", "[autoban]\nmaxcount = many",
	} {
		p.Fail(rig.Attacker, 10)
		n.Await("jail", rig.Attacker)
		n.Configure(p.Section(), edit)
		n.RunLine("del " + rig.Attacker)
		n.FlushRules()
		n.RunLine("add jail = " + rig.Bystander)
		n.Holds("jail", rig.Bystander)
		rig.Equal(t, n.Members("jail")[rig.Bystander].Timeout, 20*time.Minute)
		rig.Lacks(t, n.DumpRules(), "jail_new", "192.0.2.1", "renamed")
		rig.Contains(t, n.SavedState(), rig.Bystander)
	}
}

func TestAnEntryByHandOutlivesTheConfiguredNetworkAroundIt(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add whitelist = 192.0.2.1")
	n.RunLine("add whitelist = 192.0.2.3 --for 1h")
	p, daemon := n.Guarded("[autoban]\nwhitelist = 192.0.2.0/24")
	n.RunLine("add whitelist = 192.0.2.5 192.0.2.9")
	n.RunLine("add whitelist = 192.0.2.7 192.0.2.11 --for 1h")
	n.RunLine("del whitelist = 192.0.2.9 192.0.2.11")
	n.FlushRules()
	rig.Equal(t, n.RunLine("list whitelist"), "192.0.2.0/24\n")
	n.Reload(daemon, p.Section())
	n.Holds("whitelist", "192.0.2.1", "192.0.2.3", "192.0.2.5", "192.0.2.7")
	n.AssertLeft("whitelist", "192.0.2.3", 50*time.Minute, time.Hour)
	n.AssertLeft("whitelist", "192.0.2.7", 50*time.Minute, time.Hour)
}

func TestAnotherIPv6PrefixKeepsRunningSentencesAsTheyWere(t *testing.T) {
	t.Parallel()
	const offender, neighbour = "2001:db8:bad:1::9", "2001:db8:bad:2::9"
	for _, reboot := range []bool{false, true} {
		n := rig.NewNode(t)
		clients := n.Clients(offender, neighbour)
		p, daemon := n.Guarded()
		p.Fail(offender, 10)
		n.Await("jail", "2001:db8:bad:1::")
		daemon.Signal(syscall.SIGTERM)
		daemon.Wait()
		if reboot {
			n.FlushRules()
		}
		n.Guarded("[autoban]\nipv6prefix = 48")
		rig.Dropped(clients, offender)
		rig.Reaches(clients, neighbour)
		n.AssertLeft("blacklist", "2001:db8:bad:1::/64", 10*time.Minute, 20*time.Minute)
	}
}

func TestARenamedTableKeepsItsBans(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add " + rig.Attacker)
	n.FlushRules()
	n.Env = []string{"AUTOBAN_NFTABLES_TABLE=renamed"}
	rig.Equal(t, n.RunLine("list blacklist"), rig.Attacker+"\n")
}

func TestTheTableOfAnEarlierConfigurationIsToldOf(t *testing.T) {
	t.Parallel()
	const cure = "nft 'delete table ip autoban; delete table ip6 autoban'"
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	n.RunLine("add jail = " + rig.Attacker)
	n.Env = []string{"AUTOBAN_NFTABLES_TABLE=renamed"}
	rig.Contains(t, n.RunLine("why "+rig.Attacker), "is dropped by jail and table.autoban", "To free it: "+cure+" && autoban unban "+rig.Attacker)
	n.Refuses(1, []string{"unban", rig.Attacker}, "still dropped by table.autoban", cure)
	rig.Dropped(clients, rig.Attacker)
	rig.Contains(t, n.RunLine("why "+rig.Attacker), "is dropped by table.autoban", "To free it: "+cure)
	rig.Contains(t, n.RunLine("why "+rig.Bystander), "is not dropped")
	rig.Contains(t, n.RunLine("check"), "warning: table autoban", cure)
	rig.Contains(t, n.Run(n.Command("status")).Stdout, "Table autoban is left", cure)
	rig.Contains(t, n.Run(n.Command("purge", "--force")).Stderr, "warning: table autoban", cure)

	n.Must("sh", "-c", cure)
	rig.Reaches(clients, rig.Attacker)
	rig.Lacks(t, n.RunLine("why "+rig.Attacker)+n.RunLine("check"), "table.autoban", "warning")
}
