package filter

import "net/netip"

// postfix reads smtpd and postscreen. Each line names the client before any text of the client's.
type postfix struct {
	connections connections
}

var queueIDBytes = newClass(digits + letters)

func (p *postfix) read(m *message) outcome {
	text := m.text
	if rest, ok := after(text, "warning: "); ok {
		return p.warning(m, rest)
	}
	if id, rest := queueIDBytes.span(text); len(id) > 0 && starts(rest, ": ") {
		text = rest[len(": "):]
	}
	if rest, ok := after(text, "client="); ok {
		addr, rest := postfixClient(rest)
		if method, ok := after(rest, ", sasl_method="); ok {
			m.keyed = isKeyedSASL(method)
			return m.loggedIn(addr, between(rest, ", sasl_username=", ", "))
		}
		return nothing
	}
	if rest, ok := after(text, "reject: "); ok {
		return p.rejection(m, rest)
	}
	if rest, ok := afterAny(text, "connect from ", "CONNECT from "); ok {
		addr, _ := postfixClient(rest)
		p.connection(m, addr).reset()
		return nothing
	}
	if rest, ok := after(text, "disconnect from "); ok {
		// The only trace of AUTH on a port that does not offer it.
		if _, counts := postfixClient(rest); has(counts, " auth=0/") {
			return p.misbehaved(m, rest, reasonProtocol)
		}
		return nothing
	}
	if rest, ok := afterAny(text, "lost connection after ", "timeout after "); ok {
		if rest, early := afterAny(rest, "CONNECT from ", "EHLO from ", "HELO from ", "AUTH from "); early {
			return p.misbehaved(m, rest, reasonProbe)
		}
		return nothing
	}
	if startsAny(text, "too many errors after ", "improper command pipelining after ", "SSL_accept error from ",
		"PREGREET ", "NON-SMTP COMMAND from ", "COMMAND PIPELINING from ", "BARE NEWLINE from ",
		"COMMAND COUNT LIMIT from ", "COMMAND LENGTH LIMIT from ", "COMMAND TIME LIMIT from ") {
		_, rest, _ := cut(text, " from ")
		return p.misbehaved(m, rest, reasonProtocol)
	}
	return foreign
}

// warning reads "CLIENT: SASL METHOD authentication failed: CAUSE[, sasl_username=USER]".
func (p *postfix) warning(m *message, text []byte) outcome {
	if rest, ok := after(text, "non-SMTP command from "); ok {
		return p.misbehaved(m, rest, reasonProtocol)
	}
	if rest, ok := afterAny(text, "Connection rate", "Connection concurrency", "AUTH command rate",
		"Message delivery request rate", "Recipient address rate", "New TLS session rate"); ok && starts(rest, " limit exceeded: ") {
		_, rest, _ = cut(rest, " from ")
		return p.misbehaved(m, rest, reasonFlood)
	}
	addr, rest := postfixClient(text)
	rest, ok := after(rest, ": SASL ")
	_, rest = word(rest)
	if rest, refused := after(rest, "authentication failed"); ok && refused {
		cause, user, _ := cut(rest, ", sasl_username=")
		if has(cause, "Invalid authentication mechanism") || has(cause, "no mechanism available") {
			return p.misbehaved(m, text, reasonProtocol)
		}
		p.connection(m, addr).counted = true
		if cause, _ := after(cause, ": "); isSASLOutage(cause) {
			return nothing
		}
		if string(user) == "(unavailable)" {
			user = nil
		}
		return m.failed(addr, user, reasonPassword)
	}
	return foreign
}

// rejection reads "STAGE from CLIENT: CODE STATUS <RECIPIENT>: CAUSE; from=...". The refusal of a message's content
// does not count, since a good server may have forwarded it.
func (p *postfix) rejection(m *message, text []byte) outcome {
	client, ok := afterAny(text, "RCPT from ", "CONNECT from ", "EHLO from ", "HELO from ", "MAIL from ", "DATA from ",
		"VRFY from ", "ETRN from ")
	if !ok {
		return nothing
	}
	addr, text := postfixClient(client)
	switch cause, _, _ := cut(text, "; from=<"); {
	case ends(cause, ": Relay access denied"):
		return m.misbehaved(addr, reasonRelay)
	case starts(cause, ": 5") && has(cause, ": Recipient address rejected: User unknown"):
		return m.misbehaved(addr, reasonUser)
	case starts(cause, ": 5") && !starts(cause, ": 552 "): // 552 is for a full mailbox or a large message.
		return p.misbehaved(m, client, reasonDenied)
	case string(cause) == ": too many connections": // postscreen's limit for one client
		return p.misbehaved(m, client, reasonFlood)
	}
	return nothing
}

// misbehaved counts the connection of the client that text starts with, unless something else has.
func (p *postfix) misbehaved(m *message, text []byte, reason string) outcome {
	addr, _ := postfixClient(text)
	return p.connection(m, addr).once(m.misbehaved(addr, reason))
}

func (p *postfix) connection(m *message, addr netip.Addr) *connection {
	pid, _ := number(m.pid)
	return p.connections.find(addr, uint32(pid))
}

// postfixClient reads the "NAME[ADDR][:PORT]" that text starts with. Postscreen leaves out the name.
func postfixClient(text []byte) (addr netip.Addr, rest []byte) {
	_, text = hostNameBytes.span(text)
	return addressInBrackets(text)
}

// isKeyedSASL reports whether text starts with a mechanism that takes no password.
func isKeyedSASL(text []byte) bool {
	return startsAny(text, "EXTERNAL", "GSSAPI", "OAUTHBEARER", "XOAUTH2")
}
