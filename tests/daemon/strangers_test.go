package daemon_test

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"slices"
	"testing"

	"autoban/tests/rig"
)

var (
	asNobody       = []string{"--reuid=65534", "--regid=65534", "--clear-groups"}
	inOwnNamespace = slices.Concat(asNobody, []string{"unshare", "--map-root-user"})
	asCaplessRoot  = []string{"--bounding-set=-all", "--inh-caps=-all"}
)

// stranger starts a function of stranger.py, with the arguments of setpriv.
func stranger(n *rig.Node, who []string, deed string) *rig.Process {
	script := rig.FileText(n.T, "tests/daemon/testdata/stranger.py")
	p := n.Start(exec.Command("setpriv", slices.Concat(who, []string{"/usr/bin/python3", "-c", script, deed})...))
	p.AwaitLog("ready\n")
	return p
}

func rootIsServed(n *rig.Node) {
	n.T.Helper()
	rig.Equal(n.T, n.RunLine("health"), "ok\n")
	rig.Contains(n.T, n.RunLine("reload"), "Reloaded.")
	rig.Lacks(n.T, n.Try("status").Stdout, "not running", "does not answer")
}

func TestStrangersCannotCrowdOutRoot(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Binary = rig.PlainBinary(t)
	n.Daemon()
	for _, who := range [][]string{asNobody, asCaplessRoot} {
		for _, deed := range []string{"idle", "flood"} {
			p := stranger(n, who, deed)
			rootIsServed(n)
			rig.Equal(t, p.Running(), true)
			p.Kill()
		}
	}
	stranger(n, asNobody, "idle")
	n.RunLine("purge --force")
	n.Refuses(1, []string{"status"}, "stopped by autoban purge")
}

func TestASquatterIsNotBelievedAndHidesNoDaemon(t *testing.T) {
	t.Parallel()
	for name, squatter := range map[string]struct {
		who  []string
		deed string
	}{
		"lying":             {asNobody, "lie"},
		"not listening":     {asNobody, "deaf"},
		"with a full queue": {asNobody, "full"},
		"as its own root":   {inOwnNamespace, "lie"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			p := stranger(n, squatter.who, squatter.deed)
			n.Refuses(1, []string{"health"}, "not running")
			n.RunLine("purge --force")

			daemon := n.Daemon()
			rig.Contains(t, daemon.Stderr.String(), "another user's process")
			rootIsServed(n)
			n.Refuses(1, []string{"run"}, "already serves")

			p.Kill()
			rig.Eventually(t, "the daemon answers where earlier releases ask", func() bool {
				conn, err := n.DialContext(t.Context(), "unix", "@autoban/autoban")
				if err != nil {
					return false
				}
				defer conn.Close()
				_, _ = io.WriteString(conn, "health\n")
				answer, _ := bufio.NewReader(conn).ReadString('\n')
				return answer == "ok\n"
			})
			rootIsServed(n)
			daemon.Stop()
			n.Refuses(1, []string{"health"}, "not running")
		})
	}
}

func TestADaemonThatIsNotRootIsBelieved(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Binary = rig.PlainBinary(t)
	const caps = "+net_admin,+dac_override" // The test's files are root's.
	who := slices.Concat(asNobody, []string{"--inh-caps=" + caps, "--ambient-caps=" + caps})
	n.Start(rig.StartedBy(n.Command("run"), "setpriv", who...)).AwaitLog("running")
	rootIsServed(n)
	rig.Equal(t, n.Run(withoutNetAdmin(n, "health")).Stdout, "ok\n")
	// From another pid namespace, only its proof tells it from a squatter.
	rig.Equal(t, n.Run(rig.StartedBy(n.Command("health"), "unshare", "--pid", "--fork")).Stdout, "ok\n")
}

func TestHealthIsTheDaemonsWhateverTheFileSays(t *testing.T) {
	t.Parallel()
	const noSource = "[asmanager]\nenabled = no\n"
	for _, env := range [][]string{nil, {"AUTOBAN_NFTABLES_TABLE=guard"}} {
		n := rig.NewNode(t)
		n.Env = env
		daemon := n.Daemon()
		for _, edit := range []string{"[autoban]\ndryrun = yes\n", "[nftables]\ntable = other\n"} {
			n.Configure(noSource, edit)
			rig.Equal(t, n.RunLine("health"), "ok\n")
			rig.Contains(t, n.Try("check").Stdout, "the daemon is running")
		}
		rig.Check(t, os.Remove(n.Path("autoban.conf")))
		rig.Equal(t, n.RunLine("health"), "ok\n")

		daemon.Stop()
		n.Configure(noSource)
		n.Daemon("--dry-run")
		n.Refuses(1, []string{"health"}, "not running")
	}
}
