package spared_test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"autoban/tests/rig"
)

// A nameServer answers on a node's loopback. A record is an address, or for SRV the name of a target.
type nameServer struct {
	mu      sync.Mutex
	records map[string][]string
	silent  bool
	asked   int
}

const ownResolverScript = `#!/bin/sh
binary=%[2]s
[ "$1" = run ] && binary=%[3]s
exec unshare -m sh -ec '
	mount -t overlay -o lowerdir=%[1]s/etc:/etc overlay /etc
	mount --bind %[1]s/run /run
	exec "$0" "$@"' "$binary" "$@"
`

// newNameServer also gives the node's commands its files resolv.conf and run/ in place of the machine's.
func newNameServer(n *rig.Node) *nameServer {
	n.WriteFile("resolv.conf", "nameserver 127.0.0.53\noptions timeout:30\n")
	n.WriteFile("run/systemd/resolve/resolv.conf", "")
	rig.Check(n.T, os.Mkdir(n.Path("etc"), 0o755))
	rig.Check(n.T, os.Symlink(n.Path("resolv.conf"), n.Path("etc/resolv.conf")))
	script := fmt.Sprintf(ownResolverScript, n.Dir, rig.PlainBinary(n.T), n.Binary)
	n.Binary = n.Path("autoban")
	// Another process writes it, since a fork of this one could still have it open for writing when it is run.
	n.MustInput(script, "install", "/dev/stdin", n.Binary)

	s := &nameServer{records: map[string][]string{}}
	go s.serve(n.ListenPacket("udp", "127.0.0.53:53"))
	return s
}

func (s *nameServer) set(name string, records ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.records[name+"."] = records
}

func (s *nameServer) silence() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.silent = true
}

func (s *nameServer) questions() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.asked
}

func (s *nameServer) serve(conn net.PacketConn) {
	buf := make([]byte, 1500)
	for {
		size, from, err := conn.ReadFrom(buf)
		if err != nil {
			return
		}
		var m dnsmessage.Message
		if m.Unpack(buf[:size]) == nil && s.answer(&m) {
			reply, _ := m.Pack()
			_, _ = conn.WriteTo(reply, from)
		}
	}
}

func (s *nameServer) answer(m *dnsmessage.Message) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked++
	q := m.Questions[0]
	m.Response, m.RecursionAvailable = true, true
	if len(s.records[q.Name.String()]) == 0 {
		m.RCode = dnsmessage.RCodeNameError
	}
	for _, record := range s.records[q.Name.String()] {
		var body dnsmessage.ResourceBody
		switch addr, _ := netip.ParseAddr(record); {
		case q.Type == dnsmessage.TypeA && addr.Is4():
			body = &dnsmessage.AResource{A: addr.As4()}
		case q.Type == dnsmessage.TypeAAAA && addr.Is6():
			body = &dnsmessage.AAAAResource{AAAA: addr.As16()}
		case q.Type == dnsmessage.TypeSRV:
			body = &dnsmessage.SRVResource{Port: 5060, Target: dnsmessage.MustNewName(record + ".")}
		default:
			continue
		}
		m.Answers = append(m.Answers, dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: body})
	}
	return !s.silent
}

const namedWhitelist = "[asmanager]\nenabled = no\n[autoban]\nmaxcount = 1\nwhitelist = 192.0.2.0/28, office.example"

func TestWhitelistedNameFollowsDNS(t *testing.T) {
	t.Parallel()
	const office, office6, moved = "203.0.113.5", "2001:db8:600d::5", "203.0.113.9"
	n := rig.NewNode(t)
	dns, clients := newNameServer(n), n.Clients(office, office6, moved)
	n.Configure(namedWhitelist)
	daemon := n.Daemon()
	daemon.AwaitLog("does not resolve")
	rig.Contains(t, n.Autoban("check"), "whitelist office.example: warning: it does not resolve")

	dns.set("office.example", office)
	n.Await("whitelist", office)
	dns.set("office.example", office, office6)
	n.Reload(daemon, namedWhitelist)
	n.Await("whitelist", office6)
	n.Autoban("report", "fail", office)
	n.Holds("jail")
	n.Autoban("add", "blacklist", "=", "203.0.113.0/24")
	rig.Reaches(clients, office)
	rig.Dropped(clients, moved)
	rig.Contains(t, n.Autoban("why", office), "whitelisted as office.example")
	rig.Contains(t, n.Autoban("show"), office+" is office.example")
	rig.Contains(t, n.Autoban("show", "--json"), "office.example")
	rig.Contains(t, n.Autoban("check"), "whitelist office.example: "+office+" "+office6)

	dns.set("office.example", moved)
	n.Reload(daemon, namedWhitelist)
	rig.Reaches(clients, moved)
	rig.Dropped(clients, office)

	n.Reload(daemon, "[asmanager]\nenabled = no")
	n.Holds("whitelist")
}

func TestWhitelistedNameOutlastsDNS(t *testing.T) {
	t.Parallel()
	const office, guesser = "203.0.113.5", "203.0.113.66"
	n := rig.NewNode(t)
	dns := newNameServer(n)
	dns.set("office.example", office)
	n.Configure(namedWhitelist)
	daemon := n.Daemon()
	n.Await("whitelist", office)
	dns.set("office.example")
	daemon.Signal(syscall.SIGHUP)
	daemon.AwaitLog("does not resolve")
	n.Holds("whitelist", "192.0.2.0/28", office)
	rig.Equal(t, daemon.Stop(), 0)

	dns.silence()
	n.Must("nft", "flush", "ruleset")
	rig.Check(t, os.Remove(n.StateFile()))
	asked := dns.questions()
	n.Autoban("del", "whitelist", "=", "all")
	n.Autoban("report", "fail", office)
	n.Autoban("restore")
	n.Holds("whitelist", "192.0.2.0/28", office)
	n.Holds("jail")
	rig.Equal(t, dns.questions(), asked)

	daemon = n.Daemon()
	n.Autoban("report", "fail", office)
	n.Autoban("report", "fail", guesser)
	n.Holds("jail", guesser)
	rig.Equal(t, daemon.Stop(), 0)
	rig.Lacks(t, daemon.Stderr.String(), `part="peers and names"`, "does not resolve") // It has not waited for the lookup to time out.
}
