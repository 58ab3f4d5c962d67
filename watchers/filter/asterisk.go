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
	onAMI           func(time.Time) bool // may be nil
	last            watchers.Event       // what the last line that counted came to
	account         []byte
	rewritten       []byte  // an entry of JSON, as a plain line
	entry           message // that line, taken apart

	// Security events tell more than notices. After one, this many notices that repeat such events are passed over.
	redundant int
}

// maxRedundant is more notices than can come ahead of their events. After so many, the log has lost its events.
const maxRedundant = 1000

// maxAsteriskName is more than any name that Asterisk logs.
const maxAsteriskName = 512

func (a *asterisk) read(m *message) outcome {
	if starts(m.text, `{"hostname":"`) && a.continuation.room <= 0 {
		return a.readJSON(m)
	}
	if !m.tagged && !isAsteriskEntry(m.text) {
		skipAsteriskDate(m)
	}
	return a.readPlain(m)
}

func isAsteriskEntry(b []byte) bool {
	_, _, ok := asteriskPrefix(b)
	return ok
}

func (a *asterisk) readPlain(m *message) outcome {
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
	if m.times == 0 || a.onAMI != nil && a.onAMI(step.Time) {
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
