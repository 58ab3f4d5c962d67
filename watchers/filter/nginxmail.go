package filter

import (
	"bytes"
	"net/netip"
	"slices"
)

// This file reads nginx's mail proxy, whose entries end in
//
//	, client: ADDR[ using starttls], server: ADDR:PORT, login: "USER"[, upstream: ADDR:PORT]
//
// Its logins are not reported: a line break in a name would let a client forge one, and be trusted.

// mailLogin returns the name in what follows ", client: ", and whether the entry has one and ends on this line.
func mailLogin(tail []byte) (user []byte, named, whole bool) {
	_, tail, _ = cut(tail, ", server: ")
	_, tail, _ = cut(tail, ", ")
	user, named = after(tail, `login: "`)
	if !named {
		return nil, false, false
	}
	user, whole = cutLoginEnd(user)
	return user, true, whole
}

func cutLoginEnd(text []byte) (user []byte, ok bool) {
	if user, upstream, ok := cutLast(text, `", upstream: `); ok && !has(upstream, " ") {
		return user, true
	}
	return before(text, `"`)
}

// mailVerdict reads the refusal of the authentication server, or of the mail server behind the proxy.
func mailVerdict(m *message, addr netip.Addr, user, what []byte) outcome {
	const byAuthServer, byUpstream = `" while in http auth state`, `" while reading response from upstream`
	if answer, ok := after(what, `client login failed: "`); ok {
		// The answer may quote the name, and the name may look like the rest of the entry.
		if !ends(answer, byAuthServer) || has(user, byAuthServer) || isMailOutage(answer) {
			return nothing
		}
		return m.failed(addr, user, reasonPassword)
	}
	answer, ok := after(what, `upstream sent invalid response: "`)
	if !ok || !ends(answer, byUpstream) || has(user, byUpstream) {
		return nothing
	}
	if _, untagged := word(answer); starts(untagged, "NO ") { // Older versions leave IMAP's tag.
		answer = untagged
	}
	if startsAny(answer, "NO [AUTHENTICATIONFAILED]", "-ERR [AUTH]", "535 ") {
		return m.failed(addr, user, reasonPassword)
	}
	return nothing
}

// isMailOutage reads the answer of an authentication server, whose words are the operator's own.
func isMailOutage(answer []byte) bool {
	var buffer [128]byte
	lower := buffer[:copy(buffer[:], answer)]
	for i, c := range lower {
		if capitals[c] {
			lower[i] = c - 'A' + 'a'
		}
	}
	return slices.ContainsFunc(mailOutages, func(words string) bool { return bytes.Contains(lower, readOnly(words)) })
}

var mailOutages = []string{"temporar", "unavailable", "later", "internal", "server error", "server problem", "database", "timeout", "timed out"}
