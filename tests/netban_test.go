package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func failInAuthLog(n *node, addr string, times int) {
	f, err := os.OpenFile(n.path("auth.log"), os.O_WRONLY|os.O_APPEND, 0)
	rig.Check(n.t, err)
	defer f.Close()
	line := fmt.Sprintf("%s host sshd[4242]: Failed password for root from %s port 40022 ssh2\n", time.Now().Format(time.Stamp), addr)
	_, err = f.WriteString(strings.Repeat(line, times))
	rig.Check(n.t, err)
}

func netbanConfig(n *node) string {
	return "[general]\ndebug = True\n\n[local]\nfile = " + n.write("auth.log", "") + "\nlimit = 3\ntimeout = 600\ndb = 0\nset-name = inet filter banned4\n"
}

func TestNetbanConfigRunsAsItIs(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(villain4, other4)
	userFirewall(n, "")
	daemon := n.daemon("--config", n.write("config.ini", netbanConfig(n)))
	n.env = []string{"AUTOBAN_CONFIG=" + n.path("config.ini")}
	failInAuthLog(n, other4, 2)
	failInAuthLog(n, villain4, 3)
	awaitMembers(n, userSet, villain4)
	dropped(clients, villain4)
	reaches(clients, other4)
	equal(t, n.set("watch")[other4].Timeout, 10*time.Minute)
	equal(t, n.autoban("list", "jail"), villain4+"\n")
	contains(t, n.autoban("show"), villain4, other4)
	contains(t, n.autoban("why", villain4), "jail", "local")

	n.autoban("add", "jail", "=", villain4, "--for", "100ms")
	awaitMembers(n, userSet)
	reaches(clients, villain4)
	failInAuthLog(n, villain4, 2)
	n.await("watch", villain4)
	n.holds("jail")
	failInAuthLog(n, villain4, 1)
	equal(t, n.await("jail", villain4).Timeout, 10*time.Minute)
	n.holds("parole")
	daemon.AwaitLog("msg=failure")
	lacks(t, daemon.Stderr.String(), "unknown", "Asterisk")
}

func TestNetbanLeavesOtherSourcesTheirLadder(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	userFirewall(n, "")
	p, _ := n.guarded(netbanConfig(n))
	p.fail(other4, 10)
	failInAuthLog(n, villain4, 3)
	equal(t, n.await("jail", other4).Timeout, 20*time.Minute)
	equal(t, n.await("jail_local", villain4).Timeout, 10*time.Minute)
	awaitMembers(n, userSet, villain4)
}
