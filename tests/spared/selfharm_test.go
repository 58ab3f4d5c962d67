package spared_test

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"autoban/tests/rig"
)

// onLAN gives a node the network 10.1.0.0/24, the gateway 10.1.0.1 and the resolver 10.2.0.53.
func onLAN(n *rig.Node) *rig.Node {
	n.MustInput("link add lan type veth peer name switch\nlink set lan up\naddress add 10.1.0.2/24 dev lan\n"+
		"route add default via 10.1.0.1\n", "ip", "-batch", "-")
	rig.NewNameServer(n)
	n.WriteFile("run/systemd/resolve/resolv.conf", "nameserver 10.2.0.53\n")
	return n
}

// atTerminal runs a command as a person would, and returns its exit code and what it showed.
func atTerminal(n *rig.Node, args ...string) (int, string) {
	r := n.Typed("", strings.Join(args, " "))
	return r.Code, r.Stdout
}

func TestAGatewayThatLeavesTheWhitelistIsToldOf(t *testing.T) {
	t.Parallel()
	n := onLAN(rig.NewNode(t))
	n.RunLine("allow 10.1.0.1")
	n.RunLine("ban 10.1.0.0/25")
	rig.Lacks(t, n.Try("status").Stdout, "gateway")
	n.Refuses(0, []string{"del", "whitelist", "=", "10.1.0.1"}, "warning: the blacklist now drops this host's gateway 10.1.0.1")
	n.Refuses(1, []string{"status"}, "The blacklist drops this host's gateway 10.1.0.1.", "autoban allow 10.1.0.1")
}

func TestSelfHarmIsRefusedAtATerminalAndAScriptIsWarned(t *testing.T) {
	t.Parallel()
	n := onLAN(rig.NewNode(t))
	list := n.WriteFile("list", "10.0.0.0/8\n")
	backup := n.WriteFile("backup", "table ip autoban {\nset blacklist {\ntype ipv4_addr\nflags interval\nelements = { 10.0.0.0/8 }\n}\n}\n")
	named := []string{"warning", "gateway 10.1.0.1", "resolver 10.2.0.53", "local network 10.1.0.0/24"}
	for _, args := range [][]string{{"add", "10.0.0.0/8"}, {"add", "--file", list}, {"import", list}, {"restore", backup}} {
		code, shown := atTerminal(n, args...)
		rig.Contains(t, shown, append(named, "--force")...)
		rig.Equal(t, code, 1)
		n.Holds("blacklist")

		code, shown = atTerminal(n, append(args, "--force")...)
		rig.Contains(t, shown, named...)
		rig.Equal(t, code, 0)
		n.Holds("blacklist", "10.0.0.0/8")
		n.Autoban("del", "10.0.0.0/8")

		script := n.Try(args...)
		rig.Contains(t, script.Stderr, named...)
		rig.Equal(t, script.Code, 0)
		n.Holds("blacklist", "10.0.0.0/8")
		rig.Contains(t, n.Autoban("check"), named...)
		n.Autoban("del", "10.0.0.0/8")
	}
	rig.Lacks(t, n.Autoban("check"), "warning")
}

func TestCheckSeesALocalNetworkThatIsBannedInParts(t *testing.T) {
	t.Parallel()
	n := onLAN(rig.NewNode(t))
	n.RunLine("allow 10.1.0.1")
	n.RunLine("ban 10.1.0.0/25")
	rig.Lacks(t, n.RunLine("check"), "warning")
	n.RunLine("ban 10.1.0.128/25 --for 1h")
	rig.Contains(t, n.RunLine("check"), "the blacklist holds the local network 10.1.0.0/24")
}

func TestSelfHarmIsNotSeenInHarmlessBans(t *testing.T) {
	t.Parallel()
	n := onLAN(rig.NewNode(t))
	for _, line := range []string{"add 10.1.0.77", "add 127.0.0.0/8", "add whitelist = 10.1.0.0/24 10.2.0.53", "add 10.0.0.0/8"} {
		code, shown := atTerminal(n, strings.Fields(line)...)
		rig.Equal(t, shown, "")
		rig.Equal(t, code, 0)
	}
	rig.Lacks(t, n.Autoban("check"), "warning")
}

// farGateway is outside the host's own network, which a group never blocks.
const farGateway = `link add wan type veth peer name switch
link set wan up
route add default via 203.0.113.1 dev wan onlink
`

func TestSelfHarmByAGroupNeedsForce(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.MustInput(farGateway, "ip", "-batch", "-")
	n.Configure("[asmanager]\nenabled = no\n[asban]\nbuckets = 0\ngroup = /24")
	code, shown := atTerminal(n, "add", "asban", "=", "203.0.113.0/24")
	rig.Contains(t, shown, "gateway 203.0.113.1", "--force")
	rig.Equal(t, code, 1)
	n.Holds("asban")
	rig.Contains(t, n.Try("add", "asban", "=", "203.0.113.0/24").Stderr, "gateway 203.0.113.1")
	n.Holds("asban", "203.0.113.0/24")
}

func TestSelfHarmByAFleetOrderNeedsForce(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	n := h.Join("edge1", "enforce = yes")
	n.MustInput(farGateway, "ip", "-batch", "-")
	code, shown := atTerminal(n.Node, "add", "--fleet", "203.0.113.0/24")
	rig.Contains(t, shown, "gateway 203.0.113.1", "--force")
	rig.Equal(t, code, 1)
	script := n.Try("add", "--fleet", "203.0.113.0/25", "192.0.2.0/24")
	rig.Contains(t, script.Stderr, "gateway 203.0.113.1")
	rig.Equal(t, script.Code, 0)
	n.Await("blacklist", "192.0.2.0/24")
	n.Holds("blacklist", "192.0.2.0/24") // A node never obeys an order to ban its own gateway.
}

func TestNeighbourDiscoveryAlwaysPasses(t *testing.T) {
	t.Parallel()
	const friend, stranger = "2001:db8:600d::1", "2001:db8:bad::1"
	n, clients := rig.NewNode(t), rig.NewHost(t)
	cable := rig.Connect(n.Host, []string{rig.Server6}, clients, []string{friend, stranger})
	n.Echo(rig.Server6, rig.EchoPort)
	n.Autoban("add", "::/0")
	n.Autoban("add", "whitelist", "=", friend)
	n.MustInput(`table ip6 witness {
		set seen { type icmpv6_type; flags dynamic; }
		chain after { type filter hook prerouting priority 0; ip6 saddr fe80::/10 add @seen { icmpv6 type }; }
	}`, "nft", "-f", "-")
	for _, h := range []*rig.Host{n.Host, clients} {
		h.Must("ip", "neighbour", "flush", "dev", cable, "nud", "all")
	}
	rig.Reaches(clients, friend)
	rig.Dropped(clients, stranger)

	// The client's kernel answers from its link-local address, and reports its groups there when it gains one.
	n.AddAddress(cable, "fe80::1/64")
	clients.AddAddress(cable, "fe80::2/64")
	n.Sysctl("net/ipv6/conf/all/forwarding", "1")
	n.Must("ip", "address", "add", "ff02::16/128", "dev", cable, "autojoin")
	clients.AddAddress(cable, "2001:db8:600d::77/128")
	n.Must("ip", "route", "add", "2001:db8:600d::77", "via", "fe80::2", "dev", cable)
	conn, err := n.DialContext(t.Context(), "udp", "[2001:db8:600d::77]:9")
	rig.Check(t, err)
	defer conn.Close()
	rig.Eventually(t, "an advertisement and an MLD report have passed", func() bool {
		_, _ = conn.Write([]byte("?")) // It only has to make the host ask for its neighbour.
		seen := n.Must("nft", "list", "set", "ip6", "witness", "seen")
		return strings.Contains(seen, "nd-neighbor-advert") && strings.Contains(seen, "mld2-listener-report")
	})
}

func TestWhyKnowsThatLoopbackPasses(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Clients(rig.Attacker)
	n.Autoban("add", "0.0.0.0/0")
	rig.Reaches(n.Host, rig.Server4)
	for _, own := range []string{"127.0.0.1", rig.Server4} {
		rig.Contains(t, n.Autoban("why", own), "is not dropped", "loopback")
		rig.Contains(t, n.Autoban("why", "--json", own), `"dropped": false`)
	}
}

func TestWhyKnowsThatNothingEnforces(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	n.Configure("[asmanager]\nenabled = no\n[autoban]\ndrop = no")
	n.Autoban("add", "jail", "=", rig.Attacker, "2001:db8:bad::1")
	rig.Reaches(clients, rig.Attacker)
	rig.Contains(t, n.Autoban("why", rig.Attacker), "is not dropped", "no enforcer")
	rig.Contains(t, n.Autoban("check"), "warning: policy default has drop = no and no enforcer")

	n.Must("nft", "add table inet mine; add set inet mine banned { type ipv4_addr; flags timeout; }")
	n.Configure("[asmanager]\nenabled = no\n[autoban]\nset4 = inet mine banned")
	rig.Contains(t, n.Autoban("why", rig.Attacker), "is dropped by jail")
	rig.Contains(t, n.Autoban("why", "2001:db8:bad::1"), "is not dropped")
}

// withContainer routes to a host with an echo service on 172.17.0.2:80, and returns the cable to it.
func withContainer(n *rig.Node) string {
	container := rig.NewHost(n.T)
	cable := rig.Connect(n.Host, []string{"172.17.0.1"}, container, []string{"172.17.0.2"})
	container.Must("ip", "route", "add", "default", "via", "172.17.0.1", "dev", cable, "onlink")
	container.Echo("172.17.0.2", 80)
	n.Sysctl("net/ipv4/ip_forward", "1")
	return cable
}

const publish8080 = "table ip published { chain c { type nat hook prerouting priority dstnat; meta l4proto %s th dport 8080 dnat to 172.17.0.2:80; }; }"

func TestWhyKnowsOfAPortThatIsPublishedAsAnother(t *testing.T) {
	t.Parallel()
	for tool, args := range map[string][]string{
		"nft":          {fmt.Sprintf(publish8080, "tcp")},
		"iptables-nft": strings.Fields("-t nat -A PREROUTING -p tcp --dport 8080 -j DNAT --to-destination 172.17.0.2:80"),
	} {
		t.Run(tool, func(t *testing.T) {
			n := rig.NewNode(t)
			clients := n.Clients(rig.Attacker)
			withContainer(n)
			n.Must(tool, args...)
			n.Configure("[asmanager]\nenabled = no\n[autoban]\nports = tcp/80")
			n.Autoban("add", "jail", "=", rig.Attacker)
			clients.AssertReaches("tcp", rig.Attacker, rig.Server4, 8080)
			rig.Contains(t, n.Autoban("why", rig.Attacker), "But tcp/80 is published as tcp/8080")
			rig.Contains(t, n.Autoban("check"), "warning: tcp/80 is published as tcp/8080")

			n.Configure("[asmanager]\nenabled = no\n[autoban]\nports = tcp/80 tcp/8080")
			n.Autoban("restore")
			clients.AssertDropped("tcp", rig.Attacker, rig.Server4, 8080)
			rig.Lacks(t, n.Autoban("why", rig.Attacker)+n.Autoban("check"), "published")
		})
	}
}

func TestWhyKnowsOfABridge(t *testing.T) {
	t.Parallel()
	const guest = "198.51.100.80"
	n, clients, vm := rig.NewNode(t), rig.NewHost(t), rig.NewHost(t)
	n.Must("ip", "link", "add", "name", "br0", "up", "type", "bridge")
	for i, end := range []struct {
		host      *rig.Host
		own, peer string
	}{{clients, rig.Attacker, guest}, {vm, guest, rig.Attacker}} {
		cable := rig.Connect(n.Host, nil, end.host, []string{end.own})
		n.Must("ip", "link", "set", cable, "master", "br0")
		end.host.Must("ip", "link", "set", cable, "address", fmt.Sprint("02:00:00:00:01:0", i))
		end.host.Must("ip", "route", "add", end.peer, "dev", cable)
	}
	vm.Echo(guest, rig.EchoPort)
	const setting = "net/bridge/bridge-nf-call-iptables"
	_, errFilter := os.Stat("/proc/sys/" + setting)
	if errFilter == nil {
		n.Sysctl(setting, "0")
	}
	n.Autoban("add", rig.Attacker)
	clients.AssertReaches("udp", rig.Attacker, guest, rig.EchoPort)
	rig.Contains(t, n.Autoban("why", rig.Attacker), "But traffic between the ports of bridge br0")
	rig.Contains(t, n.Autoban("check"), "warning: traffic between the ports of bridge br0")
	if errFilter == nil {
		n.Sysctl(setting, "1")
		clients.AssertDropped("udp", rig.Attacker, guest, rig.EchoPort)
		rig.Lacks(t, n.Autoban("why", rig.Attacker)+n.Autoban("check"), "br0")
	}
}

func TestWhyKnowsOfAFlowtable(t *testing.T) {
	t.Parallel()
	n, clients := rig.NewNode(t), rig.NewHost(t)
	outer, inner := rig.Connect(n.Host, []string{rig.Server4}, clients, []string{rig.Attacker}), withContainer(n)
	if r := n.Run(exec.Command("nft", "add table ip fast; add flowtable ip fast flows { hook ingress priority 0; devices = { "+outer+", "+inner+" }; }")); r.Code != 0 {
		t.Skip("this kernel has no flowtables; make test-kernels runs this test: ", r.Stderr)
	}
	n.Must("nft", fmt.Sprintf(publish8080, "udp"))
	n.Must("nft", "add chain ip fast c { type filter hook forward priority 0; }; add rule ip fast c meta l4proto udp flow add @flows")
	flow, err := clients.DialFrom("udp", rig.Attacker, rig.Server4, 8080, rig.Patience)
	rig.Check(t, err)
	defer flow.Close()
	rig.Eventually(t, "the flow is offloaded", func() bool {
		return rig.Answers(flow) && strings.Contains(n.Must("cat", "/proc/self/net/nf_conntrack"), "[OFFLOAD]")
	})
	n.Autoban("add", rig.Attacker)
	rig.Eventually(t, "the flow goes on", func() bool { return rig.Answers(flow) })
	clients.AssertDropped("udp", rig.Attacker, rig.Server4, 8080)
	rig.Contains(t, n.Autoban("why", rig.Attacker), "But a forwarded flow that is already in the flowtable flows of table fast")
	rig.Contains(t, n.Autoban("check"), "warning: a forwarded flow")
}

func TestATerminalIsKnownWithOneStreamRedirected(t *testing.T) {
	t.Parallel()
	n := onLAN(rig.NewNode(t))
	n.RunLine("ban 192.0.2.1 192.0.2.9")
	for _, redirect := range []string{"2>&1 | cat", "</dev/null"} {
		rig.Contains(t, n.Typed("", "del blacklist 192.0.2.1 "+redirect).Stdout, "nothing was changed")
		rig.Contains(t, n.Typed("", "ban 10.0.0.0/8 "+redirect).Stdout, "nothing was changed")
		n.Holds("blacklist", "192.0.2.1", "192.0.2.9")
	}
	n.Typed("", "del blacklist 192.0.2.1 </dev/null 2>&1 | cat")
	n.Holds("blacklist")
}
