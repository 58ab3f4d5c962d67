package tests

import (
	"bufio"
	"crypto/md5"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"

	"autoban/tests/rig"
)

// A pbx stands in for Asterisk's manager interface, with the words and fields of the recordings.
// It is the easiest way for a test to report failures.
type pbx struct {
	node     *node
	listener net.Listener

	mu     sync.Mutex
	deaf   bool     // the user lacks read = security
	mute   net.Conn // gets no more answers, as if it were half open
	conn   net.Conn
	logins int
	heard  strings.Builder
}

const pbxSecret = "6003.438"

// newPBX starts one on the node's loopback. Put its section into the configuration.
func newPBX(n *node) *pbx { return servePBX(n, n.Listen("tcp", "127.0.0.1:0")) }

func servePBX(n *node, listener net.Listener) *pbx {
	p := &pbx{node: n, listener: listener}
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

// section returns [asmanager], or [asmanager.NAME], for this PBX. More keys may follow it.
func (p *pbx) section(name ...string) string {
	return fmt.Sprintf("[%s]\nserver = %s\nusername = autoban\nsecret = %s\n",
		strings.Join(append([]string{"asmanager"}, name...), "."), p.listener.Addr(), pbxSecret)
}

// guarded makes a node with a PBX and some more configuration, and starts its daemon.
func (n *node) guarded(more ...string) (*pbx, *rig.Process) {
	n.t.Helper()
	p := newPBX(n)
	n.configure(append([]string{p.section()}, more...)...)
	daemon := n.daemon()
	daemon.AwaitLog("listening to Asterisk")
	return p, daemon
}

func (p *pbx) serve(conn net.Conn) {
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

func (p *pbx) answer(conn net.Conn, action map[string]string) (stay bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fmt.Fprintln(&p.heard, action)
	var reply strings.Builder // It is written at once, since autoban waits only so long for the event of its login.
	defer func() { _, _ = io.WriteString(conn, reply.String()) }()
	respond := func(response, line string) {
		fmt.Fprintf(&reply, "Response: %s\r\nActionID: %s\r\n%s\r\n\r\n", response, action["ActionID"], line)
	}
	const challenge = "840415273"
	switch {
	case p.mute == conn:
	case action["Action"] == "Ping":
		respond("Success", "Ping: Pong")
	case action["Action"] == "Challenge":
		respond("Success", "Challenge: "+challenge)
	case action["Secret"] != pbxSecret && action["Key"] != fmt.Sprintf("%x", md5.Sum([]byte(challenge+pbxSecret))):
		respond("Error", "Message: Authentication failed")
		return false
	default:
		respond("Success", "Message: Authentication accepted")
		if p.conn, p.logins = conn, p.logins+1; !p.deaf {
			reply.WriteString(securityEvent("SuccessfulAuth", "AMI", "autoban", "127.0.0.1", "UsingPassword: 0\r\n"))
		}
	}
	return true
}

func (p *pbx) with(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

func (p *pbx) loginCount() (n int) {
	p.with(func() { n = p.logins })
	return n
}

func (p *pbx) awaitLogins(n int) {
	p.node.t.Helper()
	rig.Eventually(p.node.t, fmt.Sprint("the PBX has had ", n, " logins"), func() bool { return p.loginCount() >= n })
}

// send writes to whoever logged in last.
func (p *pbx) send(text string) {
	p.node.t.Helper()
	p.awaitLogins(1)
	p.mu.Lock()
	defer p.mu.Unlock()
	_, err := io.WriteString(p.conn, text)
	rig.Check(p.node.t, err)
}

// fail reports wrong passwords from an address.
func (p *pbx) fail(addr string, times int) {
	p.node.t.Helper()
	p.send(strings.Repeat(failure(addr, "100"), times))
}

func failure(addr, account string) string {
	return securityEvent("InvalidPassword", "PJSIP", account, addr, "")
}

func success(addr, account string) string {
	return securityEvent("SuccessfulAuth", "PJSIP", account, addr, "UsingPassword: 1\r\n")
}

func securityEvent(name, service, account, addr, extras string) string {
	family := "IPV4"
	if netip.MustParseAddr(addr).Is6() {
		family = "IPV6"
	}
	return "Event: " + name + "\r\nPrivilege: security,all\r\nEventTV: 2026-12-21T12:03:08.407+0000\r\nSeverity: Error\r\n" +
		"Service: " + service + "\r\nEventVersion: 1\r\nAccountID: " + account + "\r\nSessionID: f2f868f200bb3783\r\n" +
		"LocalAddress: IPV4/UDP/198.51.100.1/5060\r\nRemoteAddress: " + family + "/UDP/" + addr + "/58665\r\n" + extras + "\r\n"
}

// settle returns once all that was sent has been decided, since a last failure from a new address has been.
// It leaves no trace in the sets of the default policy, which must have a maxcount above 1.
func (p *pbx) settle() {
	p.node.t.Helper()
	const marker = "192.0.2.254"
	p.fail(marker, 1)
	p.node.await("watch", marker)
	p.node.Must("nft", "delete element ip autoban watch { "+marker+" }")
}
