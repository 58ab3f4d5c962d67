package history_test

import (
	"fmt"
	"os"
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

func history(n *rig.Node, args ...string) []pastRecord {
	n.T.Helper()
	return rig.Decode[struct{ Records []pastRecord }](n.T, n.Autoban(append([]string{"history", "--json"}, args...)...)).Records
}

func awaitHistory(n *rig.Node, count int, args ...string) (records []pastRecord) {
	n.T.Helper()
	rig.Eventually(n.T, "the history has the records", func() bool { records = history(n, args...); return len(records) >= count })
	rig.Equal(n.T, len(records), count)
	return records
}

func TestHistoryKeepsTheEventsThatCounted(t *testing.T) {
	t.Parallel()
	const digest, hostile = "cde9bb966327bb1cc5730e4ef895789f", "<b>\x1b[2J"
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[autoban]\nmaxcount = 12\njailtime = 1h")
	guess := func(i int) string {
		return rig.SecurityEvent("InvalidPassword", "AMI", fmt.Sprint("u", i), rig.Attacker, "ReceivedHash: "+digest+"\r\n")
	}
	p.Send(guess(1) + guess(2) + guess(3) + rig.Failure(rig.Bystander, "101"))
	p.Settle()
	var burst string
	for i := 4; i <= 20; i++ {
		burst += guess(i)
	}
	p.Send(burst)
	r := awaitHistory(n, 1, rig.Attacker)[0]
	rig.Equal(t, fmt.Sprint(r.Action, " ", r.Policy, " ", r.Sentence, r.Failures, r.Accounts), "jailed default 3600 12 [u3 u4 u5 u6 u7 u8 u9 u10 u11 u12]")
	rig.Equal(t, len(r.Evidence), 10)
	rig.Contains(t, r.Evidence[9].Text, "Event: InvalidPassword", "/"+rig.Attacker+"/", "AccountID: u12")
	rig.Equal(t, len(history(n, rig.Bystander)), 0)

	for _, count := range []int{3, 5} {
		n.RunLine("unban " + rig.Attacker)
		p.Send(strings.Repeat(rig.Failure(rig.Attacker, hostile), 12))
		rig.Equal(t, fmt.Sprint(awaitHistory(n, count, rig.Attacker)[count-1].Accounts), "["+hostile+"]")
	}
	rig.Equal(t, len(history(n, "--account", "u5")), 1)
	rig.Equal(t, daemon.Stop(), 0)

	rig.Contains(t, n.RunLine("why "+rig.Attacker), "On record: 3 bans", `"u3" (1 ban)`)
	for _, command := range []string{"why " + rig.Attacker, "history " + rig.Attacker, "stats", "stats --html -"} {
		out := n.RunLine(command)
		rig.Contains(t, out, `\x1b[2J`)
		rig.Lacks(t, out, "\x1b", digest)
	}
	rig.Lacks(t, n.RunLine("stats --html -"), "<b>", "<script", "src=", "href=")
	dir := n.StateFile() + ".history"
	rig.Equal(t, n.Must("find", dir, "-perm", "/077"), "")
	n.RunLine("purge --force")
	if _, err := os.Stat(dir); err == nil {
		t.Error("purge has left the history")
	}
}

func TestHistoryKeepsLogLinesWithoutDigests(t *testing.T) {
	t.Parallel()
	const digest = "43c71dbc121fd712f7b3dfe288b9781b"
	n := rig.NewNode(t)
	n.WriteFile("messages", "")
	n.Configure("[autoban]\nmaxcount = 2\ndryrun = yes\n[log.pbx]\nfile = messages\nmatch = Host <ADDR> failed")
	n.Daemon()
	n.AwaitStatus(0, "log.pbx  up")
	line := "Host " + rig.Attacker + " failed MD5 authentication for 'alice' (" + digest + " != " + digest + ")"
	n.WriteFile("messages", line+"\nHost "+rig.Attacker+" failed "+strings.Repeat("x", 900)+"\n")
	r := awaitHistory(n, 1)[0]
	rig.Equal(t, r.Evidence[0].Text, strings.ReplaceAll(line, digest, "[removed]"))
	rig.Equal(t, len(r.Evidence[1].Text), 512)
	rig.Equal(t, r.DryRun, true)
	rig.Contains(t, n.RunLine("history"), "would be jailed", "nothing is dropped")
	rig.Lacks(t, n.Must("sh", "-c", "cat "+n.StateFile()+".history/*"), digest)
}

func TestHistorySaysWhoChangedWhat(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure("[asmanager]\nenabled = no\n[autoban]\nwhitelist = 192.0.2.77")
	n.Daemon()
	n.Env = []string{"SUDO_USER=alice", "SSH_CONNECTION=192.0.2.7 4000 192.0.2.1 22"}
	n.Autoban("ban", "203.0.113.0/24", "--for", "2h", "--note", "ticket 4711")
	n.RunLine("unban 203.0.113.9")
	n.RunLine("unban 203.0.113.9")
	n.RunLine("ban 203.0.114.0/24")
	n.RunLine("add jail --file " + n.WriteFile("list", rig.AddressList(3000)))
	n.Must("nft", "add element ip autoban blacklist { 192.0.2.128/25 }")
	var got string
	for _, r := range awaitHistory(n, 5) {
		got += fmt.Sprintln(r.Action, r.Sets, len(r.Addrs)+r.More, r.Sentence, r.User, r.From, r.Program, r.Note)
	}
	rig.Equal(t, got, "added [blacklist] 1 7200 alice 192.0.2.7  ticket 4711\ndeleted [blacklist] 1 0 alice 192.0.2.7  \n"+
		"added [blacklist] 1 0 alice 192.0.2.7  \nadded [jail] 3000 1200 alice 192.0.2.7  \nadded [blacklist] 1 0   nft \n")
	rig.Equal(t, len(history(n, "203.0.113.9")), 2)
	rig.Equal(t, len(history(n, "203.0.113.10")), 1)
	rig.Contains(t, n.Try("history", "-n", "2").Stderr, "latest 2 of 5")
	n.Refuses(2, []string{"history", "--since", "soon"}, "not a time")
	n.Refuses(2, []string{"history", "nobody"}, "nobody")
}

func TestHistoryNamesTheNodeOfAnOrder(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, b := h.Join("a"), h.Join("b", rig.Enforcing)
	a.Env = append(a.Env, "SUDO_USER=alice")
	a.Fail(rig.Roamer1, 10)
	b.Await("jail", rig.Roamer1)
	awaitHistory(b.Node, 1)
	a.RunLine("ban --fleet --note spam " + rig.Roamer2)
	awaitHistory(b.Node, 2)
	a.RunLine("unban --fleet " + rig.Roamer2)
	var got string
	for _, r := range append(awaitHistory(b.Node, 3), history(a.Node, rig.Roamer2)...) {
		got += fmt.Sprintf("%s %s %s/%s/%s\n", r.Action, r.Addrs[0], r.Node, r.User, r.Note)
	}
	rig.Equal(t, got, "adopted "+rig.Roamer1+" a//\nadded "+rig.Roamer2+" a//spam\ndeleted "+rig.Roamer2+" a//\n"+
		"ordered_add "+rig.Roamer2+" a/alice/spam\nordered_del "+rig.Roamer2+" a/alice/\n")
}

func TestHistoryCanBeSwitchedOff(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[history]\nenabled = no")
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	n.RunLine("ban 203.0.113.0/24")
	rig.Equal(t, daemon.Stop(), 0)
	if _, err := os.Stat(n.StateFile() + ".history"); err == nil {
		t.Error("there is a history")
	}
	rig.Contains(t, n.Try("history").Stderr, "enabled = no")
	n.Configure("[history]\nmaxsize = lots")
	n.Refuses(1, []string{"check"}, "not a size")
}

func TestHistoryOnAFullDiskLosesNoBan(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	dir := n.StateFile() + ".history"
	rig.Check(t, os.MkdirAll(dir, 0o700))
	n.Must("mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", dir)
	t.Cleanup(func() { n.Must("umount", "-l", dir) })
	p, _ := n.Guarded()
	n.RunLine("ban 203.0.113.0/24")
	if os.WriteFile(dir+"/filler", make([]byte, 64<<10), 0o600) == nil {
		t.Fatal("the disk is not full")
	}
	rig.Contains(t, n.Try("add", "jail", "--file", n.WriteFile("list", rig.AddressList(900))).Stderr, "the history lacks it")
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	n.AwaitStatus(1, "no space left")
	rig.Check(t, os.Remove(dir+"/filler"))
	p.Fail(rig.Bystander, 10)
	awaitHistory(n, 1, rig.Bystander)
	rig.Equal(t, fmt.Sprint(history(n)[0].Addrs), "[203.0.113.0/24]")
	n.AwaitStatus(0, "All is well")
}

func TestHistoryOfVersion1Opens(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Env = []string{"TZ=UTC"}
	n.Configure("[history]\nmaxage = 36500d")
	rig.Check(t, os.CopyFS(n.StateFile()+".history", os.DirFS("tests/testdata/release2/autoban.nft.history")))
	want, err := os.ReadFile("tests/testdata/release2/history.txt")
	rig.Check(t, err)
	rig.Equal(t, n.RunLine("history 203.0.113.0/24"), string(want))
	type rank struct {
		Name string
		Bans int
	}
	stats := rig.Decode[struct {
		Bans                         int
		Networks, Accounts, Policies []rank
	}](t, n.RunLine("stats --json"))
	rig.Equal(t, fmt.Sprint(stats), "{3 [{203.0.113.0/24 3}] [{root 1} {andré 1}] [{blacklist 2} {default 1}]}")
}

func TestABanWithinANetworkIsToldAsItIs(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("ban 198.51.100.0/24 --for 2d --note net")
	n.RunLine("unban 198.51.100.7")
	n.RunLine("ban 198.51.100.22")
	rig.Equal(t, len(history(n)), 3)
	rig.Lacks(t, n.RunLine("history"), "others")

	shorter := n.RunLine("ban 198.51.100.22 --for 1h --note x")
	rig.Contains(t, shorter, "Nothing changed", "for ever")
	rig.Lacks(t, shorter, "Put")
	rig.Contains(t, n.RunLine("ban 192.0.2.1 198.51.100.22 --for 1h"), "Put", "198.51.100.22 stays on it for ever")
	n.RunLine("ban 192.0.2.1 --for 1h")
	rig.Equal(t, len(history(n)), 5)
}

func TestCheckDoubtsAShortHistory(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Configure(rig.NoSource, "[history]\nmaxage = 30")
	rig.Contains(t, n.RunLine("check"), "warning: maxage keeps records for only 30s")
}
