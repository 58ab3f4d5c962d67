package feeds_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"autoban/tests/rig"
)

func TestAFeedOutlastsADumpThatIsLoadedWithNoFlush(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Listed4, rig.Unlisted4)
	list := serveList(n, rig.Listed4)
	_, daemon := n.Guarded(list.section("bad"))
	n.AwaitFeed(rig.Listed4, true)
	dump := n.DumpRules()
	daemon.Stop()
	n.FlushRules()
	n.LoadRules(dump)
	n.Daemon()
	rig.Eventually(t, "the second pair of sets is in use", func() bool { return strings.Contains(n.DumpRules(), "@feed_bad/hosts_b") })
	n.Autoban("feed", "update") // The load is over by now.
	n.LoadRules(dump)

	list.set(rig.Unlisted4)
	n.Autoban("feed", "update")
	rig.Dropped(clients, rig.Unlisted4)
	rig.Reaches(clients, rig.Listed4)
	n.AwaitStatus(0, "1 listed")
}

func TestFeedsWorkOnADiskThatTakesNothing(t *testing.T) {
	t.Parallel()
	const office, newOffice = "192.0.2.140", "192.0.2.150"
	for name, options := range map[string]struct {
		flags uintptr
		data  string
	}{"full": {0, "size=4k"}, "read-only": {unix.MS_RDONLY, ""}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			dir := n.StateFile() + ".feeds"
			rig.Check(t, os.MkdirAll(dir, 0o755))
			rig.Check(t, unix.Mount("tmpfs", dir, "tmpfs", options.flags, options.data))
			t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
			_ = os.WriteFile(dir+"/filler", make([]byte, 4096), 0o600) // The read-only one refuses it.

			list := serveList(n, rig.Listed4)
			offices := "[feed.offices]\naction = allow\ninterval = 1s\nfile = " + n.WriteFile("offices.txt", office+"\n")
			pbx, daemon := n.Guarded(offices, list.section("bad"))
			n.AwaitFeed(rig.Listed4, true)
			n.Await("whitelist", office)
			n.WriteFile("offices.txt", office+"\n"+newOffice+"\n")
			n.Await("whitelist", newOffice)
			pbx.Fail(newOffice, 10)
			pbx.Settle()
			rig.Lacks(t, n.Autoban("list", "jail"), newOffice)
			n.AwaitStatus(1, "2 listed", "will not outlast a restart")
			rig.Equal(t, feeds(n)[0].Entries+feeds(n)[1].Entries, 3)

			n.Reload(daemon, pbx.Section(), offices, list.section("bad", "ports = udp/5060"))
			rig.Eventually(t, "the feed closes one port", func() bool { return strings.Contains(n.DumpRules(), "5060") })
			n.AwaitFeed(rig.Listed4, true)
			rig.Equal(t, list.asked(), 1)

			rig.Check(t, unix.Mount("", dir, "", unix.MS_REMOUNT, "size=1m"))
			n.Autoban("feed", "update")
			n.AwaitStatus(0, "2 listed")
			daemon.Stop()
			rig.Equal(t, feeds(n)[0].Entries+feeds(n)[1].Entries, 3)
		})
	}
}

func TestAnAllowFeedThatIsTooLongIsRefused(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Guarded("[feed.offices]\naction = allow\nfile = " + n.WriteFile("offices.txt", rig.Listed4+"\n"))
	n.Await("whitelist", rig.Listed4)
	var long strings.Builder
	for i := range 100_001 {
		fmt.Fprintln(&long, rig.NthSource(i))
	}
	n.WriteFile("offices.txt", long.String())
	n.Refuses(1, []string{"feed", "update"}, "100001 separate addresses", "may have 100000")
	n.Holds("whitelist", rig.Listed4)
	n.AwaitStatus(1, "may have 100000")
}
