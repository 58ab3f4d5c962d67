package asban_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func failInAuthLog(n *rig.Node, addr string, times int) {
	f, err := os.OpenFile(n.Path("auth.log"), os.O_WRONLY|os.O_APPEND, 0)
	rig.Check(n.T, err)
	defer f.Close()
	line := fmt.Sprintf("%s host sshd[4242]: Failed password for root from %s port 40022 ssh2\n", time.Now().Format(time.Stamp), addr)
	_, err = f.WriteString(strings.Repeat(line, times))
	rig.Check(n.T, err)
}

func netbanConfig(n *rig.Node) string {
	return "[general]\ndebug = True\n\n[local]\nfile = " + n.WriteFile("auth.log", "") + "\nlimit = 3\ntimeout = 600\ndb = 0\nset-name = inet filter banned4\n"
}

func TestNetbanConfigRunsAsItIs(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Villain4, rig.Other4)
	rig.UserFirewall(n, "")
	daemon := n.Daemon("--config", n.WriteFile("config.ini", netbanConfig(n)))
	n.Env = []string{"AUTOBAN_CONFIG=" + n.Path("config.ini")}
	failInAuthLog(n, rig.Other4, 2)
	failInAuthLog(n, rig.Villain4, 3)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4)
	rig.Dropped(clients, rig.Villain4)
	rig.Reaches(clients, rig.Other4)
	rig.Equal(t, n.Members("watch")[rig.Other4].Timeout, 10*time.Minute)
	rig.Equal(t, n.Autoban("list", "jail"), rig.Villain4+"\n")
	rig.Contains(t, n.Autoban("show"), rig.Villain4, rig.Other4)
	rig.Contains(t, n.Autoban("why", rig.Villain4), "jail", "local")

	n.Autoban("add", "jail", "=", rig.Villain4, "--for", "100ms")
	rig.AwaitMembers(n, rig.UserSet)
	rig.Reaches(clients, rig.Villain4)
	failInAuthLog(n, rig.Villain4, 2)
	n.Await("watch", rig.Villain4)
	n.Holds("jail")
	failInAuthLog(n, rig.Villain4, 1)
	rig.Equal(t, n.Await("jail", rig.Villain4).Timeout, 10*time.Minute)
	n.Holds("parole")
	daemon.AwaitLog("msg=failure")
	rig.Lacks(t, daemon.Stderr.String(), "unknown", "Asterisk")
}

func TestNetbanLeavesOtherSourcesTheirLadder(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.UserFirewall(n, "")
	p, _ := n.Guarded(netbanConfig(n))
	p.Fail(rig.Other4, 10)
	failInAuthLog(n, rig.Villain4, 3)
	rig.Equal(t, n.Await("jail", rig.Other4).Timeout, 20*time.Minute)
	rig.Equal(t, n.Await("jail_local", rig.Villain4).Timeout, 10*time.Minute)
	rig.AwaitMembers(n, rig.UserSet, rig.Villain4)
}
