package filter

import (
	"bytes"
	"net/netip"

	"autoban/watchers"
)

// A message is a line taken apart, and is used again for the next. Its slices point into the line.
type message struct {
	line   []byte
	stamp  []byte // the first time in the prefix
	pid    []byte
	tagged bool   // the prefix has a syslog tag, and it is the program's
	text   []byte // what the program said
	times  int    // how often it said so

	aggressive bool   // it is read by an aggressive filter
	usual      []byte // a copy of the last header that was accepted, up to its PID
	ownStamp   []byte // holds a stamp that had to be put together

	fieldStamp []byte // holds the stamp from a field of JSON
	fault      error  // why a line that would count does not

	// What a grammar has found. Without a valid address, as when the program logged a host name, it makes no event.
	addr    netip.Addr
	account []byte
	reason  string
	fields  map[string]string // of the user's patterns
	keyed   bool              // the login took a key, a ticket or a token, which nobody guesses
	attempt *watchers.Event   // has the Part, if the grammar tells the parts of an attempt apart
}

// split takes the prefix off a line. A syslog header is taken off only if its tag is the program's, or p
// is nil: another program's line keeps it, and so fits no grammar.
func (m *message) split(line []byte, p *program) {
	m.line, m.text, m.times = line, line, 1
	m.stamp, m.pid, m.tagged, m.fields, m.attempt = nil, nil, false, nil, nil
	m.keyed = false
	m.colours()
	if starts(m.text, "<") {
		m.priority()
	} else if starts(m.text, "@") {
		m.stamp, m.text = cutTAI64N(m.text)
	}
	if !starts(m.text, "1 ") || !m.rfc5424(p) {
		m.time()
		if m.stamp == nil {
			m.otherStamp(p)
		}
		// Kubernetes' container logs
		if starts(m.text, "std") {
			m.text, _ = afterAny(m.text, "stdout F ", "stderr F ")
			m.time()
		}
		if !m.usualHeader() {
			m.colours()
			if !m.header(p) && p != nil {
				m.otherPrefix(p)
			}
		}
	}
	// A template may add a space to the one that rsyslog leaves before the message.
	if starts(m.text, " ") && m.tagged && p != nil && !p.quotesMail {
		m.text = m.text[1:]
	}
	if starts(m.text, "[ID ") && m.tagged && p != nil {
		m.messageID()
	}
	m.colours()
	if starts(m.text, "message repeated ") {
		m.repeated()
	}
	if m.tagged {
		m.time() // Some programs hand syslog a time of their own.
	}
}

func (m *message) priority() {
	if _, rest := number(m.text[1:]); starts(rest, ">") {
		m.text = rest[1:]
	}
}

func (m *message) time() {
	if stamp, rest := cutStamp(m.text); stamp != nil {
		m.text = rest
		if m.stamp == nil {
			m.stamp = stamp
		}
	}
}

// header takes off "[HOST] [FACILITY.LEVEL] TAG[PID]: ". Busybox and the BSDs write the second word,
// and nginx has the host there once more. It reports whether there is such a header, even another program's.
func (m *message) header(p *program) bool {
	rest := m.text
	for position := range 3 {
		var name, pid []byte
		name, rest = nameBytes.span(rest)
		if starts(rest, "[") {
			_, tail := number(rest[1:])
			if !starts(tail, "]:") {
				return false
			}
			pid, rest = rest[1:len(rest)-len(tail)], tail[1:]
		}
		switch {
		case starts(rest, ": "):
			text := m.text
			m.accept(p, name, pid, rest[2:])
			if m.tagged && pid != nil {
				m.usual = append(m.usual[:0], text[:len(text)-len(rest)-len(pid)-len("]")]...)
			}
			return pid != nil || !isPriority(name)
		case position == 0 && starts(rest, ":"): // The host is an IPv6 address.
			_, rest = addressBytes.span(rest)
		case position == 1 && bytes.IndexByte(name, '.') < 0 && !starts(m.text, "<") && !bytes.HasPrefix(m.text, name):
			return false
		}
		if !starts(rest, " ") {
			return false
		}
		rest = rest[1:]
	}
	return false
}

// usualHeader is the fast path of header, for one that differs from the last only in its PID.
func (m *message) usualHeader() bool {
	if len(m.usual) == 0 || !bytes.HasPrefix(m.text, m.usual) {
		return false
	}
	pid := m.text[len(m.usual):]
	_, rest := number(pid)
	if !starts(rest, "]: ") {
		return false
	}
	m.tagged, m.pid, m.text = true, pid[:len(pid)-len(rest)], rest[len("]: "):]
	return true
}

var nameBytes = newClass(digits + letters + "-_./@<>()")

// rfc5424 takes off "1 TIME HOST TAG PID MSGID DATA ".
func (m *message) rfc5424(p *program) bool {
	stamp, rest := cutStamp(m.text[2:])
	if stamp == nil {
		var ok bool
		rest, ok = after(rest, "- ")
		if !ok {
			return false
		}
	}
	m.stamp = stamp
	tag, pid, data := cutRFC5424(rest)
	m.accept(p, tag, pid, afterStructuredData(data))
	return true
}

// cutRFC5424 splits "HOST TAG PID MSGID DATA".
func cutRFC5424(b []byte) (tag, pid, data []byte) {
	_, b = word(b)
	tag, b = word(b)
	pid, b = word(b)
	_, data = word(b)
	return tag, pid, data
}

func afterStructuredData(b []byte) []byte {
	text, _ := after(bytes.TrimLeft(skipStructuredData(b), " "), "\ufeff")
	return text
}

func skipStructuredData(b []byte) []byte {
	quoted := false
	for i := 0; i < len(b); i++ {
		switch {
		case b[i] == '\\':
			i++
		case b[i] == '"':
			quoted = !quoted
		case b[i] == ' ' && !quoted && i > 0 && (b[i-1] == ']' || i == 1):
			return b[i:]
		}
	}
	return nil
}

func (m *message) accept(p *program, tag, pid, text []byte) {
	if p != nil && p.quotesMail && starts(m.text, " ") {
		return // A mail's header can have the program's name.
	}
	if p == nil || p.logsAs(programName(tag)) {
		m.tagged, m.pid, m.text = true, pid, text
	}
}

// programName takes the directory off a tag such as /usr/sbin/kamailio.
func programName(tag []byte) []byte {
	if starts(tag, "/") {
		_, tag, _ = cutLast(tag, "/")
	}
	return tag
}

// maxRepeats keeps sums of counts far from overflow.
const maxRepeats = 1_000_000

// repeated takes off rsyslog's "message repeated N times: [ TEXT]".
func (m *message) repeated() {
	n, rest := number(m.text[len("message repeated "):])
	rest, opened := after(rest, " times: [")
	rest, closed := before(rest, "]")
	if opened && closed && n > 0 {
		m.text, m.times = bytes.Trim(rest, " "), min(n, maxRepeats)
	}
}

// repeat is for a message that stands for n attempts.
func (m *message) repeat(n int) { m.times = int(min(int64(m.times)*int64(n), maxRepeats)) }

// maxSyslogLine is what every syslog passes on whole. A longer message may have been cut, so that what
// looks like its end is the client's text.
const maxSyslogLine = 1000

// counts reports whether what was found in this message makes an event.
func (m *message) counts(found outcome) bool {
	return found > nothing && (found != hostile || m.aggressive) && m.addr.IsValid()
}

func (m *message) failed(addr netip.Addr, account []byte, reason string) outcome {
	m.addr, m.account, m.reason = addr, account, reason
	return failure
}

func (m *message) loggedIn(addr netip.Addr, account []byte) outcome {
	m.addr, m.account, m.reason = addr, account, reasonLogin
	return success
}

func (m *message) misbehaved(addr netip.Addr, reason string) outcome {
	m.addr, m.account, m.reason = addr, nil, reason
	return hostile
}
