package ami

import (
	"bytes"
	"net/netip"
)

// A message is one event or response, seen in place in the parser's buffer.
//
// Asterisk escapes nothing, so a user name can put any lines into a security event, even the empty one that
// should end it. What a sender cannot change is that the true RemoteAddress directly follows LocalAddress,
// and that the event is not over before those two have come.
type message struct {
	event    string // the name of a security event
	header   uint8  // which of the lines that begin every security event came before any text of the sender's
	service  []byte
	account  []byte
	session  []byte
	when     []byte // EventTV
	detail   []byte // the ACL's name, or the digest that the client sent
	password bool   // UsingPassword: 1

	remote    netip.Addr // from the first pair of addresses
	ends      [2][]byte  // that pair as it was written
	conflicts bool       // another pair says otherwise
	broken    bool       // it holds an empty line
	inner     string     // an event that begins within it, too far in to be a PJSIP user name

	lastAddress addressText // outlasts the message, since the next mostly has the same
}

// An addressText is an address and how it was written.
type addressText struct {
	text string
	addr netip.Addr
}

// longestName is a little over the 36 bytes of a user name that PJSIP passes on.
const longestName = 40

// scan reads the message at the start of b, and returns its size, or 0 if it has yet to end.
func (m *message) scan(b []byte, crlf bool) int {
	*m = message{lastAddress: m.lastAddress}
	first, at := cutLine(b, 0, crlf)
	if at < 0 || len(first) == 0 {
		return max(at, 0)
	}
	if key, value := cutKey(first); string(key) == "Event" {
		m.event = securityEvent(value)
	}

	var local, inner []byte
	account, session := 0, 0 // where the sender's text begins, and the last SessionID line
	for afterEmpty := false; ; {
		line, next := cutLine(b, at, crlf)
		if next < 0 {
			return 0
		} else if len(line) == 0 && (m.event == "" || m.remote.IsValid()) {
			return next
		}
		afterLocal := local
		local = nil
		switch key, value := cutKey(line); string(key) {
		case "Event":
			if afterEmpty {
				inner = value
			}
		case "AccountID":
			if account == 0 {
				account, m.account = at+len(line)-len(value), value
			}
		case "SessionID":
			session = at
			if !m.remote.IsValid() {
				m.session = value
			}
		case "ACLName", "Response", "ReceivedHash":
			if m.remote.IsValid() && m.detail == nil {
				m.detail = value
			}
		case "LocalAddress":
			local = value
		case "RemoteAddress":
			if m.pair(afterLocal, value) && inner != nil && (account == 0 || max(session, account)-account > longestName) {
				m.inner = string(inner)
			}
		case "UsingPassword":
			m.password = m.remote.IsValid() && string(value) == "1"
		default:
			if account == 0 && session == 0 {
				m.readHeader(key, value)
			}
		}
		at, afterEmpty = next, len(line) == 0
		m.broken = m.broken || afterEmpty
	}
}

func (m *message) readHeader(key, value []byte) {
	switch string(key) {
	case "Privilege":
		m.header |= 1 << 0
	case "EventTV":
		m.header |= 1 << 1
		m.when = value
	case "Severity":
		m.header |= 1 << 2
	case "Service":
		m.header |= 1 << 3
		m.service = value
	case "EventVersion":
		m.header |= 1 << 4
	}
}

// pair reports whether two values are a pair of addresses.
func (m *message) pair(local, remote []byte) bool {
	addr := m.lastAddress.parse(remote)
	if !addr.IsValid() || !bytes.HasPrefix(local, []byte("IPV")) {
		return false
	}
	if !m.remote.IsValid() {
		m.remote, m.ends = addr, [2][]byte{local, remote}
	}
	m.conflicts = m.conflicts || addr != m.remote
	return true
}

// parse reads IPV4/UDP/192.0.2.1/5060. The transport may be missing.
func (a *addressText) parse(value []byte) netip.Addr {
	end := bytes.LastIndexByte(value, '/')
	if end < 0 || !bytes.HasPrefix(value, []byte("IPV")) {
		return netip.Addr{}
	}
	if text := value[bytes.LastIndexByte(value[:end], '/')+1 : end]; string(text) != a.text {
		a.text = string(text)
		addr, _ := netip.ParseAddr(a.text)
		a.addr = addr.Unmap().WithZone("")
	}
	return a.addr
}

// cutLine returns the line that starts at an offset, and the next line's offset, or -1.
// Where lines end in CRLF, a lone LF is just text.
func cutLine(b []byte, at int, crlf bool) (line []byte, next int) {
	for end := at; ; end++ {
		i := bytes.IndexByte(b[end:], '\n')
		if i < 0 {
			return nil, -1
		}
		end += i
		if end > at && b[end-1] == '\r' {
			return b[at : end-1], end + 1
		} else if !crlf {
			return b[at:end], end + 1
		}
	}
}

func cutKey(line []byte) (key, value []byte) {
	i := bytes.IndexByte(line, ':')
	if i < 0 {
		return nil, nil
	}
	value = line[i+1:]
	if len(value) > 0 && value[0] == ' ' {
		value = value[1:]
	}
	return line[:i], value
}
