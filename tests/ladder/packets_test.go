package ladder_test

import (
	"io"
	"testing"
	"time"

	"autoban/tests/rig"
)

const statefulFirewall = `table inet filter {
	chain input { type filter hook input priority -200; ct state established accept; }
}`

func TestABanStopsAnEstablishedFlow(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	n.MustInput(statefulFirewall, "nft", "-f", "-")
	p, _ := n.Guarded()
	flow, err := clients.DialFrom("udp", rig.Attacker, rig.Server4, rig.EchoPort, rig.Patience)
	rig.Check(t, err)
	defer flow.Close()
	for range 3 {
		rig.Eventually(t, "the flow works", func() bool { return rig.Answers(flow) })
	}
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	rig.Check(t, flow.SetDeadline(time.Time{}))
	_, err = io.WriteString(flow, "after the ban")
	rig.Check(t, err)
	rig.Check(t, flow.SetDeadline(time.Now().Add(rig.Silence)))
	answers, _ := io.ReadAll(flow) // Late answers to earlier tries may be among them.
	rig.Lacks(t, string(answers), "after the ban")
}

func TestOnlyThePreroutingHookStopsWhatIsForwarded(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients, container := n.Clients(rig.Attacker, rig.Bystander), rig.NewHost(t)
	cable := rig.Connect(n.Host, []string{"172.17.0.1"}, container, []string{"172.17.0.2"})
	container.Must("ip", "route", "add", "default", "via", "172.17.0.1", "dev", cable, "onlink")
	container.Echo("172.17.0.2", 80)
	n.Sysctl("net/ipv4/ip_forward", "1")
	n.MustInput("table ip nat { chain published { type nat hook prerouting priority dstnat; tcp dport 8080 dnat to 172.17.0.2:80; }; }", "nft", "-f", "-")
	p, daemon := n.Guarded()
	clients.AssertReaches("tcp", rig.Attacker, rig.Server4, 8080)
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	clients.AssertDropped("tcp", rig.Attacker, rig.Server4, 8080)
	clients.AssertReaches("tcp", rig.Bystander, rig.Server4, 8080)

	n.Reload(daemon, p.Section(), "[nftables]\nhook = input")
	clients.AssertReaches("tcp", rig.Attacker, rig.Server4, 8080)
	rig.Dropped(clients, rig.Attacker)
}

func TestTheWhitelistAndLoopbackAlwaysPass(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker, rig.Bystander, "2001:db8:bad::1", "2001:db8:bad::2")
	n.Autoban("add", "0.0.0.0/0", "::/0")
	n.Autoban("add", "whitelist", "=", rig.Bystander, "2001:db8:bad::2")
	rig.Dropped(clients, rig.Attacker)
	rig.Dropped(clients, "2001:db8:bad::1")
	rig.Reaches(clients, rig.Bystander)
	rig.Reaches(clients, "2001:db8:bad::2")
	rig.Reaches(n.Host, rig.Server4)
}
