package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"autoban/tests/rig"
)

type pastRecord struct {
	Action, Policy, User, From, Program, Node, Note string
	Addrs, Sets, Accounts                           []string
	More, Failures                                  int
	Sentence                                        float64
	Evidence                                        []struct{ Text string }
	DryRun                                          bool `json:"dry_run"`
}

func (n *node) history(args ...string) []pastRecord {
	n.t.Helper()
	return decode[struct{ Records []pastRecord }](n.t, n.autoban(append([]string{"history", "--json"}, args...)...)).Records
}

func (n *node) awaitHistory(count int, args ...string) (records []pastRecord) {
	n.t.Helper()
	rig.Eventually(n.t, "the history has the records", func() bool { records = n.history(args...); return len(records) >= count })
	equal(n.t, len(records), count)
	return records
}

func TestHistoryKeepsTheEventsThatCounted(t *testing.T) {
	t.Parallel()
	const digest, hostile = "cde9bb966327bb1cc5730e4ef895789f", "<b>\x1b[2J"
	n := newNode(t)
	p, daemon := n.guarded("[autoban]\nmaxcount = 12\njailtime = 1h")
	guess := func(i int) string {
		return securityEvent("InvalidPassword", "AMI", fmt.Sprint("u", i), attacker, "ReceivedHash: "+digest+"\r\n")
	}
	p.send(guess(1) + guess(2) + guess(3) + failure(bystander, "101"))
	p.settle()
	var burst string
	for i := 4; i <= 20; i++ {
		burst += guess(i)
	}
	p.send(burst)
	r := n.awaitHistory(1, attacker)[0]
	equal(t, fmt.Sprint(r.Action, " ", r.Policy, " ", r.Sentence, r.Failures, r.Accounts), "jailed default 3600 12 [u3 u4 u5 u6 u7 u8 u9 u10 u11 u12]")
	equal(t, len(r.Evidence), 10)
	contains(t, r.Evidence[9].Text, "Event: InvalidPassword", "/"+attacker+"/", "AccountID: u12")
	equal(t, len(n.history(bystander)), 0)

	for _, count := range []int{3, 5} {
		n.do("unban " + attacker)
		p.send(strings.Repeat(failure(attacker, hostile), 12))
		equal(t, fmt.Sprint(n.awaitHistory(count, attacker)[count-1].Accounts), "["+hostile+"]")
	}
	equal(t, len(n.history("--account", "u5")), 1)
	equal(t, daemon.Stop(), 0)

	contains(t, n.do("why "+attacker), "On record: 3 bans", `"u3" (1 ban)`)
	for _, command := range []string{"why " + attacker, "history " + attacker, "stats", "stats --html -"} {
		out := n.do(command)
		contains(t, out, `\x1b[2J`)
		lacks(t, out, "\x1b", digest)
	}
	lacks(t, n.do("stats --html -"), "<b>", "<script", "src=", "href=")
	dir := n.stateFile() + ".history"
	equal(t, n.Must("find", dir, "-perm", "/077"), "")
	n.do("purge --force")
	if _, err := os.Stat(dir); err == nil {
		t.Error("purge has left the history")
	}
}

func TestHistoryKeepsLogLinesWithoutDigests(t *testing.T) {
	t.Parallel()
	const digest = "43c71dbc121fd712f7b3dfe288b9781b"
	n := newNode(t)
	n.write("messages", "")
	n.configure("[autoban]\nmaxcount = 2\ndryrun = yes\n[log.pbx]\nfile = messages\nmatch = Host <ADDR> failed")
	n.daemon()
	n.awaitStatus(0, "log.pbx  up")
	line := "Host " + attacker + " failed MD5 authentication for 'alice' (" + digest + " != " + digest + ")"
	n.write("messages", line+"\nHost "+attacker+" failed "+strings.Repeat("x", 900)+"\n")
	r := n.awaitHistory(1)[0]
	equal(t, r.Evidence[0].Text, strings.ReplaceAll(line, digest, "[removed]"))
	equal(t, len(r.Evidence[1].Text), 512)
	equal(t, r.DryRun, true)
	contains(t, n.do("history"), "would be jailed", "nothing is dropped")
	lacks(t, n.Must("sh", "-c", "cat "+n.stateFile()+".history/*"), digest)
}

func TestHistorySaysWhoChangedWhat(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure("[asmanager]\nenabled = no\n[autoban]\nwhitelist = 192.0.2.77")
	n.daemon()
	n.env = []string{"SUDO_USER=alice", "SSH_CONNECTION=192.0.2.7 4000 192.0.2.1 22"}
	n.autoban("ban", "203.0.113.0/24", "--for", "2h", "--note", "ticket 4711")
	n.do("unban 203.0.113.9")
	n.do("unban 203.0.113.9")
	n.do("ban 203.0.114.0/24")
	n.do("add jail --file " + n.write("list", addressList(3000)))
	n.Must("nft", "add element ip autoban blacklist { 192.0.2.128/25 }")
	var got string
	for _, r := range n.awaitHistory(5) {
		got += fmt.Sprintln(r.Action, r.Sets, len(r.Addrs)+r.More, r.Sentence, r.User, r.From, r.Program, r.Note)
	}
	equal(t, got, "added [blacklist] 1 7200 alice 192.0.2.7  ticket 4711\ndeleted [blacklist] 1 0 alice 192.0.2.7  \n"+
		"added [blacklist] 1 0 alice 192.0.2.7  \nadded [jail] 3000 1200 alice 192.0.2.7  \nadded [blacklist] 1 0   nft \n")
	equal(t, len(n.history("203.0.113.9")), 2)
	equal(t, len(n.history("203.0.113.10")), 1)
	contains(t, n.try("history", "-n", "2").Stderr, "latest 2 of 5")
	n.refuses(2, []string{"history", "--since", "soon"}, "not a time")
	n.refuses(2, []string{"history", "nobody"}, "nobody")
}

func TestHistoryNamesTheNodeOfAnOrder(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a, b := h.join("a"), h.join("b", enforcing)
	a.env = append(a.env, "SUDO_USER=alice")
	a.fail(roamer1, 10)
	b.await("jail", roamer1)
	b.awaitHistory(1)
	a.do("ban --fleet --note spam " + roamer2)
	b.awaitHistory(2)
	a.do("unban --fleet " + roamer2)
	var got string
	for _, r := range append(b.awaitHistory(3), a.history(roamer2)...) {
		got += fmt.Sprintf("%s %s %s/%s/%s\n", r.Action, r.Addrs[0], r.Node, r.User, r.Note)
	}
	equal(t, got, "adopted "+roamer1+" a//\nadded "+roamer2+" a//spam\ndeleted "+roamer2+" a//\n"+
		"ordered_add "+roamer2+" a/alice/spam\nordered_del "+roamer2+" a/alice/\n")
}

func TestHistoryCanBeSwitchedOff(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded("[history]\nenabled = no")
	p.fail(attacker, 10)
	n.await("jail", attacker)
	n.do("ban 203.0.113.0/24")
	equal(t, daemon.Stop(), 0)
	if _, err := os.Stat(n.stateFile() + ".history"); err == nil {
		t.Error("there is a history")
	}
	contains(t, n.try("history").Stderr, "enabled = no")
	n.configure("[history]\nmaxsize = lots")
	n.refuses(1, []string{"check"}, "not a size")
}

func TestHistoryOnAFullDiskLosesNoBan(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	dir := n.stateFile() + ".history"
	rig.Check(t, os.MkdirAll(dir, 0o700))
	n.Must("mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", dir)
	t.Cleanup(func() { n.Must("umount", "-l", dir) })
	p, _ := n.guarded()
	n.do("ban 203.0.113.0/24")
	if os.WriteFile(dir+"/filler", make([]byte, 64<<10), 0o600) == nil {
		t.Fatal("the disk is not full")
	}
	contains(t, n.try("add", "jail", "--file", n.write("list", addressList(900))).Stderr, "the history lacks it")
	p.fail(attacker, 10)
	n.await("jail", attacker)
	n.awaitStatus(1, "no space left")
	rig.Check(t, os.Remove(dir+"/filler"))
	p.fail(bystander, 10)
	n.awaitHistory(1, bystander)
	equal(t, fmt.Sprint(n.history()[0].Addrs), "[203.0.113.0/24]")
	n.awaitStatus(0, "All is well")
}

func TestHistoryOfVersion1Opens(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.env = []string{"TZ=UTC"}
	n.configure("[history]\nmaxage = 36500d")
	rig.Check(t, os.CopyFS(n.stateFile()+".history", os.DirFS("testdata/release2/autoban.nft.history")))
	want, err := os.ReadFile(filepath.Join("testdata", "release2", "history.txt"))
	rig.Check(t, err)
	equal(t, n.do("history 203.0.113.0/24"), string(want))
	type rank struct {
		Name string
		Bans int
	}
	stats := decode[struct {
		Bans                         int
		Networks, Accounts, Policies []rank
	}](t, n.do("stats --json"))
	equal(t, fmt.Sprint(stats), "{3 [{203.0.113.0/24 3}] [{root 1} {andré 1}] [{blacklist 2} {default 1}]}")
}

func TestABanWithinANetworkIsToldAsItIs(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.do("ban 198.51.100.0/24 --for 2d --note net")
	n.do("unban 198.51.100.7")
	n.do("ban 198.51.100.22")
	equal(t, len(n.history()), 3)
	lacks(t, n.do("history"), "others")

	shorter := n.do("ban 198.51.100.22 --for 1h --note x")
	contains(t, shorter, "Nothing changed", "for ever")
	lacks(t, shorter, "Put")
	contains(t, n.do("ban 192.0.2.1 198.51.100.22 --for 1h"), "Put", "198.51.100.22 stays on it for ever")
	n.do("ban 192.0.2.1 --for 1h")
	equal(t, len(n.history()), 5)
}

func TestCheckDoubtsAShortHistory(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.configure(noSource, "[history]\nmaxage = 30")
	contains(t, n.do("check"), "warning: maxage keeps records for only 30s")
}
