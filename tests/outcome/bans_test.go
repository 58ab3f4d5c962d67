package outcome_test

import (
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
