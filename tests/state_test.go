package tests

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func (n *node) saved() string {
	content, _ := os.ReadFile(n.stateFile()) // A missing file holds nothing.
	return string(content)
}

func (n *node) awaitSaved(text string) {
	n.t.Helper()
	rig.Eventually(n.t, "the state file has "+text, func() bool { return strings.Contains(n.saved(), text) })
}

// redate makes the state file look as if it had been saved some time ago.
func (n *node) redate(ago time.Duration) {
	stamp := "saved " + time.Now().Add(-ago).UTC().Format(time.RFC3339)
	n.write("state/autoban.nft", regexp.MustCompile(`saved \S+`).ReplaceAllString(n.saved(), stamp))
}

func (n *node) flush() { n.Must("nft", "flush", "ruleset") }

func TestARebootTakesTheDowntimeOff(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker)
	p, daemon := n.guarded()
	p.fail(attacker, 10)
	n.awaitSaved(attacker + " timeout 20m")
	n.do("add 192.0.2.1 --for 5m")
	contains(t, n.saved(), "192.0.2.1")
	p.fail(bystander, 4)
	p.settle()
	equal(t, daemon.Stop(), 0)
	dropped(clients, attacker)

	n.flush()
	n.redate(10 * time.Minute)
	equal(t, n.do("list jail blacklist"), "jail: "+attacker+"\nblacklist: \n")
	if m := n.set("jail")[attacker]; m.Timeout != 20*time.Minute || m.Expires > 10*time.Minute || m.Expires < 8*time.Minute {
		t.Errorf("got %+v", m)
	}
	equal(t, n.set("watch")[bystander].Comment, "4 ami InvalidPassword")
	dropped(clients, attacker)
}

func TestAClockThatSteppedBackLengthensNoSentence(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("add jail = " + attacker)
	n.flush()
	n.redate(-24 * time.Hour)
	n.do("restore")
	if m := n.set("jail")[attacker]; m.Expires > 20*time.Minute || m.Expires < 18*time.Minute {
		t.Errorf("got %+v", m)
	}
}

func TestLiveStateWinsUnlessAFileIsNamed(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("add jail = " + attacker)
	n.do("save " + n.path("backup.nft"))
	n.Must("nft", "flush set ip autoban jail")
	n.do("restore")
	n.daemon()
	n.holds("jail")
	n.do("restore " + n.path("backup.nft"))
	n.holds("jail", attacker)
	n.refuses(1, []string{"restore", n.write("junk", "not nft\n")}, "holds no nftables table")
}

func TestTheDaemonRepairsWhatOthersBreak(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker, bystander)
	p, daemon := n.guarded()
	n.do("add jail = " + bystander)
	n.write("old.nft", n.saved())
	n.do("del " + bystander)
	p.fail(attacker, 10)
	daemon.AwaitLog("msg=jailed") // The first flush comes before the save.
	for _, damage := range []string{
		"flush ruleset", "delete table ip autoban", "flush chain ip autoban incoming", "delete set ip autoban parole",
		"add table ip autoban { flags dormant; }", `flush ruleset; include "` + n.path("old.nft") + `";`,
	} {
		n.MustInput(damage, "nft", "-f", "-")
		rig.Eventually(t, "it is repaired after "+damage, func() bool {
			ruleset := n.Must("nft", "list", "ruleset")
			return strings.Count(ruleset, "@jail ") == 2 && strings.Count(ruleset, attacker) == 2 && !strings.Contains(ruleset, "dormant")
		})
		n.repaired() // The next damage must not fall into this repair.
		dropped(clients, attacker)
		reaches(clients, bystander)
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
		n := newNode(t)
		clients := n.clients(attacker)
		if from == "file" {
			n.write("state/autoban.nft", legacyState)
		} else {
			n.MustInput(legacyState, "nft", "-f", "-")
		}
		p, daemon := n.guarded()
		equal(t, n.do("list"), "watch: 192.0.2.9 192.0.2.10\njail: "+attacker+"\nparole: "+attacker+
			"\nblacklist: 203.0.113.1 203.0.113.3 203.0.113.5\nwhitelist: 192.0.2.1\n")
		dropped(clients, attacker)
		p.fail("192.0.2.9", 1)
		n.await("jail", "192.0.2.9")
		equal(t, daemon.Stop(), 0)
		if kept, _ := os.ReadFile(n.stateFile() + ".orig"); from == "file" {
			equal(t, string(kept), legacyState)
		} else {
			equal(t, len(n.Set("inet", "mine", "blacklist")), 1)
		}
	}
}

func TestADamagedFileIsKeptAsideAndReadAsFarAsItGoes(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("add 192.0.2.1 192.0.2.3 192.0.2.5 2001:db8::1")
	damaged := strings.Replace(n.saved(), "192.0.2.3", "\x00\x00\xff{", 1)
	n.write("state/autoban.nft", damaged)
	n.flush()
	n.daemon().AwaitLog("the state file is damaged")
	contains(t, n.do("list blacklist"), "192.0.2.1 ", "192.0.2.5 ", "2001:db8::1")
	kept, err := os.ReadFile(n.stateFile() + ".damaged")
	rig.Check(t, err)
	equal(t, string(kept), damaged)
}

func TestANewerFileIsNeverOverwritten(t *testing.T) {
	t.Parallel()
	const newer = "# autoban state, format 2, saved 2030-01-01T00:00:00.000Z\nsomething new\n"
	n := newNode(t)
	n.write("state/autoban.nft", newer)
	p, daemon := n.guarded()
	p.fail(attacker, 10)
	n.await("jail", attacker)
	n.refuses(1, []string{"add", "192.0.2.1"}, "newer autoban")
	daemon.Stop()
	equal(t, n.saved(), newer)
}

func TestBansGoOnWithAFullOrReadOnlyDisk(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"no space left", "read-only"} {
		n := newNode(t)
		dir := n.path("state")
		n.Must("mkdir", dir)
		n.Must("mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", dir)
		t.Cleanup(func() { n.Must("umount", "--lazy", dir) })
		n.do("add 192.0.2.1")
		before := n.saved()
		if fault == "read-only" {
			n.Must("mount", "-o", "remount,ro", dir)
		} else if os.WriteFile(dir+"/filler", make([]byte, 1<<20), 0o600) == nil {
			t.Fatal("the disk has room")
		}
		p, daemon := n.guarded()
		daemon.AwaitLog(fault)
		p.fail(attacker, 10)
		n.await("jail", attacker)
		n.refuses(1, []string{"add", "192.0.2.3"}, "the change is in force", fault)
		n.flush()
		n.await("jail", attacker)
		daemon.Stop()
		equal(t, strings.Count(daemon.Stderr.String(), "cannot save the state"), 1)
		equal(t, n.saved(), before)
	}
}
