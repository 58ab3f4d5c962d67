package filter

import "net/netip"

// exim reads the main log or the reject log.
type exim struct {
	connections connections
}

func (e *exim) read(m *message) outcome {
	text := m.text
	// For syslog, Exim cuts an entry into "[1/2] " and "[2/2] " at 870 bytes, and with a backslash at a line break.
	// The client can choose how a later piece begins.
	if field, rest, ok := bracketed(text); ok && len(field) > 0 && isDigit(field[0]) {
		if n, of := number(field); len(of) > 0 && n != 1 { // A number alone is from log_selector = +pid.
			return nothing
		}
		text = rest
	}
	if starts(text, " ") {
		return foreign // It may be a header of a refused mail.
	}
	found, rejected := eximMessage(m, text)
	if rejected && m.pid != nil { // Syslog gets the reject log's copy too.
		pid, _ := number(m.pid)
		return e.connections.everyOther(m, pid, found)
	}
	return found
}

// eximMessage also reports whether the reject log has the same message.
func eximMessage(m *message, text []byte) (found outcome, rejected bool) {
	first, rest := hostNameBytes.span(text) // an authenticator's name, or a message's id
	if rest, ok := after(rest, " authenticator failed for "); ok {
		addr, rest := eximClient(rest)
		_, rest, _ = cut(rest, ": ")
		_, user, _ := cut(rest, " (set_id=")
		user, _ = before(user, ")")
		switch {
		case starts(rest, "535 "):
			return m.failed(addr, user, reasonPassword), true
		case starts(rest, "501 "):
			return m.misbehaved(addr, reasonProtocol), true
		}
		return nothing, false
	}
	if rest, ok := after(rest, " <= "); ok {
		return eximArrival(m, rest), false
	}
	if starts(text, "H=") {
		switch addr, rest := eximClient(text); {
		case has(rest, " temporarily rejected "):
		case has(rest, " rejected MAIL "), has(rest, " rejected EHLO or HELO "), has(rest, " rejected connection in "):
			return m.misbehaved(addr, reasonDenied), true
		case !has(rest, " rejected RCPT "):
		case ends(rest, ": relay not permitted"):
			return m.misbehaved(addr, reasonRelay), true
		case ends(rest, ": Unrouteable address"), ends(rest, ": Unknown user"):
			return m.misbehaved(addr, reasonUser), true
		default:
			return m.misbehaved(addr, reasonDenied), true
		}
		return nothing, false
	}
	if rest, ok := after(text, `SMTP protocol error in "`); ok {
		if ends(rest, " AUTH command used when not advertised") || ends(rest, " authentication mechanism not supported") {
			return m.misbehaved(eximCommander(m, rest), reasonProtocol), false
		}
		return nothing, false
	}
	if rest, ok := after(text, "SMTP protocol synchronization error (next input sent too soon"); ok {
		return m.misbehaved(eximCommander(m, rest), reasonProtocol), true
	}
	if rest, ok := after(text, "refused connection from "); ok {
		addr, _ := eximClient(rest)
		return m.misbehaved(addr, reasonDenied), true
	}
	if rest, ok := after(text, "Connection from "); ok && ends(rest, " refused: too many connections from that IP address") {
		addr, _ := eximClient(rest)
		return m.misbehaved(addr, reasonFlood), false
	}
	if rest, ok := afterAny(text, "SMTP call from ", "rejected EHLO from ", "rejected HELO from ",
		"SMTP protocol synchronization error (input sent without waiting for greeting): rejected connection from "); ok {
		addr, _ := eximClient(rest)
		return m.misbehaved(addr, reasonProtocol), true
	}
	if rest, ok := after(text, "TLS error on connection from "); ok {
		// Errors after the handshake are mostly good clients that hang up.
		if addr, rest := eximClient(rest); has(rest, "(gnutls_handshake)") || has(rest, "(SSL_accept)") {
			return m.misbehaved(addr, reasonProtocol), false
		}
		return nothing, false
	}
	if len(first) >= len("1xff1c-00001V-8E") && first[6] == '-' ||
		startsAny(text, "exim 4.", "Start queue run", "End queue run", "no MAIL in SMTP connection", "SMTP ") {
		return nothing, false
	}
	return foreign, false
}

// eximCommander reads `COMMAND" H=CLIENT ...`. The command can hold the same, so the line names nobody if it has
// that twice, if it may have been cut short, or if a local user (U=) gave the command.
func eximCommander(m *message, text []byte) netip.Addr {
	_, client, _ := cut(text, `" H=`)
	if has(client, `" H=`) || has(text, `" U=`) || len(m.text) > maxSyslogLine || startsAny(m.text, "[1/", `[1\`) {
		return netip.Addr{}
	}
	addr, _ := eximClient(client)
	return addr
}

// eximArrival reads "SENDER H=CLIENT ... P=esmtpa ... A=AUTHENTICATOR:USER ...", the only sign of a login.
func eximArrival(m *message, text []byte) outcome {
	sender, text := word(text)
	if has(sender, `"`) || has(sender, `\`) || !starts(text, "H=") {
		return nothing // With quotes, the sender may go on into what looks like the next field.
	}
	addr, text := eximClient(text)
	skipped, text, _ := cut(text, " P=")
	protocol, text := word(text)
	if has(skipped, " U=") || !ends(protocol, "smtpa") && !ends(protocol, "smtpsa") {
		return nothing
	}
	field, _ := word(between(text, "A=", " S="))
	_, user, _ := cut(field, ":")
	return m.loggedIn(addr, user)
}

// eximClient reads the "[H=][NAME ][(HELO) ][ADDR][:PORT]" that text starts with. Where Exim is set to take
// any HELO, that may hold the same again, just as the text after it may. Such a line names nobody.
func eximClient(text []byte) (addr netip.Addr, rest []byte) {
	text, _ = after(text, "H=")
	if name, rest := hostNameBytes.span(text); len(name) > 0 {
		text, _ = after(rest, " ")
	}
	if !starts(text, "(") {
		return addressInBrackets(text)
	}
	for more := true; more; {
		_, text, more = cut(text, ") ")
		if next, tail := addressInBrackets(text); next.IsValid() {
			if addr.IsValid() {
				return netip.Addr{}, nil
			}
			addr, rest = next, tail
		}
	}
	return addr, rest
}
