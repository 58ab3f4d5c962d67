package daemon_test

import (
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"

	"autoban/tests/rig"
)

// withoutNetAdmin prepares autoban as root, but with no capabilities, as in a PBX's container.
func withoutNetAdmin(n *rig.Node, args ...string) *exec.Cmd {
	inner := n.Command(args...)
	cmd := exec.Command("setpriv", append([]string{"--bounding-set=-all", "--inh-caps=-all"}, inner.Args...)...)
	cmd.Env = inner.Env
	return cmd
}

func TestOnlyHealthNeedsNoPrivilege(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Daemon()
	rig.Equal(t, n.Run(withoutNetAdmin(n, "health")).Stdout, "ok\n")
	refused := n.Run(withoutNetAdmin(n, "report", "abuse", rig.Attacker))
	rig.Equal(t, refused.Code, 1)
	rig.Contains(t, refused.Stderr, "NET_ADMIN")
	n.Holds("jail")
}

func TestAnImpostorOnTheControlSocketGetsNoRequest(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	impostor := n.Listen("unix", "@autoban/autoban")
	var heard rig.Output
	go func() {
		for conn, err := impostor.Accept(); err == nil; conn, err = impostor.Accept() {
			go func(conn net.Conn) {
				_, _ = io.WriteString(conn, "123456789\n{\"body\":true}\n") // A port that it does not hold, and an answer.
				_, _ = io.Copy(&heard, conn)
			}(conn)
		}
	}()
	n.RunLine("report abuse " + rig.Attacker)
	n.Holds("jail", rig.Attacker)
	rig.Eventually(t, "the impostor was greeted", func() bool { return strings.Contains(heard.String(), "request\n") })
	rig.Lacks(t, heard.String(), rig.Attacker)
}
