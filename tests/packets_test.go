package tests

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
	n := newNode(t)
	clients := n.clients(attacker)
	n.MustInput(statefulFirewall, "nft", "-f", "-")
	p, _ := n.guarded()
	flow, err := clients.DialFrom("udp", attacker, server4, echoPort, rig.Patience)
	rig.Check(t, err)
	defer flow.Close()
	for range 3 {
		rig.Eventually(t, "the flow works", func() bool { return rig.Answers(flow) })
	}
	p.fail(attacker, 10)
	n.await("jail", attacker)
	rig.Check(t, flow.SetDeadline(time.Time{}))
	_, err = io.WriteString(flow, "after the ban")
	rig.Check(t, err)
	rig.Check(t, flow.SetDeadline(time.Now().Add(rig.Silence)))
	answers, _ := io.ReadAll(flow) // Late answers to earlier tries may be among them.
	lacks(t, string(answers), "after the ban")
}

func TestOnlyThePreroutingHookStopsWhatIsForwarded(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients, container := n.clients(attacker, bystander), rig.NewHost(t)
	cable := rig.Connect(n.Host, []string{"172.17.0.1"}, container, []string{"172.17.0.2"})
	container.Must("ip", "route", "add", "default", "via", "172.17.0.1", "dev", cable, "onlink")
	container.Echo("172.17.0.2", 80)
	n.Sysctl("net/ipv4/ip_forward", "1")
	n.MustInput("table ip nat { chain published { type nat hook prerouting priority dstnat; tcp dport 8080 dnat to 172.17.0.2:80; }; }", "nft", "-f", "-")
	p, daemon := n.guarded()
	clients.AssertReaches("tcp", attacker, server4, 8080)
	p.fail(attacker, 10)
	n.await("jail", attacker)
	clients.AssertDropped("tcp", attacker, server4, 8080)
	clients.AssertReaches("tcp", bystander, server4, 8080)

	n.reload(daemon, p.section(), "[nftables]\nhook = input")
	clients.AssertReaches("tcp", attacker, server4, 8080)
	dropped(clients, attacker)
}

func TestTheWhitelistAndLoopbackAlwaysPass(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker, bystander, "2001:db8:bad::1", "2001:db8:bad::2")
	n.autoban("add", "0.0.0.0/0", "::/0")
	n.autoban("add", "whitelist", "=", bystander, "2001:db8:bad::2")
	dropped(clients, attacker)
	dropped(clients, "2001:db8:bad::1")
	reaches(clients, bystander)
	reaches(clients, "2001:db8:bad::2")
	reaches(n.Host, server4)
}
