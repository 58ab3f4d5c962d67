package recovery_test

import (
	"strconv"
	"testing"

	"autoban/tests/rig"
)

func TestLoginsAndDoubtsSurvive(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*rig.Node, *rig.Process) *rig.Node{
		"a flush": func(n *rig.Node, _ *rig.Process) *rig.Node {
			n.FlushRules()
			n.AwaitRepair()
			return n
		},
		"kill -9": func(n *rig.Node, daemon *rig.Process) *rig.Node {
			daemon.Kill()
			n.Daemon()
			return n
		},
		"a reboot": func(n *rig.Node, daemon *rig.Process) *rig.Node {
			daemon.Stop()
			n = rig.RebootOf(n)
			n.Daemon()
			return n
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const office, guesser, stranger = "203.0.113.1", "203.0.113.2", "203.0.113.3"
			n := rig.NewNode(t)
			n.Configure("[autoban]\nmaxcount = 4\ntrusttime = 1d\nstrangers = strict", rig.NoSource)
			daemon := n.Daemon()
			report := func(kind, addr string, accounts ...string) {
				for _, account := range accounts {
					n.Autoban("report", kind, addr, "--account", account)
				}
			}
			report("ok", office, "101", "root", "a \"name\"; }\n")
			report("fail", guesser, "102", "102", "102")
			report("ok", guesser, "102")

			n = lose(n, daemon)
			rig.Equal(t, len(n.Members("login")), 4)
			report("fail", office, "1", "2", "3", "4")
			report("ok", guesser, "102")
			report("fail", stranger, "root")
			n.Holds("jail")
			n.Holds("trust", office)
			for i := range 2 {
				n.Autoban("report", "fail", stranger, "--unknown", "--account", strconv.Itoa(i))
			}
			n.Holds("jail")
			n.Autoban("report", "fail", stranger, "--unknown", "--account", "third")
			rig.Contains(t, n.Members("jail")[stranger].Comment, "strict=names")
		})
	}
}
