package filter

import (
	"bytes"
	"cmp"
	"net/netip"
	"time"

	"autoban/watchers"
	"autoban/watchers/internal/attempts"
)

// kamailio reads "[RANK(PID) ]LEVEL: [{PREFIX} ]ORIGIN: WHAT". Kamailio logs no login by itself: those
// lines come from the xlog calls that docs/filters.md asks for. The others are in the stock configuration.
type kamailio struct {
	sources connections
	rounds  attempts.Rounds
	clock   clock
	attempt watchers.Event
}

// The pike module logs the first request that it blocks, and the stock script each one.
const (
	byModule = +1
	byScript = -1
)

func (k *kamailio) read(m *message) outcome {
	text := bytes.TrimLeft(m.text, " ")
	if len(text) > 0 && isDigit(text[0]) {
		_, text = word(text)
	}
	level, text := capitals.span(text)
	text, ok := after(text, ": ")
	if !ok || len(level) == 0 {
		return foreign
	}
	if starts(text, "{") {
		// The stock prefix ends in the Call-ID. If that could end in two places, the line names nobody.
		_, text, _ = cut(text, "} ")
		if has(text, "} ") || len(m.text) > maxSyslogLine {
			return nothing
		}
	}
	if rest, ok := after(text, "<script>: "); ok {
		return k.script(m, rest)
	}
	origin, text, ok := cut(text, "(): ")
	if !ok || !has(origin, " [") {
		return foreign
	}
	if rest, ok := after(text, "PIKE - BLOCKing ip "); ok {
		host, _, _ := cut(rest, ",")
		addr := address(host)
		return k.sources.find(addr, 0).either(m, byModule, m.misbehaved(addr, reasonFlood))
	}
	if rest, ok := after(text, "core parsing of SIP message failed ("); ok {
		host, _, _ := cut(rest, "/")
		return m.misbehaved(endpoint(host), reasonProtocol)
	}
	return nothing
}

func (k *kamailio) script(m *message, text []byte) outcome {
	if rest, ok := after(text, "auth failed from "); ok {
		host, rest := word(rest)
		code, user, _ := cut(rest, " user ")
		// The other codes are for a first request, a stale nonce, or a fault of the server's.
		switch string(code) {
		case "code -2":
			return k.failed(m, address(host), user, reasonPassword)
		case "code -3":
			return k.failed(m, address(host), user, reasonUser)
		case "code -8": // The password was for another user than the one in From.
			return k.failed(m, address(host), user, reasonDenied)
		}
		return nothing
	}
	if rest, ok := after(text, "auth succeeded from "); ok {
		host, user, _ := cut(rest, " user ")
		return m.loggedIn(address(host), user)
	}
	if starts(text, "ALERT: pike blocking ") && len(m.text) <= maxSyslogLine {
		_, host, _ := cutLast(text, " (IP:")
		host, _ = before(host, ")")
		addr := endpoint(host)
		return k.sources.find(addr, 0).either(m, byScript, m.misbehaved(addr, reasonFlood))
	}
	if host, ok := afterAny(text, "Malformed SIP request from ", "Malformed SIP message from "); ok {
		return m.misbehaved(endpoint(host), reasonProtocol)
	}
	return nothing
}

func (k *kamailio) failed(m *message, addr netip.Addr, user []byte, reason string) outcome {
	k.attempt.Repeated = k.rounds.Next(addr, string(user), cmp.Or(k.clock.time(m.stamp), time.Now()))
	m.attempt = &k.attempt
	return m.failed(addr, user, reason)
}
