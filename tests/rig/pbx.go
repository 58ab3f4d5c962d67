package rig

import (
	"bufio"
	"crypto/md5"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
)

// A PBX stands in for Asterisk's manager interface, with the words and fields of the recordings.
// It is the easiest way for a test to report failures.
type PBX struct {
	node     *Node
	Listener net.Listener

	mu     sync.Mutex
	Deaf   bool     // the user lacks read = security
	Mute   net.Conn // gets no more answers, as if it were half open
	Conn   net.Conn
	Calls  net.Conn // has logged in for call events, and may only read them
	logins int
	Heard  strings.Builder
}

// PBXSecret is the password that a PBX accepts.
const PBXSecret = "6003.438"

// NewPBX starts one on the node's loopback. Put its section into the configuration.
func NewPBX(n *Node) *PBX { return ServePBX(n, n.Listen("tcp", "127.0.0.1:0")) }

// ServePBX is NewPBX on a listener of the test's.
func ServePBX(n *Node, listener net.Listener) *PBX {
	p := &PBX{node: n, Listener: listener}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go p.serve(conn)
		}
	}()
	return p
}

// Section returns [asmanager], or [asmanager.NAME], for this PBX. More keys may follow it.
func (p *PBX) Section(name ...string) string {
	return fmt.Sprintf("[%s]\nserver = %s\nusername = autoban\nsecret = %s\n",
		strings.Join(append([]string{"asmanager"}, name...), "."), p.Listener.Addr(), PBXSecret)
}

// Guarded makes a node with a PBX and some more configuration, and starts its daemon.
func (n *Node) Guarded(more ...string) (*PBX, *Process) {
	n.T.Helper()
	p := NewPBX(n)
	n.Configure(append([]string{p.Section()}, more...)...)
	daemon := n.Daemon()
	daemon.AwaitLog("listening to Asterisk")
	return p, daemon
}

func (p *PBX) serve(conn net.Conn) {
	defer conn.Close()
	fmt.Fprint(conn, "Asterisk Call Manager/9.0.0\r\n")
	action := map[string]string{}
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		if key, value, ok := strings.Cut(lines.Text(), ": "); ok {
			action[key] = value
		} else if !p.answer(conn, action) {
			return
		} else {
			clear(action)
		}
	}
}

func (p *PBX) answer(conn net.Conn, action map[string]string) (stay bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fmt.Fprintln(&p.Heard, action)
	var reply strings.Builder // It is written at once, since autoban waits only so long for the event of its login.
	defer func() { _, _ = io.WriteString(conn, reply.String()) }()
	respond := func(response, line string) {
		fmt.Fprintf(&reply, "Response: %s\r\nActionID: %s\r\n%s\r\n\r\n", response, action["ActionID"], line)
	}
	const challenge = "840415273"
	switch {
	case p.Mute == conn:
	case action["Action"] == "Ping":
		respond("Success", "Ping: Pong")
	case action["Action"] == "ListCommands":
		respond("Success", "Ping: Keepalive command.  (Priv: <none>)")
		p.Calls = conn
	case action["Action"] == "Challenge":
		respond("Success", "Challenge: "+challenge)
	case action["Secret"] != PBXSecret && action["Key"] != fmt.Sprintf("%x", md5.Sum([]byte(challenge+PBXSecret))):
		respond("Error", "Message: Authentication failed")
		return false
	case action["Events"] == "call":
		respond("Success", "Message: Authentication accepted")
	default:
		respond("Success", "Message: Authentication accepted")
		if p.Conn, p.logins = conn, p.logins+1; !p.Deaf {
			reply.WriteString(SecurityEvent("SuccessfulAuth", "AMI", "autoban", "127.0.0.1", "UsingPassword: 0\r\n"))
		}
	}
	return true
}

// With runs a function under the lock of the PBX's fields.
func (p *PBX) With(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

// LoginCount returns how many logins have succeeded.
func (p *PBX) LoginCount() (n int) {
	p.With(func() { n = p.logins })
	return n
}

// AwaitLogins waits until so many logins have succeeded in all.
func (p *PBX) AwaitLogins(n int) {
	p.node.T.Helper()
	Eventually(p.node.T, fmt.Sprint("the PBX has had ", n, " logins"), func() bool { return p.LoginCount() >= n })
}

// Send writes to whoever logged in last.
func (p *PBX) Send(text string) {
	p.node.T.Helper()
	p.AwaitLogins(1)
	p.mu.Lock()
	defer p.mu.Unlock()
	_, err := io.WriteString(p.Conn, text)
	Check(p.node.T, err)
}

// SendCalls writes to the guard on calls.
func (p *PBX) SendCalls(text string) {
	p.node.T.Helper()
	var conn net.Conn
	Eventually(p.node.T, "the guard on calls has logged in", func() bool {
		p.With(func() { conn = p.Calls })
		return conn != nil
	})
	p.mu.Lock()
	defer p.mu.Unlock()
	_, err := io.WriteString(conn, text)
	Check(p.node.T, err)
}

// Fail reports wrong passwords from an address.
func (p *PBX) Fail(addr string, times int) {
	p.node.T.Helper()
	p.Send(strings.Repeat(Failure(addr, "100"), times))
}

// Failure returns the event of a wrong password.
func Failure(addr, account string) string {
	return SecurityEvent("InvalidPassword", "PJSIP", account, addr, "")
}

// Success returns the event of a right password.
func Success(addr, account string) string {
	return SecurityEvent("SuccessfulAuth", "PJSIP", account, addr, "UsingPassword: 1\r\n")
}

// SecurityEvent returns any security event. Each line of the extras ends in CRLF.
func SecurityEvent(name, service, account, addr, extras string) string {
	family := "IPV4"
	if netip.MustParseAddr(addr).Is6() {
		family = "IPV6"
	}
	return "Event: " + name + "\r\nPrivilege: security,all\r\nEventTV: 2026-12-21T12:03:08.407+0000\r\nSeverity: Error\r\n" +
		"Service: " + service + "\r\nEventVersion: 1\r\nAccountID: " + account + "\r\nSessionID: f2f868f200bb3783\r\n" +
		"LocalAddress: IPV4/UDP/198.51.100.1/5060\r\nRemoteAddress: " + family + "/UDP/" + addr + "/58665\r\n" + extras + "\r\n"
}

// Settle returns once all that was sent has been decided, since a last failure from a new address has been.
// It leaves no trace in the sets of the default policy, which must have a maxcount above 1.
func (p *PBX) Settle() {
	p.node.T.Helper()
	const marker = "192.0.2.254"
	p.Fail(marker, 1)
	p.node.Await("watch", marker)
	p.node.Must("nft", "delete element ip autoban watch { "+marker+" }")
}

// Offer is Send for a daemon that may be dead.
func (p *PBX) Offer(text string) {
	p.With(func() {
		if p.Conn != nil {
			_, _ = io.WriteString(p.Conn, text)
		}
	})
}

// PJSIPIdentify returns a section of pjsip.conf that names a peer by its address.
func PJSIPIdentify(name, match string) string {
	return "[" + name + "]\ntype=identify\nmatch=" + match + "\n"
}
