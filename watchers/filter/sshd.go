package filter

import "net/netip"

// sshd reads OpenSSH's server, from version 6.6 on.
//
// The name of an unknown user is any text, so the address is read from the end of such lines. Other lines
// end in the client's text, such as a certificate's ID, and name only users that exist: those are read
// from the start.
type sshd struct {
	connections connections
	unchecked   *[64]int // nil until there are any: the ids of some processes whose last password SSSD could not check
}

// An sshPeer is a client as a line gives it. Old versions leave out the port.
type sshPeer struct {
	addr netip.Addr
	port int
}

// maxSSHText is the longest text about an unknown user that is sure to be whole. sshd cuts a message at 500 bytes,
// and a name with enough escapes in it pushes the address out. The message may be shorter than that when it
// arrives, since spaces at its end get lost. Nothing is missed: the "Invalid user" line is never cut.
const maxSSHText = 300

func (s *sshd) read(m *message) outcome {
	text := m.text
	if starts(text, "error: ") || starts(text, "fatal: ") {
		text = text[len("error: "):]
	}
	for ends(text, " ") || ends(text, "\t") { // A log that was copied from a terminal is padded.
		text = text[:len(text)-1]
	}
	if len(text) == 0 {
		return foreign
	}
	// One byte rules out most lines.
	switch text[0] {
	case 'F':
		if rest, ok := after(text, "Failed "); ok {
			return s.failed(m, rest)
		}
	case 'A':
		if rest, ok := after(text, "Accepted "); ok {
			return s.accepted(m, rest)
		}
	case 'a':
		if rest, ok := after(text, "administratively prohibited connection for "); ok {
			return s.refused(m, rest)
		}
	case 'I':
		if rest, ok := after(text, "Invalid user "); ok {
			return s.invalidUser(m, rest)
		}
	case 'P':
		if rest, ok := after(text, "PAM: "); ok {
			return s.pamRefused(m, rest)
		}
	case 'p':
		if rest, ok := after(text, "pam_sss(sshd:auth): received for user "); ok {
			return s.sssdAnswered(m, rest)
		}
	case 'C':
		if rest, ok := afterAny(text, "Connection closed by ", "Connection reset by "); ok {
			return s.closed(m, rest)
		}
	case 'R':
		if rest, ok := after(text, "Received disconnect from "); ok {
			return s.saidGoodbye(m, rest)
		}
	case 'D':
		if rest, ok := after(text, "Disconnected from "); ok {
			return s.closed(m, rest)
		}
		if rest, ok := after(text, "Disconnecting "); ok {
			return s.cutOff(m, rest)
		}
		if rest, ok := after(text, "Did not receive identification string from "); ok {
			return m.misbehaved(leadingPeer(rest).addr, reasonProbe)
		}
	case 'm':
		if rest, ok := after(text, "maximum authentication attempts exceeded for "); ok {
			return s.exhausted(m, rest)
		}
	case 'T':
		if rest, ok := after(text, "Timeout before authentication for "); ok {
			return s.timedOut(m, rest)
		}
	case 'U':
		if rest, ok := after(text, "Unable to negotiate with "); ok {
			return m.misbehaved(leadingPeer(rest).addr, reasonProtocol)
		}
		if rest, ok := after(text, "User "); ok {
			return s.notAllowed(m, rest)
		}
	case 'B':
		if rest, ok := after(text, "Bad protocol version identification '"); ok {
			_, peer := trailingPeer(rest, "' from ")
			return m.misbehaved(peer.addr, reasonProtocol)
		}
	case 'b':
		if rest, ok := after(text, "banner exchange: Connection from "); ok {
			return m.misbehaved(leadingPeer(rest).addr, reasonProtocol)
		}
	case 's':
		if rest, ok := after(text, "ssh_dispatch_run_fatal: Connection from "); ok {
			return s.cutOff(m, rest)
		}
	case 'd':
		if rest, ok := after(text, "drop connection #"); ok && has(rest, " penalty: ") {
			_, rest, _ = cut(rest, " from ")
			rest, _ = word(rest)
			return m.misbehaved(endpoint(rest), reasonDenied)
		}
	case 'r':
		// libwrap writes "NAME (ADDR)", and the name is the client's choice.
		if rest, ok := after(text, "refused connect from "); ok && ends(rest, ")") {
			_, host, _ := cutLast(rest[:len(rest)-1], " (")
			return m.misbehaved(address(host), reasonDenied)
		}
	case 'S':
		if starts(text, "Server listening on ") {
			return nothing
		}
	}
	return foreign
}

// failed reads "METHOD for [invalid user ]USER from ADDR port N ssh2[: KEY]".
func (s *sshd) failed(m *message, text []byte) outcome {
	method, text := word(text)
	text, _ = after(text, "for ")
	text, unknown := after(text, "invalid user ")
	if string(method) != "password" && !starts(method, "keyboard-interactive") {
		// A good client may offer many keys before the right one, so these count only if it gives up.
		if !unknown {
			_, rest, _ := cut(text, " from ")
			s.connection(m, leadingPeer(rest)).named = true
		}
		return nothing
	}
	text, _ = before(text, " [preauth]")
	text, _ = before(text, " ssh2")
	user, peer := trailingPeer(text, " from ")
	c := s.connection(m, peer)
	if len(method) > len("password") && m.pid == nil && !c.ahead {
		c = s.connection(m, sshPeer{addr: peer.addr}) // pamRefused knows no port, so it keeps its state here.
	}
	if (s.wasUnchecked(m) || c.outage) && !unknown {
		c.counted = true
		return nothing
	}
	if c.prompted && string(method) == "password" {
		c.ahead = false // The wrong answer got no line of this kind, and this is another guess.
	}
	c.prompted = false
	if unknown {
		return c.attempt(m, m.failed(peer.addr, user, reasonUser))
	}
	return c.attempt(m, m.failed(peer.addr, user, reasonPassword))
}

// accepted reads "METHOD for USER from ADDR port N ssh2[: KEY]".
func (s *sshd) accepted(m *message, text []byte) outcome {
	method, text := word(text)
	text, ok := after(text, "for ")
	if !ok {
		return nothing // "Accepted key" and "Accepted certificate" are steps on the way.
	}
	user, text, _ := cut(text, " from ")
	peer := leadingPeer(text)
	s.connection(m, peer).reset()
	// From here on another process logs, so only the port tells the connection.
	s.connections.find(peer.addr, byPort(peer.port)).connectionState = connectionState{loggedIn: true}
	m.keyed = startsAny(method, "publickey", "hostbased", "gssapi")
	return m.loggedIn(peer.addr, user)
}

// invalidUser reads "USER from ADDR[ port N]". Such a connection can only fail, so its first failure is
// counted now, and not again when the password or the end is logged.
func (s *sshd) invalidUser(m *message, text []byte) outcome {
	user, peer := trailingPeer(text, " from ")
	s.connection(m, peer).connectionState = connectionState{counted: true, ahead: true}
	return m.failed(peer.addr, user, reasonUser)
}

// notAllowed reads "USER from HOST not allowed because ...".
func (s *sshd) notAllowed(m *message, text []byte) outcome {
	if _, text, ok := cut(text, " from "); ok && has(text, " not allowed because ") {
		s.connection(m, leadingPeer(text)).named = true
	}
	return nothing
}

// pamRefused reads "CAUSE for [illegal user ]USER from HOST", the only trace of a user's first wrong
// answers to keyboard-interactive. Later ones are followed by a "Failed" line too.
func (s *sshd) pamRefused(m *message, text []byte) outcome {
	cause, text, _ := cut(text, " for ")
	text, unknown := after(text, "illegal user ")
	user, peer := trailingPeer(text, " from ")
	if unknown || !peer.addr.IsValid() {
		return nothing // The "Failed" line always follows for an unknown user.
	}
	if isPAMOutage(cause) {
		s.connection(m, peer).connectionState = connectionState{counted: true, outage: true}
		return nothing
	}
	s.connection(m, peer).connectionState = connectionState{counted: true, ahead: true, prompted: true}
	return m.failed(peer.addr, user, reasonPassword)
}

// sssdAnswered reads "USER: CODE (CAUSE)". It names no client, so only the process ties it to the "Failed" line that follows.
func (s *sshd) sssdAnswered(m *message, text []byte) outcome {
	_, cause, _ := cutLast(text, " (")
	if pid, _ := number(m.pid); pid > 0 && isPAMOutage(cause) {
		if s.unchecked == nil {
			s.unchecked = new([64]int)
		}
		s.unchecked[pid%len(s.unchecked)] = pid
	}
	return nothing
}

// wasUnchecked reports, once, whether SSSD could not check the password that a line is about.
func (s *sshd) wasUnchecked(m *message) bool {
	if s.unchecked == nil {
		return false
	}
	pid, _ := number(m.pid)
	if pid <= 0 || s.unchecked[pid%len(s.unchecked)] != pid {
		return false
	}
	s.unchecked[pid%len(s.unchecked)] = 0
	return true
}

// exhausted reads "[invalid user ]USER from ADDR port N ssh2 [preauth]".
func (s *sshd) exhausted(m *message, text []byte) outcome {
	if len(text) > maxSSHText {
		return nothing
	}
	text, _ = after(text, "invalid user ")
	text, _ = before(text, " [preauth]")
	text, _ = before(text, " ssh2")
	user, peer := trailingPeer(text, " from ")
	return s.connection(m, peer).once(m.failed(peer.addr, user, reasonGaveUp))
}

// refused reads "[invalid user ]USER from ADDR port N", the last line of a connection under RefuseConnection.
func (s *sshd) refused(m *message, text []byte) outcome {
	if len(text) > maxSSHText {
		return nothing
	}
	_, peer := trailingPeer(text, " from ")
	return s.connection(m, peer).once(m.misbehaved(peer.addr, reasonDenied))
}

// closed reads "[KIND user USER ]ADDR[ port N][ [preauth]]", the last line of a connection.
func (s *sshd) closed(m *message, text []byte) outcome {
	if len(text) > maxSSHText {
		return nothing
	}
	text, early := before(text, " [preauth]")
	if rest, named := afterAny(text, "authenticating user ", "invalid user "); named {
		user, peer := trailingPeer(rest, " ")
		return s.ended(m, peer, user)
	}
	peer := leadingPeer(text)
	if !early && (peer.port == 0 || starts(m.text, "Disconnected") ||
		s.connections.find(peer.addr, byPort(peer.port)).loggedIn) {
		return nothing
	}
	return s.ended(m, peer, nil)
}

// cutOff reads "[KIND user USER ]ADDR port N: CAUSE", where the cause may quote the client.
func (s *sshd) cutOff(m *message, text []byte) outcome {
	rest, known := after(text, "authenticating user ")
	rest, unknown := after(rest, "invalid user ")
	if !known && !unknown {
		if !ends(text, " [preauth]") {
			return nothing
		}
		return s.ended(m, leadingPeer(text), nil)
	}
	head, tail, _ := cut(rest, " port ")
	if unknown && (has(tail, " port ") || len(text) > maxSSHText) {
		return nothing // The first could be the client's. The "Invalid user" line was counted.
	}
	user, peer := trailingPeer(head, " ")
	peer.port, _ = number(tail)
	return s.ended(m, peer, user)
}

// saidGoodbye reads "ADDR[ port N]:CODE: TEXT". Versions that give a port follow it with "Disconnected from".
func (s *sshd) saidGoodbye(m *message, text []byte) outcome {
	host, rest := word(text)
	host, last := before(host, ":")
	if !last || !ends(rest, " [preauth]") {
		return nothing
	}
	return s.ended(m, sshPeer{addr: address(host)}, nil)
}

// timedOut reads "ADDR port N", or from 9.8 on the listener's "connection from ADDR to ADDR, pid = N".
func (s *sshd) timedOut(m *message, text []byte) outcome {
	if rest, ok := after(text, "connection from "); ok {
		text = rest
		_, m.pid, _ = cutLast(rest, "pid = ")
	}
	return s.ended(m, leadingPeer(text), nil)
}

// ended judges a connection that is over without a login. The user is nil if the line names none.
func (s *sshd) ended(m *message, peer sshPeer, user []byte) outcome {
	c := s.connection(m, peer)
	state := c.connectionState
	c.reset()
	if m.pid == nil && peer.port != 0 { // Lines without a port keep their state under the address alone.
		c = s.connection(m, sshPeer{addr: peer.addr})
		state.counted = state.counted || c.counted
		c.reset()
	}
	switch {
	case state.counted:
		return nothing
	case user != nil || state.named:
		return m.failed(peer.addr, user, reasonGaveUp)
	}
	return m.misbehaved(peer.addr, reasonProbe)
}

// connection tells connections apart by process id, which all their lines have, or failing that by port.
func (s *sshd) connection(m *message, peer sshPeer) *connection {
	pid, _ := number(m.pid)
	if pid == 0 {
		m.pid = nil
		return s.connections.find(peer.addr, byPort(peer.port))
	}
	c := s.connections.find(peer.addr, uint32(pid))
	if port := uint16(peer.port); port != 0 {
		if c.port != port && c.port != 0 {
			c.reset() // The process id has come round again.
		}
		c.port = port
	}
	return c
}

// byPort makes a connection's id that no process has.
func byPort(port int) uint32 { return 1<<31 | uint32(port) }

// leadingPeer reads "ADDR[ port N]" at the start of text.
func leadingPeer(text []byte) sshPeer {
	host, rest := word(text)
	if !ends(host, "::") {
		host, _ = before(host, ":")
	}
	peer := sshPeer{addr: address(host)}
	if rest, ok := after(rest, "port "); ok {
		peer.port, _ = number(rest)
	}
	return peer
}

// trailingPeer reads text that is "USER" + separator + "ADDR[ port N]". The separator ends in a space.
func trailingPeer(text []byte, separator string) (user []byte, peer sshPeer) {
	start := lastWord(text)
	if head, ok := before(text[:start], " port "); ok {
		if port, rest := number(text[start:]); len(rest) == 0 {
			peer.port, text, start = port, head, lastWord(head)
		}
	}
	if user, ok := before(text[:start], separator); ok {
		return user, sshPeer{address(text[start:]), peer.port}
	}
	return nil, peer
}
