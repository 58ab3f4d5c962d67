package asban_test

import (
	"testing"
	"time"

	"autoban/tests/rig"
	"autoban/tests/rig/asnode"
)

func TestSetNameFollowsTheWhitelistAndTheConfiguration(t *testing.T) {
	t.Parallel()
	const whole, lower, upper, theirs = "203.0.113.0/24", "203.0.113.0/25", "203.0.113.128/25", "192.0.2.0/24"
	n := asnode.New(t, "set-name = inet filter banned4")
	rig.UserFirewall(n.Node, "flags interval; timeout 1h;")
	n.Must("nft", "add element inet filter banned4 { "+theirs+" }")
	n.AttackedBy(asnode.BadAS)
	n.Autoban("asban", "sync")
	if left := rig.AwaitMembers(n.Node, rig.UserSet, whole, theirs)[whole].Expires; left <= time.Hour {
		t.Error("the block ends in", left)
	}
	commits := n.Commits()
	n.Autoban("asban", "sync")
	rig.Equal(t, commits(), 0)
	dump := n.DumpRules()
	n.Autoban("add", "whitelist", "=", upper)
	rig.AwaitMembers(n.Node, rig.UserSet, lower, theirs)

	daemon := n.Daemon()
	n.LoadRules("flush ruleset\n" + dump)
	rig.AwaitMembers(n.Node, rig.UserSet, lower, theirs)
	n.Autoban("del", "whitelist", "=", upper)
	rig.AwaitMembers(n.Node, rig.UserSet, whole, theirs)
	n.Autoban("add", "whitelist", "=", upper, "--for", "1s")
	n.AwaitGone("whitelist", upper)
	rig.AwaitMembers(n.Node, rig.UserSet, whole, theirs)

	for _, without := range []string{n.Section(), ""} {
		n.Reload(daemon, "[asmanager]\nenabled = no", n.Section("set-name = inet filter banned4"))
		rig.AwaitMembers(n.Node, rig.UserSet, whole, theirs)
		n.Reload(daemon, "[asmanager]\nenabled = no", without)
		rig.AwaitMembers(n.Node, rig.UserSet, theirs)
	}
}
