package outcome_test

import (
	"fmt"
	"os"
	"testing"

	"autoban/tests/rig"
)

// firewall returns keys for a firewall whose bans are directories.
func firewall(n *rig.Node, unban string) string {
	return fmt.Sprintf("[autoban]\nban_command = mkdir -p %s/{addr}\nunban_command = %s %[1]s/{addr}\n", n.Path("banned"), unban)
}

func awaitBanned(n *rig.Node, addr string, banned bool) {
	n.T.Helper()
	rig.Eventually(n.T, fmt.Sprint(addr, " is banned: ", banned), func() bool {
		_, err := os.Stat(n.Path("banned/" + addr))
		return (err == nil) == banned
	})
}

func TestAFailedReleaseIsAProblemUntilItSucceeds(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded(firewall(n, "false"))
	n.RunLine("add jail = " + rig.Villain4)
	awaitBanned(n, rig.Villain4, true)
	n.Autoban("unban", rig.Villain4)
	n.AwaitStatus(1, "unban_command fails", rig.Villain4)

	rig.Equal(t, daemon.Stop(), 0)
	n.Refuses(1, []string{"purge", "--force"}, "the stored state is kept", "unban_command fails")
	daemon = n.Daemon()
	n.AwaitStatus(1, "unban_command fails")

	n.Reload(daemon, p.Section(), firewall(n, "rmdir"))
	awaitBanned(n, rig.Villain4, false)
	n.AwaitStatus(0, "All is well")
}

func TestPurgeDeletesNothingWhileABanStays(t *testing.T) {
	t.Parallel()
	for _, check := range []bool{true, false} {
		n := rig.NewNode(t)
		keys := firewall(n, "rmdir")
		if check {
			keys += "check_command = test -d " + n.Path("banned/{addr}")
		}
		n.Guarded(keys)
		n.RunLine("add jail = " + rig.Villain4)
		awaitBanned(n, rig.Villain4, true)
		obstacle := n.WriteFile("banned/"+rig.Villain4+"/obstacle", "")
		for range 2 {
			n.Refuses(1, []string{"purge", "--force"}, "the stored state is kept")
		}
		rig.Contains(t, n.Autoban("history"), rig.Villain4)
		rig.Check(t, os.Remove(obstacle))
		rig.Contains(t, n.Autoban("purge", "--force"), "Lifted every ban")
		awaitBanned(n, rig.Villain4, false)
	}
}

func TestAReleaseThatFindsNothingIsNoProblem(t *testing.T) {
	t.Parallel()
	t.Run("by check_command", func(t *testing.T) {
		t.Parallel()
		n := rig.NewNode(t)
		n.Guarded(firewall(n, "rmdir") + "check_command = test -d " + n.Path("banned/{addr}"))
		n.RunLine("add jail = " + rig.Villain4)
		awaitBanned(n, rig.Villain4, true)
		rig.Check(t, os.RemoveAll(n.Path("banned")))
		rig.Contains(t, n.Autoban("purge", "--force"), "Lifted every ban")
	})
	t.Run("after a reboot", func(t *testing.T) {
		t.Parallel()
		n := rig.NewNode(t)
		n.Configure(rig.AuthLogSection, firewall(n, "rmdir"))
		n.WriteFile("auth.log", "")
		n.RunLine("add jail = " + rig.Villain4 + " --for 2s")
		awaitBanned(n, rig.Villain4, true)
		n.AwaitGone("jail", rig.Villain4)
		n.FlushRules()
		rig.Check(t, os.RemoveAll(n.Path("banned")))
		n.Daemon().AwaitLog("unban_command failed")
		rig.Contains(t, n.Autoban("status"), "All is well")
	})
}

func TestADryRunEndsTheRealBansOnTimeAndMakesNone(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "")
	keys := firewall(n, "rmdir") + "set4 = inet filter banned4\n"
	n.Configure(keys)
	n.RunLine("add jail = " + rig.Other4)
	n.RunLine("add jail = " + rig.Villain4 + " --for 4s")
	awaitBanned(n, rig.Villain4, true)

	p, daemon := n.Guarded(keys + "dryrun = yes")
	p.Fail(rig.Roamer1, 10)
	daemon.AwaitLog("would be jailed")
	awaitBanned(n, rig.Villain4, false)
	rig.AwaitMembers(n, rig.UserSet, rig.Other4)
	awaitBanned(n, rig.Other4, true)
	awaitBanned(n, rig.Roamer1, false)
}

func TestWhyAndUnbanTellOfAFailedRelease(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	_, daemon := n.Guarded(firewall(n, "false"))
	n.RunLine("add jail = " + rig.Villain4)
	awaitBanned(n, rig.Villain4, true)
	n.Autoban("unban", rig.Villain4)
	n.AwaitStatus(1, "unban_command fails")
	n.Refuses(1, []string{"unban", rig.Villain4}, "still dropped by ban_command mkdir", "mend unban_command")
	n.Autoban("allow", rig.Villain4)
	rig.Contains(t, n.Autoban("why", "--json", rig.Villain4), `"dropped": true`)
	rig.Contains(t, n.Autoban("why", rig.Other4), "is not dropped")

	daemon.Stop()
	rig.Contains(t, n.Autoban("why", rig.Villain4), "is still dropped by ban_command mkdir", "unban_command fails")
	n.Configure(firewall(n, "rmdir"))
	n.Autoban("unban", rig.Villain4)
	rig.Contains(t, n.Autoban("why", rig.Villain4), "is not dropped")
}

func TestCheckAndStatusAdviseOnABanCommand(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Guarded("[autoban]\nban_command = false {addr}")
	rig.Contains(t, n.Try("check").Stdout, "there is no unban_command")
	n.RunLine("add jail = " + rig.Villain4)
	rig.Lacks(t, n.AwaitStatus(1, "Mend ban_command"), "autoban check")
}
