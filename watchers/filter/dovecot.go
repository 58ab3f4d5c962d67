package filter

// dovecot reads the one line that a login process writes for each connection, from version 2.1 on:
//
//	SERVICE-login: WHAT (WHY): user=<USER>, method=METHOD, rip=ADDR, lip=ADDR, ...
//
// The lines of auth_verbose are left alone: with two password databases, good logins make them too.
type dovecot struct{}

func (dovecot) read(m *message) outcome {
	service, text := hostNameBytes.span(m.text)
	text, ok := after(text, ": ")
	if !ok || !ends(service, "-login") {
		return foreign
	}
	text, _ = after(text, "Info: ")
	text, host, _ := cutLast(text, " rip=")
	host, _, _ = cut(host, ",")
	addr := address(host)
	what, user, _ := cut(text, " user=<")
	user, method, _ := cutLast(user, ">,")
	switch {
	case startsAny(what, "Login:", "Logged in:"), startsProxying(what, user):
		method, _ = after(method, " method=")
		m.keyed = isKeyedSASL(method)
		return m.loggedIn(addr, user)
	case starts(what, "Authenticate "): // a step on the way, which quotes the client
		return nothing
	}
	// The last attempt gives the cause. Whatever that is, those before it have failed.
	what, _, _ = cut(what, ", last failure: ") // That is the backend's text.
	attempts := dovecotAttempts(what)
	switch {
	case has(what, "(auth failed"), has(what, "(proxy dest auth failed"), has(what, "(proxy dest authentication failure"):
		m.repeat(max(attempts, 1))
		return m.failed(addr, user, reasonPassword)
	case has(what, "(no auth attempts"), has(what, "(disconnected during TLS handshake"):
		return m.misbehaved(addr, reasonProbe)
	case has(what, "(tried to use disallowed "), has(what, "(tried to use disabled "): // without TLS, so no password was checked
		return m.misbehaved(addr, reasonProtocol)
	case has(what, "(cert required"), has(what, "(client didn't send a cert"), has(what, "(client sent an "):
		return m.misbehaved(addr, reasonDenied)
	case !has(what, "(tried to use unsupported") && !has(what, "(client didn't finish SASL") &&
		!has(what, "(auth aborted by client") && !has(what, "(aborted authentication") && !has(what, "(sent invalid base64") &&
		!has(what, "(credentials contain control") && !has(what, "(anonymous logins disabled"):
		return nothing
	case attempts > 1:
		m.repeat(attempts - 1)
		return m.failed(addr, user, reasonPassword)
	}
	return m.misbehaved(addr, reasonProtocol)
}

// startsProxying reads "[proxy(USER[,BACKEND]): ]Started proxying to ", which is a proxy's login. The whole name
// must stand there and end in one place, or one that holds these words would do.
func startsProxying(what, user []byte) bool {
	if rest, ok := after(what, "proxy("); ok {
		var name []byte
		name, what, _ = cut(rest, "): ")
		name, _, _ = cut(name, ",")
		if string(name) != string(user) || has(what, "): ") {
			return false
		}
	}
	return startsAny(what, "Started proxying to ", "started proxying to ")
}

// dovecotAttempts finds the N of ", N attempts". A proxy lets anybody through to its backend, and so writes ", N/N successful auths".
func dovecotAttempts(text []byte) int {
	if head, _, ok := cut(text, " successful auths"); ok && has(head, "(proxy dest ") {
		_, total, _ := cutLast(head, "/")
		n, _ := number(total)
		return n
	}
	text, _, _ = cutLast(text, " attempts")
	n, _ := number(text[lastWord(text):])
	return n
}
