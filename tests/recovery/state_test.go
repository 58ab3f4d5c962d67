package recovery_test

import (
	"os"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestARebootTakesTheDowntimeOff(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	p, daemon := n.Guarded()
	p.Fail(rig.Attacker, 10)
	n.AwaitSaved(rig.Attacker + " timeout 20m")
	n.RunLine("add 192.0.2.1 --for 5m")
	rig.Contains(t, n.SavedState(), "192.0.2.1")
	p.Fail(rig.Bystander, 4)
	p.Settle()
	rig.Equal(t, daemon.Stop(), 0)
	rig.Dropped(clients, rig.Attacker)

	n.FlushRules()
	n.Redate(10 * time.Minute)
	rig.Equal(t, n.RunLine("list jail blacklist"), "jail: "+rig.Attacker+"\nblacklist: \n")
	if m := n.Members("jail")[rig.Attacker]; m.Timeout != 20*time.Minute || m.Expires > 10*time.Minute || m.Expires < 8*time.Minute {
		t.Errorf("got %+v", m)
	}
	rig.Equal(t, n.Members("watch")[rig.Bystander].Comment, "4 ami InvalidPassword")
	rig.Dropped(clients, rig.Attacker)
}

func TestAClockThatSteppedBackLengthensNoSentence(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add jail = " + rig.Attacker)
	n.FlushRules()
	n.Redate(-24 * time.Hour)
	n.RunLine("restore")
	if m := n.Members("jail")[rig.Attacker]; m.Expires > 20*time.Minute || m.Expires < 18*time.Minute {
		t.Errorf("got %+v", m)
	}
}

func TestLiveStateWinsUnlessAFileIsNamed(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add jail = " + rig.Attacker)
	n.RunLine("save " + n.Path("backup.nft"))
	n.Must("nft", "flush set ip autoban jail")
	n.RunLine("restore")
	n.Daemon()
	n.Holds("jail")
	n.RunLine("restore " + n.Path("backup.nft"))
	n.Holds("jail", rig.Attacker)
	n.Refuses(1, []string{"restore", n.WriteFile("junk", "not nft\n")}, "holds no nftables table")
}

func TestTheDaemonRepairsWhatOthersBreak(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker, rig.Bystander)
	p, daemon := n.Guarded()
	n.RunLine("add jail = " + rig.Bystander)
	n.WriteFile("old.nft", n.SavedState())
	n.RunLine("del " + rig.Bystander)
	p.Fail(rig.Attacker, 10)
	daemon.AwaitLog("msg=jailed") // The first flush comes before the save.
	for _, damage := range []string{
		"flush ruleset", "delete table ip autoban", "flush chain ip autoban incoming", "delete set ip autoban parole",
		"add table ip autoban { flags dormant; }", `flush ruleset; include "` + n.Path("old.nft") + `";`,
	} {
		n.MustInput(damage, "nft", "-f", "-")
		rig.Eventually(t, "it is repaired after "+damage, func() bool {
			ruleset := n.Must("nft", "list", "ruleset")
			const jailRules = 4 // for IPv4 and IPv6, and in the chains translated and sixtofour
			return strings.Count(ruleset, "@jail ") == jailRules && strings.Count(ruleset, rig.Attacker) == 2 && !strings.Contains(ruleset, "dormant")
		})
		n.AwaitRepair() // The next damage must not fall into this repair.
		rig.Dropped(clients, rig.Attacker)
		rig.Reaches(clients, rig.Bystander)
	}
	daemon.AwaitLog("someone deleted")
	daemon.AwaitLog("someone changed")
}

// legacyState is in the form that AutoBan saves: all of nft list ruleset, with no time left.
const legacyState = `table inet mine {
	set blacklist {
		type ipv4_addr
		elements = { 192.0.2.99 }
	}
}
table ip autoban {
	set watch {
		type ipv4_addr
		flags timeout
		elements = { 192.0.2.9 timeout 20m9s, 192.0.2.10 timeout 20m }
	}

	set jail {
		type ipv4_addr
		flags timeout
		elements = { 198.51.100.66 timeout 2h }
	}

	set parole {
		type ipv4_addr
		flags timeout
		elements = { 198.51.100.66 timeout 2h20m }
	}

	set blacklist {
		type ipv4_addr
		elements = { 203.0.113.1, 203.0.113.3,
			     203.0.113.5 }
	}

	set whitelist {
		type ipv4_addr
		elements = { 192.0.2.1 }
	}

	chain incoming {
		type filter hook input priority security; policy accept;
		ip saddr @whitelist accept
		ip saddr @blacklist drop
		ip saddr @jail drop
	}
}`

func TestAutoBansFileAndLiveTableAreTakenOver(t *testing.T) {
	t.Parallel()
	for _, from := range []string{"file", "kernel"} {
		n := rig.NewNode(t)
		clients := n.Clients(rig.Attacker)
		if from == "file" {
			n.WriteFile("state/autoban.nft", legacyState)
		} else {
			n.MustInput(legacyState, "nft", "-f", "-")
		}
		p, daemon := n.Guarded()
		rig.Equal(t, n.RunLine("list"), "watch: 192.0.2.9 192.0.2.10\njail: "+rig.Attacker+"\nparole: "+rig.Attacker+
			"\nblacklist: 203.0.113.1 203.0.113.3 203.0.113.5\nwhitelist: 192.0.2.1\n")
		rig.Dropped(clients, rig.Attacker)
		p.Fail("192.0.2.9", 1)
		n.Await("jail", "192.0.2.9")
		rig.Equal(t, daemon.Stop(), 0)
		if kept, _ := os.ReadFile(n.StateFile() + ".orig"); from == "file" {
			rig.Equal(t, string(kept), legacyState)
		} else {
			rig.Equal(t, len(n.Set("inet", "mine", "blacklist")), 1)
		}
	}
}

func TestADamagedFileIsKeptAsideAndReadAsFarAsItGoes(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add 192.0.2.1 192.0.2.3 192.0.2.5 2001:db8::1")
	damaged := strings.Replace(n.SavedState(), "192.0.2.3", "\x00\x00\xff{", 1)
	n.WriteFile("state/autoban.nft", damaged)
	n.FlushRules()
	n.Daemon().AwaitLog("the state file is damaged")
	rig.Contains(t, n.RunLine("list blacklist"), "192.0.2.1 ", "192.0.2.5 ", "2001:db8::1")
	kept, err := os.ReadFile(n.StateFile() + ".damaged")
	rig.Check(t, err)
	rig.Equal(t, string(kept), damaged)
}

func TestANewerFileIsNeverOverwritten(t *testing.T) {
	t.Parallel()
	const newer = "# autoban state, format 2, saved 2030-01-01T00:00:00.000Z\nsomething new\n"
	n := rig.NewNode(t)
	n.WriteFile("state/autoban.nft", newer)
	p, daemon := n.Guarded()
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	n.Refuses(1, []string{"add", "192.0.2.1"}, "newer autoban")
	daemon.Stop()
	rig.Equal(t, n.SavedState(), newer)
}

func TestBansGoOnWithAFullOrReadOnlyDisk(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"no space left", "read-only"} {
		n := rig.NewNode(t)
		dir := n.Path("state")
		n.Must("mkdir", dir)
		n.Must("mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", dir)
		t.Cleanup(func() { n.Must("umount", "--lazy", dir) })
		n.RunLine("add 192.0.2.1")
		before := n.SavedState()
		if fault == "read-only" {
			n.Must("mount", "-o", "remount,ro", dir)
		} else if os.WriteFile(dir+"/filler", make([]byte, 1<<20), 0o600) == nil {
			t.Fatal("the disk has room")
		}
		p, daemon := n.Guarded()
		daemon.AwaitLog(fault)
		p.Fail(rig.Attacker, 10)
		n.Await("jail", rig.Attacker)
		n.Refuses(1, []string{"add", "192.0.2.3"}, "the change is in force", fault)
		n.FlushRules()
		n.Await("jail", rig.Attacker)
		daemon.Stop()
		rig.Equal(t, strings.Count(daemon.Stderr.String(), "cannot save the state"), 1)
		rig.Equal(t, n.SavedState(), before)
	}
}
