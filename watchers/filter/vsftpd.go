package filter

// vsftpd reads vsftpd's own log format:
//
//	[pid N] [USER] KIND: Client "ADDR"[, "TEXT"]
//
// The user is any text, so the line is read from its end. So is TEXT, which is why no line counts that has
// the `", ` of another entry before what looks like its kind.
type vsftpd struct{}

func (vsftpd) read(m *message) outcome {
	text := m.text
	if field, rest, ok := bracketed(text); ok && starts(field, "pid ") {
		text = rest
	}
	text, reason := vsftpdRefusal(text)
	head, host, ok := cutLast(text, `: Client "`)
	if !ok || !startsAny(head, "[", "CONNECT", "FTP ") {
		return foreign
	}
	host, cause, closed := cut(host, `"`)
	explained := ends(head, "] FAIL LOGIN") && starts(cause, ", ")
	if !closed || len(cause) > 0 && !explained || has(head, `", `) {
		return nothing
	}
	addr := address(host)
	if reason != "" {
		if ends(head, "FTP response") || string(head) == "CONNECT" {
			return m.misbehaved(addr, reason)
		}
		return nothing
	}
	head, _ = after(head, "[")
	if user, ok := before(head, "] FAIL LOGIN"); ok {
		return m.failed(addr, user, reasonPassword)
	}
	if user, ok := before(head, "] OK LOGIN"); ok {
		return m.loggedIn(addr, user)
	}
	return nothing
}

// vsftpdRefusal takes off the TEXT with which vsftpd turns a client away.
func vsftpdRefusal(text []byte) (head []byte, reason string) {
	head, reply, _ := cutLast(text, `, "`)
	switch string(reply) {
	case `530 Permission denied."`, `Connection refused: tcp_wrappers denial."`, `530 This FTP server is anonymous only."`:
		return head, reasonDenied
	case `500 HTTP protocol commands not allowed."`, `530 Non-anonymous sessions must use encryption."`,
		`530 Anonymous sessions must use encryption."`:
		return head, reasonProtocol
	case `Connection refused: too many sessions for this address."`:
		return head, reasonFlood
	}
	return text, ""
}
