package filter

import (
	"bytes"
	"net/netip"

	"autoban/watchers/internal/attempts"
)

// This file reads the notices and warnings in Asterisk's messages log, which each channel driver words in its own way.

func (a *asterisk) notice(m *message, text []byte) outcome {
	if rest, ok := afterAny(text, "Request '", "Request from '"); ok {
		return a.countNotice(m, pjsipRefusal(rest))
	}
	if rest, ok := after(text, "Registration from '"); ok {
		return a.countNotice(m, chanSIPRefusal(rest))
	}
	if rest, ok := after(text, "Call from '' ("); ok { // chan_sip makes a FailedACL of it too.
		guest := attempts.Step{Kind: attempts.Denied, Addr: strayCaller(rest), Reason: reasonDenied}
		return a.countNotice(m, guest)
	}
	if rest, ok := afterAny(text, "anonymous: Call (", "Call from 'anonymous' ("); ok {
		_, rest, _ = cut(rest, ":") // the transport
		return m.misbehaved(strayCaller(rest), reasonRelay)
	}
	first, rest := word(text)
	if user, ok := after(rest, "failed to authenticate as '"); ok { // the manager
		user, _ = before(user, "'")
		return a.countNotice(m, attempts.Step{Kind: attempts.WrongPassword, Addr: address(first), Account: user, Reason: reasonPassword})
	}
	return a.iax(m, text)
}

// pjsipRefusal reads "[METHOD' from ']URI' failed for 'ADDR:PORT' (callid: ID) - CAUSE".
func pjsipRefusal(text []byte) attempts.Step {
	step := attempts.Step{Driver: attempts.PJSIP, Account: sipUser(text)}
	for rest, more := text, true; more; {
		_, rest, more = cut(rest, " failed for '")
		host, tail, _ := cut(rest, "'")
		if next := endpoint(host); next.IsValid() && starts(tail, " (callid: ") {
			if step.Addr.IsValid() && next != step.Addr {
				return step
			}
			step.Addr, step.Session = next, between(tail, " (callid: ", ") - ")
		}
	}
	switch _, cause, _ := cutLast(text, ") - "); {
	case has(cause, `"`): // the end of a security event that a line break has split
	case starts(text, "ACK'"):
	case starts(cause, "Failed to authenticate"):
		step.Kind, step.Reason = attempts.WrongResponse, reasonPassword
	case starts(cause, "No matching endpoint found"):
		step.Kind, step.Reason = attempts.UnknownAccount, reasonUser
	case starts(cause, "Not match Endpoint"):
		step.Kind, step.Reason = attempts.Denied, reasonDenied
	}
	return step
}

// chanSIPRefusal reads "URI' failed for 'ADDR:PORT' - CAUSE". It names no session, so the port stands for one.
func chanSIPRefusal(text []byte) attempts.Step {
	uri, text, _ := cutLast(text, "' failed for '")
	host, cause, _ := cut(text, "' - ")
	step := attempts.Step{Driver: attempts.ChanSIP, Addr: socketAddress(host), Account: sipUser(uri), Session: host}
	switch string(cause) {
	case "Wrong password", "Username/auth name mismatch":
		step.Kind, step.Reason = attempts.WrongPassword, reasonPassword
	case "No matching peer found":
		step.Kind, step.Reason = attempts.UnknownAccount, reasonUser
	case "Device does not match ACL", "Not a local domain", "Peer is not supposed to register":
		step.Kind, step.Reason = attempts.Denied, reasonDenied
	}
	return step
}

// strayCaller reads "ADDR:PORT) to extension 'N' rejected because extension not found in context 'C'.".
func strayCaller(text []byte) netip.Addr {
	host, rest, _ := cut(text, ") to extension '")
	if !has(rest, "' rejected because extension not found") {
		return netip.Addr{}
	}
	return endpoint(host)
}

// freePBXGuest reads what FreePBX's dialplan logs when it turns away a call from an unknown peer.
func freePBXGuest(m *message, text []byte) outcome {
	host, opened := after(text, `"Rejecting unknown SIP connection from `)
	host, closed := before(host, `"`)
	if !opened || !closed {
		return nothing
	}
	return m.misbehaved(socketAddress(host), reasonRelay)
}

// pjsipJunk reads "sip_transport.c Dropping N bytes packet from TRANSPORT ADDR:PORT : PJSIP syntax error ...".
func pjsipJunk(m *message, text []byte) outcome {
	text, _ = after(text, "#011") // syslog's tab
	text, ok := after(bytes.TrimLeft(text, " "), "sip_transport.c Dropping ")
	if !ok {
		return nothing
	}
	_, host := word(between(text, " bytes packet from ", " : "))
	return m.misbehaved(endpoint(host), reasonProtocol)
}

// iax reads chan_iax2, which raises no security events.
func (a *asterisk) iax(m *message, text []byte) outcome {
	if rest, ok := after(text, "No registration for peer '"); ok {
		peer, host, _ := cutLast(rest, "' (from ")
		host, closed := before(host, ")")
		if !closed {
			a.continuation.room = maxAsteriskName
			return nothing
		}
		m.text = text // A guess is logged for the request and for the answer, by different threads.
		return a.sources.everyOther(m, 0, m.failed(socketAddress(host), peer, reasonUser))
	}
	if rest, ok := after(text, "Rejected connect attempt from "); ok {
		host, rest, _ := cut(rest, ", ")
		if starts(rest, "who was trying to reach ") {
			return m.failed(socketAddress(host), nil, reasonDenied)
		}
		return nothing
	}
	text, ok := after(text, "Host ")
	if !ok {
		return nothing
	}
	host, text := word(text)
	if peer, ok := after(text, "failed to authenticate as "); ok {
		return m.failed(socketAddress(host), peer, reasonPassword)
	}
	switch {
	case startsAny(text, "failed MD5 authentication for ", "did not provide proper plaintext password for "):
		return m.failed(socketAddress(host), between(text, "'", "'"), reasonPassword)
	case starts(text, "failed RSA authentication "):
		return m.failed(socketAddress(host), nil, reasonPassword)
	case starts(text, "denied access to register peer "):
		return m.failed(socketAddress(host), between(text, "'", "'"), reasonDenied)
	}
	return nothing
}

// sipUser returns the user of the first SIP address in text.
func sipUser(text []byte) []byte {
	_, text, _ = cut(text, "sip:")
	if user, _, ok := cut(text, "@"); ok {
		return user
	}
	return nil
}
