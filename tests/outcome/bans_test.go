package outcome_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

// awaitServed waits until a sentence of 20 minutes is past the two seconds in which failures may still come.
func awaitServed(n *rig.Node, addr string) {
	rig.Eventually(n.T, "the ban is three seconds old", func() bool { return n.Await("jail", addr).Expires <= 20*time.Minute-4*time.Second })
}

func TestASourceThatKeepsFailingAfterItsBanIsAProblem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, _ := n.Guarded("[metrics]")
	p.Fail(rig.Villain4, 50) // The rest of a burst was under way.
	awaitServed(n, rig.Villain4)
	p.Fail(rig.Villain4, 9)
	p.Send(strings.Repeat(rig.Success(rig.Villain4, "100"), 20))
	p.Settle()
	n.AwaitStatus(0, "All is well")
	rig.Contains(t, n.Autoban("why", rig.Villain4), "is dropped by jail.")

	p.Fail(rig.Villain4, 1)
	n.AwaitStatus(1, "not being stopped", rig.Villain4, "10 more times in ami", "a proxy")
	why := n.Autoban("why", rig.Villain4)
	rig.Contains(t, why, "is not being stopped", "a proxy")
	rig.Lacks(t, why, "is dropped")
	rig.Contains(t, n.Autoban("why", "--json", rig.Villain4), `"not_stopped"`)

	n.Autoban("unban", rig.Villain4)
	n.AwaitStatus(0, "All is well")
}

func TestTheLikelyCauseFollowsThePolicy(t *testing.T) {
	t.Parallel()
	for keys, cause := range map[string]string{
		"ports = tcp/22": "another port", "drop = no": "no enforcer", "ban_command = true": "enforcer drops nothing", "[nftables]\nhook = input": "forwards",
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			p, _ := n.Guarded("[autoban]\n" + keys)
			p.Fail(rig.Villain6, 10)
			awaitServed(n, "2001:db8:bad:1::")
			p.Fail(rig.Sibling6, 10)
			n.AwaitStatus(1, "not being stopped", cause)
		})
	}
}

func TestABlacklistedSourceThatKeepsFailingIsAProblemButNotAWhitelistedOne(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, _ := n.Guarded()
	n.Autoban("ban", "203.0.113.0/24")
	n.Autoban("allow", rig.Other4)
	rig.Eventually(t, "status fails", func() bool {
		p.Fail(rig.Other4, 20)
		p.Fail(rig.Villain4, 5)
		return n.Try("status").Code == 1
	})
	status := n.AwaitStatus(1, rig.Villain4+" is in blacklist")
	rig.Lacks(t, status, "and so have")
}

func TestWhyKnowsOfAnEnforcerThatFails(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Guarded("[autoban]\nban_command = false")
	n.RunLine("add jail = " + rig.Villain4)
	n.AwaitStatus(1, "a ban has failed")
	rig.Contains(t, n.Autoban("why", rig.Villain4), "may not be stopping it", "ban_command false")
}

func TestLinesFromBeforeTheBanThatComeLateAreNoProblem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("auth.log", "")
	n.Guarded(rig.AuthLogSection)
	early := strings.Repeat(rig.SSHDFailure(rig.Villain4), 12)
	n.AppendLog("auth.log", early)
	awaitServed(n, rig.Villain4)
	n.AppendLog("auth.log", early+rig.SSHDFailure(rig.Other4))
	n.AwaitFailures(rig.Other4, 1)
	rig.Contains(t, n.Autoban("status"), "All is well")

	n.AppendLog("auth.log", strings.Repeat(rig.SSHDFailure(rig.Villain4), 10))
	n.AwaitStatus(1, "not being stopped", "10 more times")
}

func TestTheProblemEndsWithTheBanOrAnAllow(t *testing.T) {
	t.Parallel()
	for _, ban := range []string{"add jail = ", "add blacklist = "} {
		for _, allowed := range []bool{true, false} {
			t.Run(fmt.Sprint(ban, allowed), func(t *testing.T) {
				t.Parallel()
				n := rig.NewNode(t)
				p, _ := n.Guarded()
				n.RunLine(ban + rig.Villain4 + " --for " + map[bool]string{true: "1h", false: "10s"}[allowed])
				rig.Eventually(t, "status fails", func() bool {
					p.Fail(rig.Villain4, 10)
					return n.Try("status").Code == 1
				})
				if allowed {
					n.Autoban("allow", rig.Villain4)
				}
				n.AwaitStatus(0, "All is well")
			})
		}
	}
}

func TestAJailedSourceThatNothingDropsIsAProblem(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "")
	p, daemon := n.Guarded("[autoban]\nset4 = inet filter banned4")
	p.Fail(rig.Villain4, 10)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4)
	n.AwaitStatus(0, "All is well")
	p.Fail(rig.Villain6, 10)
	n.AwaitStatus(1, "nothing drops a jailed source", "Add set6")
	n.Autoban("unban", rig.Villain6)
	n.AwaitStatus(0, "All is well")

	n.Reload(daemon, p.Section(), "[autoban]\ndrop = no")
	n.AwaitStatus(1, rig.Villain4, "drop = no and no enforcer")
	n.Must("nft", "add chain ip autoban mine { type filter hook input priority 0; }; add rule ip autoban mine ip saddr @jail reject")
	n.AwaitStatus(0, "All is well")
}

func TestANodeThatOnlyCountsForTheFleetIsWell(t *testing.T) {
	t.Parallel()
	redis, _ := rig.NewFleet(t)
	a := redis.Join("a", "[autoban]\ndrop = no")
	a.Fail(rig.Villain4, 10)
	redis.AwaitRecord(rig.Villain4, "a:jail", 10)
	rig.Contains(t, a.Autoban("status"), "All is well")
}
