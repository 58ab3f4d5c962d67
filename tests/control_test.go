package tests

import (
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"

	"autoban/tests/rig"
)

// withoutNetAdmin prepares autoban as root, but with no capabilities, as in a PBX's container.
func (n *node) withoutNetAdmin(args ...string) *exec.Cmd {
	inner := n.command(args...)
	cmd := exec.Command("setpriv", append([]string{"--bounding-set=-all", "--inh-caps=-all"}, inner.Args...)...)
	cmd.Env = inner.Env
	return cmd
}

func TestOnlyHealthNeedsNoPrivilege(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.daemon()
	equal(t, n.Run(n.withoutNetAdmin("health")).Stdout, "ok\n")
	refused := n.Run(n.withoutNetAdmin("report", "abuse", attacker))
	equal(t, refused.Code, 1)
	contains(t, refused.Stderr, "NET_ADMIN")
	n.holds("jail")
}

func TestAnImpostorOnTheControlSocketGetsNoRequest(t *testing.T) {
	t.Parallel()
	n := newNode(t)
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
	n.do("report abuse " + attacker)
	n.holds("jail", attacker)
	rig.Eventually(t, "the impostor was greeted", func() bool { return strings.Contains(heard.String(), "request\n") })
	lacks(t, heard.String(), attacker)
}
