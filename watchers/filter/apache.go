package filter

import (
	"bytes"
	"net/netip"
)

// apache reads the error log of versions 2.2 and 2.4, where the address comes before any text of the client's:
//
//	[MODULE:LEVEL] [pid N:tid N] FILE(LINE): (ERRNO)ERROR: [client ADDR:PORT] AH01617: WHAT
//	[LEVEL] [client ADDR] WHAT
//
// ErrorLogFormat can leave out, add and reorder the fields.
type apache struct{}

func (apache) read(m *message) outcome {
	fields, text := cutApacheFields(m.text)
	coded := isApacheCode(text)
	if fields.client == nil {
		if fields.modern || fields.leveled && coded {
			return nothing
		}
		return foreign
	}
	if !coded && (fields.odd || !fields.leveled) {
		return foreign
	}
	// An added field may be a header, and hold what looks like the rest of a line. The true rest then follows, or is cut off.
	if fields.odd && (has(text, "[client ") || has(text, "[remote ") || len(m.line) > maxSyslogLine) {
		return nothing
	}
	addr := endpoint(fields.client)
	if !addr.IsValid() || !coded && !fields.modern {
		addr = address(fields.client)
	}
	if coded {
		_, text = word(text)
	}
	return apacheMessage(m, addr, text)
}

// apacheFields is what stands before the message.
type apacheFields struct {
	client  []byte
	leveled bool
	modern  bool // one of them is new in 2.4, whose addresses have a port
	odd     bool // one before the client is unknown
}

func cutApacheFields(text []byte) (fields apacheFields, message []byte) {
	onlyRemote := false
	for {
		text = skipApacheOrigin(text)
		field, rest, ok := bracketed(text)
		if !ok {
			return fields, text
		}
		text = rest
		host, isClient := after(field, "client ")
		host, isRemote := after(host, "remote ") // It stands for the client over HTTP/2, and beside one for the proxy.
		switch {
		case (isClient || isRemote) && fields.client != nil && fields.odd:
			return apacheFields{modern: true}, nil // One of the two may be a header's.
		case isClient && (fields.client == nil || onlyRemote), isRemote && fields.client == nil:
			fields.client, onlyRemote = host, isRemote
		case fields.client != nil:
		case isApacheLevel(field):
			fields.leveled = true
			fields.modern = fields.modern || has(field, ":")
		case startsAny(field, "pid ", "tid "):
			fields.modern = fields.modern || fields.leveled // vsftpd's lines begin with one.
		default:
			fields.odd = true
		}
	}
}

// skipApacheOrigin takes off "FILE.c(LINE): " and "(ERRNO)ERROR: ".
func skipApacheOrigin(text []byte) []byte {
	file, rest := word(text)
	if ends(file, "):") && has(file, ".c(") && nameBytes.holds(file[:len(file)-1]) {
		text = rest
	}
	if code, ok := after(text, "("); ok && len(code) > 0 && isDigit(code[0]) {
		if _, rest, ok := cut(code, ": "); ok {
			return rest
		}
	}
	return text
}

func isApacheLevel(field []byte) bool {
	level := field[bytes.LastIndexByte(field, ':')+1:]
	return !has(field, " ") && (isPriority(level) || string(level) == "error" || starts(level, "trace"))
}

func isApacheCode(text []byte) bool {
	code, _ := word(text)
	return len(code) == len("AH01617:") && starts(code, "AH") && ends(code, ":")
}

func apacheMessage(m *message, addr netip.Addr, text []byte) outcome {
	text, _ = after(text, "Digest: ")
	if rest, ok := after(text, "user "); ok {
		// A name holds no colon, so the first ends it or the verdict.
		head, tail, _ := cut(rest, ": ")
		if user, ok := before(head, " not found"); ok {
			user, _, _ = cut(user, " in realm `")
			return m.failed(addr, unquoteName(user), reasonUser)
		}
		if startsAny(tail, "authentication failure for ", "password mismatch") {
			return m.failed(addr, unquoteName(head), reasonPassword)
		}
		return nothing
	}
	switch {
	case starts(text, "client denied by server configuration"):
		return m.misbehaved(addr, reasonDenied)
	case startsAny(text, "invalid URI path", "Invalid URI in request", "Invalid method in request", "request failed: malformed",
		"request failed: client's request-line exceeds", "SSL library error ", "SSL handshake failed: HTTP spoken"):
		return m.misbehaved(addr, reasonProtocol)
	}
	return nothing
}

// unquoteName takes off the quotes that mod_auth_digest and mod_auth_form put around a name.
func unquoteName(name []byte) []byte {
	if rest, ok := afterAny(name, "`", "'"); ok && ends(rest, "'") {
		return rest[:len(rest)-1]
	}
	return name
}
