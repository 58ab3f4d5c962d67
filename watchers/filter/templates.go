package filter

import "bytes"

// This file has the rarer prefixes. Only built-in filters take them off, since what the ^ of a user's pattern
// stands for must not depend on a guess.

// otherPrefix is for a line without the usual header.
func (m *message) otherPrefix(p *program) {
	text := m.text
	// socklog writes "FACILITY.LEVEL: TIME TAG[PID]: ".
	if name, rest := hostNameBytes.span(text); starts(rest, ": ") && has(name, ".") && isPriority(name) {
		m.text = rest[len(": "):]
	}
	m.time() // A supervisor, or docker logs, has put its time before the program's.
	m.colours()
	if len(m.text) < len(text) {
		m.header(p)
	}
	if !m.tagged {
		m.template(p)
	}
	if !m.tagged && m.stamp != nil {
		m.afterHost(p)
	}
}

// afterHost takes off a host that has no usual tag after it. Synology follows it with the program's own time,
// and sysklogd with the rest of an RFC 5424 header.
func (m *message) afterHost(p *program) {
	host, rest := word(m.text)
	if len(host) == 0 || !hostNameBytes.holds(host) && !addressBytes.holds(host) {
		return
	}
	if stamp, text := cutStamp(rest); stamp != nil {
		m.text = text
		return
	}
	tag, pid, data := cutRFC5424(m.text)
	if p.quotesMail && starts(skipStructuredData(data), "  ") {
		return
	}
	if (string(pid) == "-" || len(pid) > 0 && digitBytes.holds(pid)) && startsAny(data, "- ", "[") {
		m.accept(p, tag, pid, afterStructuredData(data))
	}
}

// template takes off a host and priorities in any order, and then "TAG[PID]: ", "TAG[PID] " or metalog's "[TAG] ".
// Only one word before the tag may be unknown, so that the first words of a message cannot pass for a header.
func (m *message) template(p *program) {
	rest, hostSeen := m.text, false
	for position := range 4 {
		var field []byte
		start := rest
		field, rest = word(rest)
		if head, _, ok := cut(field, "]:"); ok && len(head)+len("]:") < len(field) { // No space follows the tag.
			field, rest = start[:len(head)+len("]:")], start[len(head)+len("]:"):]
		}
		tag, hasColon := before(field, ":")
		tag, pid, hasPID := cut(tag, "[")
		pid, closed := before(pid, "]")
		_, notDigits := number(pid)
		switch {
		case isPriority(field):
		case len(tag) == 0 && closed && position == 0 && m.stamp != nil:
			m.accept(p, pid, nil, rest)
			return
		case hasPID && closed && len(notDigits) == 0, hasColon && !hasPID:
			m.accept(p, tag, pid, rest)
			return
		case hostSeen || !nameBytes.holds(field):
			return
		default:
			hostSeen = true
		}
	}
}

// isPriority reports whether a word is syslog's LEVEL or FACILITY.LEVEL, in brackets or not. A facility alone
// will not do: "user" is one, and a client's name follows "Invalid user".
func isPriority(field []byte) bool {
	if len(field) > len("[authpriv.warning]") {
		return false
	}
	if len(field) > 2 && (field[0] == '[' || field[0] == '<') {
		field = field[1 : len(field)-1]
	}
	switch string(field[bytes.LastIndexByte(field, '.')+1:]) {
	case "emerg", "alert", "crit", "err", "warn", "warning", "notice", "info", "debug":
		return hostNameBytes.holds(field)
	}
	return false
}

// messageID takes off the "[ID N FACILITY.LEVEL] " that Solaris and illumos put after the tag.
func (m *message) messageID() {
	if field, rest, ok := bracketed(m.text); ok && isPriority(field[lastWord(field):]) {
		m.text = rest
	}
}
