package notices_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"autoban/tests/rig"
)

const (
	guardingCalls = "[calls]\ncountry = GB"
	fraudulent    = "internal/input/callevents/testdata/22-fraud-direct.ami"
)

func TestAnAlertOnCallsGoesOutAtOnceAndWhole(t *testing.T) {
	t.Parallel()
	for format := range chatServices {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			chat, mail := newChatServer(n, format), rig.StartMailServer(n, "25")
			p, _ := n.Guarded(mailing, "trusttime = 1d\nalerts = yes\nwebhook_digest = 1h", chat.keys(),
				"[mail]\nserver = 127.0.0.1\ndigest = 1h", guardingCalls)
			p.Fail(rig.Villain4, 1) // Its notice begins the pause between digests.
			mail.Await(1)
			chat.await(n, rig.Villain4)
			p.Send(rig.Success(rig.Other4, "101"))
			n.Await("trust", rig.Other4)
			p.SendCalls(rig.FileText(t, fraudulent))
			for _, text := range []string{chat.await(n, "toll fraud").text, mail.Await(2)[1].Body} {
				rig.Contains(t, text, "3 costly calls at once", "to +882: +882", rig.Other4, "autoban ban --account 101", "or raise maxcalls.")
			}
			// An alert that follows another does not wait either.
			p.SendCalls(strings.NewReplacer("PJSIP/101-", "PJSIP/102-", "niqueid: ", "niqueid: 9", "inkedid: ", "inkedid: 9").Replace(rig.FileText(t, fraudulent)))
			chat.await(n, "--account 102")
			rig.Contains(t, mail.Await(3)[2].Body, "--account 102")
		})
	}
}

func TestAlertsAndHoldsOnCallsAreShownRecordedAndCounted(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[metrics]", guardingCalls)
	p.SendCalls(rig.FileText(t, fraudulent))
	n.AwaitMetrics("autoban_calls_costly_total 6", "autoban_calls_breaches_total 1", "autoban_calls_holds_total 0", "autoban_calls_ended_total 0")
	rig.Eventually(t, "the alert is on record", func() bool { return strings.Contains(n.RunLine("history"), "alert after") })
	rig.Equal(t, strings.Count(n.RunLine("history --account 101"), "(+882) from 101"), 3)
	n.AwaitStatus(0, "alerts at a limit")

	rig.Check(t, p.Listener.Close())
	p.With(func() { _ = p.Calls.Close() })
	n.AwaitStatus(1, "calls fails")
	n.RunLine("ban --account 101 --note stolen")
	n.RunLine("ban --pbx")
	n.AwaitMetrics("autoban_calls_holds_total 2", "autoban_calls_held 2")
	rig.Equal(t, daemon.Stop(), 0)

	n.AwaitStatus(1, `account "101" are held`, "stolen", "autoban unban --account 101", "autoban unban --pbx")
	type status struct {
		Holds []struct{ Account, Release string }
	}
	rig.Equal(t, fmt.Sprint(rig.Decode[status](t, n.Try("status", "--json").Stdout)), "{[{101 autoban unban --account 101} { autoban unban --pbx}]}")
	rig.Contains(t, n.RunLine("why --account 101 --json"), "autoban unban --account 101")
	rig.Contains(t, n.RunLine("why --account 102"), "autoban unban --pbx")
	rig.Lacks(t, n.RunLine("why --account 102"), "101")
	rig.Contains(t, n.Autoban("__complete", "unban", "--account", ""), "101\n")
	n.RunLine("unban --pbx")
	rig.Contains(t, n.RunLine("history"), `account "101"  held by `, `note: "stolen"`, "the whole PBX  held by ", "the whole PBX  released by ")
	rig.Equal(t, rig.Decode[struct{ Total int }](t, n.RunLine("history --json")).Total, 4)
	rig.Equal(t, rig.Decode[struct{ Bans int }](t, n.RunLine("stats --json")).Bans, 0)

	for _, command := range []string{"ban", "why"} {
		r := n.Try(command, rig.Villain4)
		rig.Contains(t, r.Stderr, "a ban ends no call")
		rig.Lacks(t, r.Stdout, "call")
	}
	rig.Lacks(t, n.RunLine("history "+rig.Villain4), "101")
	holds := n.StateFile() + ".holds"
	rig.Contains(t, rig.FileText(t, holds), "101")
	n.RunLine("purge --force")
	_, err := os.Stat(holds)
	rig.Equal(t, os.IsNotExist(err), true)
}
