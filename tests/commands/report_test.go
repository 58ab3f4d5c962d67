package commands_test

import (
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"autoban/tests/rig"
)

const reportPolicies = `
[asmanager]
enabled = no
[autoban]
whitelist = 198.51.100.99
[policy.pam]
maxcount = 3
trusttime = 1d
then = recidive
[policy.recidive]
`

func TestReportClimbsTheLadder(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"daemon", "alone"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const guesser, abuser, phone = "198.51.100.7", "2001:db8:bad:1::5", "198.51.100.8"
			n := rig.NewNode(t)
			clients := n.Clients(guesser, abuser)
			n.Configure(reportPolicies)
			var daemon *rig.Process
			if name == "daemon" {
				daemon = n.Daemon()
			}
			n.Autoban("report", "fail", guesser, "--policy", "pam")
			n.Autoban("report", "fail", "::ffff:"+guesser, "-p", "pam")
			rig.Equal(t, n.Members("watch_pam")[guesser].Comment, "2 report")
			rig.Reaches(clients, guesser)
			last := n.Try("report", "fail", guesser, "-p", "pam", "--account", "root")
			rig.Equal(t, n.Members("jail_pam")[guesser].Timeout, 20*time.Minute)
			n.Holds("watch_recidive", guesser)
			rig.Dropped(clients, guesser)
			if line := "msg=jailed addr=" + guesser + " sentence=20m failures=3 repeat=false policy=pam source=report account=root"; daemon == nil {
				rig.Contains(t, last.Stderr, line)
				rig.Contains(t, n.Must("cat", n.StateFile()), guesser)
			} else {
				daemon.AwaitLog(line)
				rig.Equal(t, last, rig.Result{})
			}

			for _, addr := range []string{abuser, "198.51.100.99", "127.0.0.1", rig.Server4} {
				n.Autoban("report", "abuse", addr)
			}
			n.Autoban("report", "ok", abuser)
			n.Holds("jail", "2001:db8:bad:1::")
			rig.Dropped(clients, abuser)

			n.Autoban("report", "ok", phone, "-p", "pam")
			for range 3 {
				n.Autoban("report", "fail", phone, "-p", "pam", "--account", "alice")
			}
			rig.Equal(t, n.Members("watch_pam")[phone].Comment, "1 report")
		})
	}
}

func TestReportsAtOnceAllCount(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	for _, want := range []string{"4 report", "8 report"} {
		var group sync.WaitGroup
		for range 4 {
			group.Go(func() {
				if r := n.Try("report", "fail", "192.0.2.1"); r.Code != 0 {
					t.Error(r.Stderr)
				}
			})
		}
		group.Wait()
		rig.Equal(t, n.Members("watch")["192.0.2.1"].Comment, want)
		if want == "4 report" {
			n.Daemon()
		}
	}
}

func TestReportCountsOnceBesideAStoppedDaemon(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	daemon := n.Daemon()
	daemon.Freeze()
	n.Autoban("report", "fail", "192.0.2.1")
	daemon.Signal(syscall.SIGCONT)
	n.Autoban("report", "fail", "192.0.2.1")
	rig.Equal(t, n.Members("watch")["192.0.2.1"].Comment, "2 report")
}

func TestReportRefusals(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("rules", "* * * * * 3 1h")
	n.Configure("[blocklistd]", "socket = s", "conf = rules")
	n.Daemon()
	n.Refuses(2, []string{"report", "fail"}, "2 arg")
	n.Refuses(2, []string{"report", "bad", "192.0.2.1"}, "none of fail, ok and abuse")
	n.Refuses(2, []string{"report", "fail", "example.org"}, "not an address")
	n.Refuses(2, []string{"report", "fail", "192.0.2.1", "-p", "pam"}, `no policy "pam"`)
	n.Refuses(2, []string{"report", "fail", "192.0.2.1", "-p", "blocklistd"}, "through its socket")
	n.Configure("[policy.pam]")
	n.Refuses(1, []string{"report", "fail", "192.0.2.1", "-p", "pam"}, `the daemon says: there is no policy "pam"`)

	// Being root is not enough, as in a container on the host's network.
	cmd := exec.Command("setpriv", "--bounding-set=-net_admin", n.Binary, "report", "abuse", "192.0.2.1")
	cmd.Env = n.Command().Env
	r := n.Run(cmd)
	rig.Equal(t, r.Code, 1)
	rig.Contains(t, r.Stderr, "NET_ADMIN")
	n.Holds("jail")
	n.Holds("watch")
}

// A port's block gets the default policy's notice but not its enforcer, which would drop all ports.
func TestReportReachesEnforcersAndPortBlocksDoNot(t *testing.T) {
	t.Parallel()
	s := rig.NewBlocklistdService(rig.NewNode(t), rig.BlocklistdAnyPort, "[autoban]\nset4 = inet mine banned\nlog = Out goes {addr} ({port}).", rig.BlocklistdPeer4)
	s.Must("nft", "add table inet mine; add set inet mine banned { type ipv4_addr; }")
	banned := func() string { return fmt.Sprint(slices.Sorted(maps.Keys(s.Set("inet", "mine", "banned")))) }
	s.Autoban("report", "abuse", "192.0.2.1")
	rig.Equal(t, banned(), "[192.0.2.1]")

	daemon := s.Daemon()
	s.Report(s.FD(s.ListenPacket("udp", "127.0.0.1:5060")), rig.BlocklistdFailFrom4, rig.BlocklistdFailFrom4, rig.BlocklistdFailFrom4)
	daemon.AwaitLog("Out goes " + rig.BlocklistdPeer4 + " (udp/5060).")
	rig.Dropped(s.Far, rig.BlocklistdPeer4)
	s.Autoban("report", "abuse", "192.0.2.2")
	daemon.AwaitLog("Out goes 192.0.2.2")
	rig.Eventually(t, "the user's set has just the two reports", func() bool { return banned() == "[192.0.2.1 192.0.2.2]" })
}
