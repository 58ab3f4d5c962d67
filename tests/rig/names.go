package rig

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"

	"golang.org/x/net/dns/dnsmessage"
)

// A NameServer answers on a node's loopback. A record is an address, or for SRV the name of a target,
// or for NAPTR the name of SRV records, which begins with an underscore.
type NameServer struct {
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

// NewNameServer also gives the node's commands its files resolv.conf and run/ in place of the machine's.
func NewNameServer(n *Node) *NameServer {
	n.WriteFile("resolv.conf", "nameserver 127.0.0.53\noptions timeout:30\n")
	n.WriteFile("run/systemd/resolve/resolv.conf", "")
	Check(n.T, os.Mkdir(n.Path("etc"), 0o755))
	Check(n.T, os.Symlink(n.Path("resolv.conf"), n.Path("etc/resolv.conf")))
	script := fmt.Sprintf(ownResolverScript, n.Dir, n.Command().Path, n.Binary)
	n.Binary = n.Path("autoban")
	// Another process writes it, since a fork of this one could still have it open for writing when it is run.
	n.MustInput(script, "install", "/dev/stdin", n.Binary)

	s := &NameServer{records: map[string][]string{}}
	s.ServeOn(n.Host)
	return s
}

// ServeOn also answers on another host, such as the node's after a reboot.
func (s *NameServer) ServeOn(h *Host) { go s.serve(h.ListenPacket("udp", "127.0.0.53:53")) }

// Set replaces the records of a name.
func (s *NameServer) Set(name string, records ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.records[name+"."] = records
}

// Silence ends all answers.
func (s *NameServer) Silence() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.silent = true
}

// Questions returns how many have come.
func (s *NameServer) Questions() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.asked
}

func (s *NameServer) serve(conn net.PacketConn) {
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

func (s *NameServer) answer(m *dnsmessage.Message) bool {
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
		case q.Type == typeNAPTR && record[0] == '_':
			body = naptr(record)
		case q.Type == dnsmessage.TypeSRV:
			body = &dnsmessage.SRVResource{Port: 5060, Target: dnsmessage.MustNewName(record + ".")}
		default:
			continue
		}
		m.Answers = append(m.Answers, dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: body})
	}
	return !s.silent
}

const typeNAPTR dnsmessage.Type = 35

func naptr(service string) dnsmessage.ResourceBody {
	data := []byte{0, 10, 0, 10} // the order and the preference
	for _, text := range append([]string{"S", "SIP+D2U", ""}, strings.Split(service+".", ".")...) {
		data = append(append(data, byte(len(text))), text...)
	}
	return &dnsmessage.UnknownResource{Type: typeNAPTR, Data: data}
}
