package filter

import "net/netip"

// sourceOf returns the address that a line of unknown form is about, which is its last. In an access log, the
// client chooses the user, the request, the referrer and the agent, so those are passed over.
func sourceOf(line []byte) netip.Addr {
	head, rest, ok := cutAccessLine(line)
	if !ok {
		return lastAddress(line)
	}
	rest = skipQuoted(rest)
	if _, referrer, ok := cut(rest, ` "`); ok {
		rest = skipQuoted(referrer)
		if agent, ok := after(rest, ` "`); ok {
			rest = skipQuoted(agent)
		}
	}
	// The operator may have added a field for the client behind a proxy.
	if addr := lastAddress(rest); addr.IsValid() {
		return addr
	}
	return lastAddress(head)
}

// cutAccessLine splits `HEAD - USER [TIME] "REST`, the common log format.
func cutAccessLine(line []byte) (head, rest []byte, ok bool) {
	const size = len("[21/Dec/2026:12:08:27 +0100")
	front, rest, _ := cut(line, `] "`)
	if len(front) <= size || findStamp(line[len(front)-size-1:]) == nil {
		return nil, nil, false
	}
	head, _, _ = cut(front, " - ")
	return head, rest, true
}

// skipQuoted returns what follows the quote that ends the field which b is inside.
func skipQuoted(b []byte) []byte {
	for i := 0; i < len(b); i++ {
		switch b[i] {
		case '\\':
			i++
		case '"':
			return b[i+1:]
		}
	}
	return nil
}
