package tests

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"autoban/tests/rig"
)

// onLAN gives a node the network 10.1.0.0/24, the gateway 10.1.0.1 and the resolver 10.2.0.53.
func onLAN(n *node) *node {
	n.MustInput("link add lan type veth peer name switch\nlink set lan up\naddress add 10.1.0.2/24 dev lan\n"+
		"route add default via 10.1.0.1\n", "ip", "-batch", "-")
	newNameServer(n)
	n.write("run/systemd/resolve/resolv.conf", "nameserver 10.2.0.53\n")
	return n
}

// atTerminal runs a command as a person would, and returns its exit code and what it showed.
func (n *node) atTerminal(args ...string) (int, string) {
	r := n.typed("", strings.Join(args, " "))
	return r.Code, r.Stdout
}

func TestAGatewayThatLeavesTheWhitelistIsToldOf(t *testing.T) {
	t.Parallel()
	n := onLAN(newNode(t))
	n.do("allow 10.1.0.1")
	n.do("ban 10.1.0.0/25")
	lacks(t, n.try("status").Stdout, "gateway")
	n.refuses(0, []string{"del", "whitelist", "=", "10.1.0.1"}, "warning: the blacklist now drops this host's gateway 10.1.0.1")
	n.refuses(1, []string{"status"}, "The blacklist drops this host's gateway 10.1.0.1.", "autoban allow 10.1.0.1")
}

func TestSelfHarmIsRefusedAtATerminalAndAScriptIsWarned(t *testing.T) {
	t.Parallel()
	n := onLAN(newNode(t))
	list := n.write("list", "10.0.0.0/8\n")
	backup := n.write("backup", "table ip autoban {\nset blacklist {\ntype ipv4_addr\nflags interval\nelements = { 10.0.0.0/8 }\n}\n}\n")
	named := []string{"warning", "gateway 10.1.0.1", "resolver 10.2.0.53", "local network 10.1.0.0/24"}
	for _, args := range [][]string{{"add", "10.0.0.0/8"}, {"add", "--file", list}, {"import", list}, {"restore", backup}} {
		code, shown := n.atTerminal(args...)
		contains(t, shown, append(named, "--force")...)
		equal(t, code, 1)
		n.holds("blacklist")

		code, shown = n.atTerminal(append(args, "--force")...)
		contains(t, shown, named...)
		equal(t, code, 0)
		n.holds("blacklist", "10.0.0.0/8")
		n.autoban("del", "10.0.0.0/8")

		script := n.try(args...)
		contains(t, script.Stderr, named...)
		equal(t, script.Code, 0)
		n.holds("blacklist", "10.0.0.0/8")
		contains(t, n.autoban("check"), named...)
		n.autoban("del", "10.0.0.0/8")
	}
	lacks(t, n.autoban("check"), "warning")
}

func TestCheckSeesALocalNetworkThatIsBannedInParts(t *testing.T) {
	t.Parallel()
	n := onLAN(newNode(t))
	n.do("allow 10.1.0.1")
	n.do("ban 10.1.0.0/25")
	lacks(t, n.do("check"), "warning")
	n.do("ban 10.1.0.128/25 --for 1h")
	contains(t, n.do("check"), "the blacklist holds the local network 10.1.0.0/24")
}

func TestSelfHarmIsNotSeenInHarmlessBans(t *testing.T) {
	t.Parallel()
	n := onLAN(newNode(t))
	for _, line := range []string{"add 10.1.0.77", "add 127.0.0.0/8", "add whitelist = 10.1.0.0/24 10.2.0.53", "add 10.0.0.0/8"} {
		code, shown := n.atTerminal(strings.Fields(line)...)
		equal(t, shown, "")
		equal(t, code, 0)
	}
	lacks(t, n.autoban("check"), "warning")
}

// farGateway is outside the host's own network, which a group never blocks.
const farGateway = `link add wan type veth peer name switch
link set wan up
route add default via 203.0.113.1 dev wan onlink
`

func TestSelfHarmByAGroupNeedsForce(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.MustInput(farGateway, "ip", "-batch", "-")
	n.configure("[asmanager]\nenabled = no\n[asban]\nbuckets = 0\ngroup = /24")
	code, shown := n.atTerminal("add", "asban", "=", "203.0.113.0/24")
	contains(t, shown, "gateway 203.0.113.1", "--force")
	equal(t, code, 1)
	n.holds("asban")
	contains(t, n.try("add", "asban", "=", "203.0.113.0/24").Stderr, "gateway 203.0.113.1")
	n.holds("asban", "203.0.113.0/24")
}

func TestSelfHarmByAFleetOrderNeedsForce(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	n := h.join("edge1", "enforce = yes")
	n.MustInput(farGateway, "ip", "-batch", "-")
	code, shown := n.atTerminal("add", "--fleet", "203.0.113.0/24")
	contains(t, shown, "gateway 203.0.113.1", "--force")
	equal(t, code, 1)
	script := n.try("add", "--fleet", "203.0.113.0/25", "192.0.2.0/24")
	contains(t, script.Stderr, "gateway 203.0.113.1")
	equal(t, script.Code, 0)
	n.await("blacklist", "192.0.2.0/24")
	n.holds("blacklist", "192.0.2.0/24") // A node never obeys an order to ban its own gateway.
}

func TestNeighbourDiscoveryAlwaysPasses(t *testing.T) {
	t.Parallel()
	const friend, stranger = "2001:db8:600d::1", "2001:db8:bad::1"
	n, clients := newNode(t), rig.NewHost(t)
	cable := rig.Connect(n.Host, []string{server6}, clients, []string{friend, stranger})
	n.Echo(server6, echoPort)
	n.autoban("add", "::/0")
	n.autoban("add", "whitelist", "=", friend)
	n.MustInput(`table ip6 witness {
		set seen { type icmpv6_type; flags dynamic; }
		chain after { type filter hook prerouting priority 0; ip6 saddr fe80::/10 add @seen { icmpv6 type }; }
	}`, "nft", "-f", "-")
	for _, h := range []*rig.Host{n.Host, clients} {
		h.Must("ip", "neighbour", "flush", "dev", cable, "nud", "all")
	}
	reaches(clients, friend)
	dropped(clients, stranger)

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
	n := newNode(t)
	n.clients(attacker)
	n.autoban("add", "0.0.0.0/0")
	reaches(n.Host, server4)
	for _, own := range []string{"127.0.0.1", server4} {
		contains(t, n.autoban("why", own), "is not dropped", "loopback")
		contains(t, n.autoban("why", "--json", own), `"dropped": false`)
	}
}

func TestWhyKnowsThatNothingEnforces(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker)
	n.configure("[asmanager]\nenabled = no\n[autoban]\ndrop = no")
	n.autoban("add", "jail", "=", attacker, "2001:db8:bad::1")
	reaches(clients, attacker)
	contains(t, n.autoban("why", attacker), "is not dropped", "no enforcer")
	contains(t, n.autoban("check"), "warning: policy default has drop = no and no enforcer")

	n.Must("nft", "add table inet mine; add set inet mine banned { type ipv4_addr; flags timeout; }")
	n.configure("[asmanager]\nenabled = no\n[autoban]\nset4 = inet mine banned")
	contains(t, n.autoban("why", attacker), "is dropped by jail")
	contains(t, n.autoban("why", "2001:db8:bad::1"), "is not dropped")
}

// withContainer routes to a host with an echo service on 172.17.0.2:80, and returns the cable to it.
func (n *node) withContainer() string {
	container := rig.NewHost(n.t)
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
			n := newNode(t)
			clients := n.clients(attacker)
			n.withContainer()
			n.Must(tool, args...)
			n.configure("[asmanager]\nenabled = no\n[autoban]\nports = tcp/80")
			n.autoban("add", "jail", "=", attacker)
			clients.AssertReaches("tcp", attacker, server4, 8080)
			contains(t, n.autoban("why", attacker), "But tcp/80 is published as tcp/8080")
			contains(t, n.autoban("check"), "warning: tcp/80 is published as tcp/8080")

			n.configure("[asmanager]\nenabled = no\n[autoban]\nports = tcp/80 tcp/8080")
			n.autoban("restore")
			clients.AssertDropped("tcp", attacker, server4, 8080)
			lacks(t, n.autoban("why", attacker)+n.autoban("check"), "published")
		})
	}
}

func TestWhyKnowsOfABridge(t *testing.T) {
	t.Parallel()
	const guest = "198.51.100.80"
	n, clients, vm := newNode(t), rig.NewHost(t), rig.NewHost(t)
	n.Must("ip", "link", "add", "name", "br0", "up", "type", "bridge")
	for i, end := range []struct {
		host      *rig.Host
		own, peer string
	}{{clients, attacker, guest}, {vm, guest, attacker}} {
		cable := rig.Connect(n.Host, nil, end.host, []string{end.own})
		n.Must("ip", "link", "set", cable, "master", "br0")
		end.host.Must("ip", "link", "set", cable, "address", fmt.Sprint("02:00:00:00:01:0", i))
		end.host.Must("ip", "route", "add", end.peer, "dev", cable)
	}
	vm.Echo(guest, echoPort)
	const setting = "net/bridge/bridge-nf-call-iptables"
	_, errFilter := os.Stat("/proc/sys/" + setting)
	if errFilter == nil {
		n.Sysctl(setting, "0")
	}
	n.autoban("add", attacker)
	clients.AssertReaches("udp", attacker, guest, echoPort)
	contains(t, n.autoban("why", attacker), "But traffic between the ports of bridge br0")
	contains(t, n.autoban("check"), "warning: traffic between the ports of bridge br0")
	if errFilter == nil {
		n.Sysctl(setting, "1")
		clients.AssertDropped("udp", attacker, guest, echoPort)
		lacks(t, n.autoban("why", attacker)+n.autoban("check"), "br0")
	}
}

func TestWhyKnowsOfAFlowtable(t *testing.T) {
	t.Parallel()
	n, clients := newNode(t), rig.NewHost(t)
	outer, inner := rig.Connect(n.Host, []string{server4}, clients, []string{attacker}), n.withContainer()
	if r := n.Run(exec.Command("nft", "add table ip fast; add flowtable ip fast flows { hook ingress priority 0; devices = { "+outer+", "+inner+" }; }")); r.Code != 0 {
		t.Skip("this kernel has no flowtables; make test-kernels runs this test: ", r.Stderr)
	}
	n.Must("nft", fmt.Sprintf(publish8080, "udp"))
	n.Must("nft", "add chain ip fast c { type filter hook forward priority 0; }; add rule ip fast c meta l4proto udp flow add @flows")
	flow, err := clients.DialFrom("udp", attacker, server4, 8080, rig.Patience)
	rig.Check(t, err)
	defer flow.Close()
	rig.Eventually(t, "the flow is offloaded", func() bool {
		return rig.Answers(flow) && strings.Contains(n.Must("cat", "/proc/self/net/nf_conntrack"), "[OFFLOAD]")
	})
	n.autoban("add", attacker)
	rig.Eventually(t, "the flow goes on", func() bool { return rig.Answers(flow) })
	clients.AssertDropped("udp", attacker, server4, 8080)
	contains(t, n.autoban("why", attacker), "But a forwarded flow that is already in the flowtable flows of table fast")
	contains(t, n.autoban("check"), "warning: a forwarded flow")
}

func TestATerminalIsKnownWithOneStreamRedirected(t *testing.T) {
	t.Parallel()
	n := onLAN(newNode(t))
	n.do("ban 192.0.2.1 192.0.2.9")
	for _, redirect := range []string{"2>&1 | cat", "</dev/null"} {
		contains(t, n.typed("", "del blacklist 192.0.2.1 "+redirect).Stdout, "nothing was changed")
		contains(t, n.typed("", "ban 10.0.0.0/8 "+redirect).Stdout, "nothing was changed")
		n.holds("blacklist", "192.0.2.1", "192.0.2.9")
	}
	n.typed("", "del blacklist 192.0.2.1 </dev/null 2>&1 | cat")
	n.holds("blacklist")
}
