package filter

import (
	"bytes"
	"net/netip"
	"time"

	"autoban/watchers"
	"autoban/watchers/internal/attempts"
)

// asterisk reads Asterisk's security log and its notices, from version 11 on, and counts attempts as the AMI does.
//
// Asterisk escapes nothing, and the client's text stands on both sides of its address. A line that can be
// read in two ways counts for nobody.
type asterisk struct {
	events, notices attempts.Counter
	sources         connections
	continuation    continuation
	clock           clock
	last            watchers.Event // what the last line that counted came to
	account         []byte

	// Security events tell more than notices. After one, this many notices that repeat such events are passed over.
	redundant int
}

// maxRedundant is more notices than can come ahead of their events. After so many, the log has lost its events.
const maxRedundant = 1000

// maxAsteriskName is more than any name that Asterisk logs.
const maxAsteriskName = 512

func (a *asterisk) read(m *message) outcome {
	level, text, ok := asteriskPrefix(m.text)
	if a.continuation.covers(m, !ok && (has(m.text, `",RemoteAddress="`) || has(m.text, "' (from "))) {
		return nothing
	}
	switch {
	case !ok && starts(m.text, "Asterisk ") && has(m.text, " built by "):
		return nothing // It opens every log, and may be all that a security log has so far.
	case !ok:
		return foreign
	case len(text) > maxSyslogLine:
		return nothing
	case string(level) == "SECURITY":
		a.redundant = maxRedundant
		return a.securityEvent(m, text)
	case string(level) == "NOTICE":
		return a.notice(m, text)
	case string(level) == "WARNING" && has(m.text[:len(m.text)-len(text)], " Ext. s:"):
		return freePBXGuest(m, text)
	case string(level) == "WARNING":
		return pjsipJunk(m, text)
	}
	return nothing
}

// asteriskPrefix takes off "LEVEL[THREAD][CALL] FILE: ", or syslog's "LEVEL[THREAD]: FILE:LINE in FUNCTION: ".
// The console has each part in a colour.
func asteriskPrefix(b []byte) (level, text []byte, ok bool) {
	level, b = capitals.span(b)
	b = skipColours(b)
	if len(level) == 0 || !starts(b, "[") {
		return nil, nil, false
	}
	_, b = word(b)
	_, text, ok = cut(b, ": ")
	return level, bytes.TrimLeft(text, " \t"), ok
}

// securityEvent reads `SecurityEvent="NAME",...,AccountID="..",SessionID="..",LocalAddress="..",RemoteAddress=".."...`.
func (a *asterisk) securityEvent(m *message, text []byte) outcome {
	text, ok := after(text, `SecurityEvent="`)
	name, text, dated := cut(text, `",EventTV="`)
	if !ok || !dated {
		return nothing
	}
	addr, agreed, tail := remoteAddress(text)
	if !addr.IsValid() {
		a.continuation.room = maxAsteriskName
		return nothing
	}
	service := between(text, `",Service="`, `"`)
	step := attempts.Step{
		Kind: attempts.KindOf(string(name)), Driver: attempts.DriverOf(service), Addr: addr,
		Account: between(text, `",AccountID="`, `",SessionID="`), Session: between(text, `",SessionID="`, `",LocalAddress="`),
	}
	// Some events have nothing of the client's after the address, so the last one is true in any case.
	switch event := string(name); {
	case step.Kind == attempts.UnknownAccount:
		step.Reason = reasonUser
	case step.Kind == attempts.Denied:
		step.Reason, step.Detail = reasonDenied, between(tail, `,ACLName="`, `"`)
	case step.Kind == attempts.Login && (starts(tail, `,UsingPassword="1"`) || string(service) == "AMI"):
		step.Reason = reasonLogin // An endpoint without a password lets anybody in.
	case !agreed:
		return nothing
	case step.Kind == attempts.Challenge:
	case step.Kind == attempts.WrongResponse:
		step.Reason, step.Detail = reasonPassword, between(tail, `,Response="`, `"`)
	case step.Kind == attempts.WrongPassword:
		step.Reason, step.Detail = reasonPassword, between(tail, `,ReceivedHash="`, `"`)
	case event == "RequestNotAllowed", event == "UnexpectedAddress", event == "AuthMethodNotAllowed", event == "InvalidTransport":
		return m.misbehaved(addr, reasonDenied)
	case event == "RequestBadFormat", event == "RequestNotSupported":
		return m.misbehaved(addr, reasonProtocol)
	default:
		return nothing
	}
	found := a.count(m, &step, false)
	if found != failure {
		return found
	}
	// The notices that came before the log's first event have counted already.
	if c := a.sources.find(addr, 0); c.lead > 0 {
		c.lead--
		return nothing
	}
	return found
}

// countNotice is for a notice that Asterisk also raises a security event for.
func (a *asterisk) countNotice(m *message, step attempts.Step) outcome {
	if step.Kind == 0 || !step.Addr.IsValid() {
		return nothing
	} else if a.redundant > 0 {
		a.redundant--
		return nothing
	}
	found := a.count(m, &step, true)
	if found == failure {
		a.sources.find(step.Addr, 0).lead = 1
	}
	return found
}

// count fills in the message with what a step amounts to, as often as the line says that it happened.
func (a *asterisk) count(m *message, step *attempts.Step, isNotice bool) outcome {
	step.Time = a.clock.time(m.stamp)
	if step.Time.IsZero() {
		step.Time = time.Now()
	}
	var last watchers.Event
	repeats := min(m.times, maxRedundant)
	m.times = 0
	for range repeats {
		var event watchers.Event
		var counts bool
		if isNotice {
			event, counts = a.notices.CountNotice(step)
		} else {
			event, counts = a.events.Count(step)
		}
		if counts {
			last = event
			m.times++
		}
	}
	if m.times == 0 {
		return nothing
	} else if m.times > 1 && last.Part != watchers.Retry {
		last.Part = watchers.Whole
	}
	a.last, a.account = last, append(a.account[:0], last.Account...)
	m.addr, m.account, m.reason, m.attempt = last.Addr, a.account, last.Reason, &a.last
	if last.Kind == watchers.Success {
		return success
	}
	return failure
}

// remoteAddress finds each RemoteAddress that directly follows a LocalAddress, as the true one does. It
// returns the last and what follows it, and whether all are the same.
func remoteAddress(text []byte) (last netip.Addr, agreed bool, tail []byte) {
	agreed = true
	for {
		var ok bool
		_, text, ok = cut(text, `,LocalAddress="`)
		if !ok {
			return last, agreed, tail
		}
		_, rest, _ := cut(text, `"`)
		rest, paired := after(rest, `,RemoteAddress="`)
		value, rest, closed := cut(rest, `"`) // FAMILY/TRANSPORT/ADDR/PORT
		value, _, _ = cutLast(value, "/")
		_, value, _ = cutLast(value, "/")
		if addr := address(value); paired && closed && addr.IsValid() {
			agreed = agreed && (addr == last || !last.IsValid())
			last, tail = addr, rest
		}
	}
}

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
