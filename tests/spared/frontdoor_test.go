package spared_test

import (
	"fmt"
	"strings"
	"testing"

	"autoban/tests/rig"
)

const proxy = "172.18.0.2"

// bridged plugs a host into a new bridge of the node, where an echo service answers. Both addresses have a prefix length.
func bridged(n *rig.Node, bridge, own, guest string) *rig.Host {
	h := rig.NewHost(n.T)
	port := rig.Connect(n.Host, nil, h, nil)
	n.Must("ip", "link", "add", bridge, "up", "type", "bridge")
	n.Must("ip", "link", "set", port, "master", bridge)
	n.AddAddress(bridge, own)
	h.AddAddress(port, guest)
	addr, _, _ := strings.Cut(own, "/")
	n.Echo(addr, rig.EchoPort)
	return h
}

func TestAContainerIsSparedAndItsFailuresShowAProxy(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	pbx, daemon := n.Guarded()
	pbx.Fail(proxy, 10)
	n.Await("jail", proxy)
	container := bridged(n, "br-web", "172.18.0.1/16", proxy+"/16")
	n.AwaitGone("jail", proxy)

	pbx.Fail(proxy, 1)
	daemon.AwaitLog("failing, but never jailed")
	rig.Lacks(t, n.AwaitStatus(0), "proxy")
	pbx.Fail(proxy, 20)
	n.AwaitStatus(1, "shows a proxy", proxy, "br-web", "X-Forwarded-For")
	container.AssertReaches("udp", proxy, "172.18.0.1", rig.EchoPort)
	rig.Contains(t, n.RunLine("why "+proxy), "container bridge br-web")

	n.Reload(daemon, pbx.Section(), "[autoban]\njail_containers = yes")
	rig.Lacks(t, n.AwaitStatus(0), "proxy")
	pbx.Fail(proxy, 10)
	n.Await("jail", proxy)
	container.AssertDropped("udp", proxy, "172.18.0.1", rig.EchoPort)
}

func TestFailuresFromTheGatewayShowAProxy(t *testing.T) {
	t.Parallel()
	const gateway = "10.9.0.1"
	n := rig.NewNode(t)
	bridged(n, "br0", "10.9.0.2/24", gateway+"/24")
	n.Must("ip", "route", "add", "default", "via", gateway)
	pbx, _ := n.Guarded()
	pbx.Fail("10.9.0.7", 10) // A bridge with the default route leads to other machines.
	n.Await("jail", "10.9.0.7")
	pbx.Fail(gateway, 10)
	n.AwaitStatus(1, "shows a proxy", gateway, "default gateway")
}

func TestOnlyPrivateAddressesOnABridgeOfGuestsAreSpared(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	bridged(n, "br0", "172.18.0.1/16", proxy+"/16")
	n.Must("ip", "address", "add", "203.0.113.1/24", "dev", "br0")
	n.Must("ip", "address", "add", "fd00:1::1/56", "dev", "br0", "nodad")
	pbx, _ := n.Guarded()
	pbx.Fail("fd00:1:0:5::2", 10)
	pbx.Fail("203.0.113.9", 10)
	n.Await("jail", "203.0.113.9")
	n.Holds("jail", "203.0.113.9")

	// A macvlan stands for a network card, a bond or a VLAN: like them, it is no guest's port.
	n.Must("sh", "-ec", "ip link add wire type veth; ip link add card link wire type macvlan")
	for i, step := range []struct {
		script string
		spared bool
	}{
		{"ip link set card master br0", false},
		{"ip link set card nomaster; ip tuntap add vm mode tap; ip link set vm master br0", true},
		{"ip link add br1 type bridge; ip link set card master br1; " +
			"ip link add v0 master br0 type veth peer name v1; ip link set v1 master br1", false},
		{"ip link del card", true},
		{"ip link del br0", false},
	} {
		n.Must("sh", "-ec", step.script)
		addr := fmt.Sprint("172.18.1.", i)
		if step.spared {
			rig.Eventually(t, "the bridge's sentences are lifted", func() bool { return len(n.Members("jail")) == 1 })
			continue
		}
		rig.Eventually(t, addr+" is jailed", func() bool {
			pbx.Fail(addr, 10)
			_, jailed := n.Members("jail")[addr]
			return jailed
		})
	}
}

func TestARouteThroughAContainerInAnotherTableLeavesItsBridgeSpared(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	bridged(n, "br0", "172.18.0.1/16", proxy+"/16")
	n.Must("ip", "route", "add", "default", "via", "172.18.0.9", "table", "100")
	pbx, _ := n.Guarded()
	pbx.Fail(proxy, 10)
	pbx.Settle()
	n.Holds("jail")
	rig.Contains(t, n.RunLine("why "+proxy), "container bridge br0")
}

func TestGuessesFromThisHostShowAProxyButAStalePasswordDoesNot(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	pbx, _ := n.Guarded()
	pbx.Send(strings.Repeat(rig.Failure("127.0.0.1", "script"), 100))
	pbx.Settle()
	pbx.Send(strings.Repeat(rig.Failure("127.0.0.1", "admin"), 5))
	pbx.Settle()
	rig.Contains(t, n.Autoban("status"), "All is well")
	for _, account := range []string{"100", "101", "102"} {
		pbx.Send(strings.Repeat(rig.Failure("127.0.0.1", account), 4))
		pbx.Settle()
	}
	n.AwaitStatus(1, "shows a proxy", "127.0.0.1", "this host's own")
}

func TestFailuresFromThisHostThatNameNoAccountShowAProxy(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("app.log", "")
	n.Guarded("[log.app]\nfile = app.log\nmatch = ^fail from <ADDR>$")
	n.AppendLog("app.log", strings.Repeat("fail from ::1\n", 20))
	n.AwaitStatus(1, "clients of log.app", "::1")
}

func TestAnAddressThatStandsForASparedOneIsNotJailed(t *testing.T) {
	t.Parallel()
	const stranger = "64:ff9b::cb00:710b"
	n := rig.NewNode(t)
	n.Must("ip", "address", "add", "203.0.113.10/32", "dev", "lo")
	pbx, daemon := n.Guarded("[autoban]\nwhitelist = 203.0.113.8")
	n.Autoban("allow", "203.0.113.9")
	for _, addr := range []string{"64:ff9b::cb00:7108", "64:ff9b::cb00:7109", "64:ff9b::cb00:710a", "2002:cb00:7108::1"} {
		pbx.Fail(addr, 10)
		rig.Contains(t, n.Autoban("why", addr), "never jailed automatically: it stands for 203.0.113.")
	}
	pbx.Fail(stranger, 10)
	n.Await("jail", stranger)
	n.Holds("jail", stranger)
	n.Reload(daemon, pbx.Section(), "[autoban]\nwhitelist = 203.0.113.11")
	n.AwaitGone("jail", stranger)
}
