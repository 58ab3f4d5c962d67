package filter

import (
	"bytes"
	"net/netip"
)

// readCombined reads the common format, and whatever adds fields to its end. The servers escape a client's quotes,
// so the first `] "` is theirs.
//
//	[HOST[:PORT] ]ADDR IDENT USER [TIME] "REQUEST" STATUS ...
func (r *request) readCombined(m *message) bool {
	const stampSize = len("21/Dec/2026:12:08:27 +0100")
	front, rest, ok := cut(m.text, `] "`)
	at := len(front) - stampSize - len(" [")
	if !ok || at < 0 || !starts(front[at:], " [") {
		return false
	}
	stamp := findStamp(m.text[at : len(front)+1])
	tail := skipQuoted(rest)
	if stamp == nil || !starts(tail, " ") || !r.readStatus(tail[1:]) || !r.readClient(front[:at]) {
		return false
	}
	r.readRequestLine(rest[:len(rest)-len(tail)-1])
	if m.stamp == nil {
		m.stamp = stamp
	}
	return true
}

// readClient reads what comes before the time. A client may choose the HOST, so a line that starts with two
// addresses counts for nobody.
func (r *request) readClient(text []byte) bool {
	first, rest := word(text)
	second, user := word(rest)
	r.addr = address(first)
	if other := address(second); other.IsValid() {
		if r.addr.IsValid() || !virtualHostBytes.holds(first) || !starts(user, "- ") {
			r.addr = netip.Addr{}
			return true
		}
		r.addr, r.host, user = other, first, user[len("- "):]
	}
	r.credentials = len(user) > 0 && string(user) != "-"
	if r.credentials && string(user) != `""` { // Apache's empty name
		r.user = user
	}
	return r.addr.IsValid() || string(second) == "-"
}

var virtualHostBytes = newClass(digits + letters + "-_.:[]*")

func (r *request) readStatus(text []byte) bool {
	var rest []byte
	r.status, rest = number(text)
	return len(text)-len(rest) == len("200") && (len(rest) == 0 || rest[0] == ' ')
}

func (r *request) readRequestLine(text []byte) {
	r.method, text = word(text)
	r.target, _ = word(text)
}

// readHAProxy reads "option httplog". It has no user unless the operator captures one, as user=NAME.
// Quotes, braces and bars are escaped inside the captures.
//
//	ADDR:PORT [TIME] FRONTEND BACKEND/SERVER TIMERS STATUS BYTES COOKIE COOKIE STATE CONNS QUEUES {A|B} {C} "REQUEST"
func (r *request) readHAProxy(m *message) bool {
	client, rest := word(m.text)
	if !starts(rest, "[") {
		return false
	}
	stamp, rest, _ := bracketed(rest)
	if len(stamp) != len("21/Dec/2026:12:08:27.123") || stamp[2] != '/' || stamp[6] != '/' {
		return false
	}
	_, rest = word(rest)
	_, rest = word(rest)
	timers, rest := word(rest)
	if bytes.Count(timers, []byte("/")) != 4 || !r.readStatus(rest) {
		return false
	}
	fields, requestLine, _ := cut(rest, ` "`)
	requestLine, _, _ = cut(requestLine, `"`)
	r.addr = endpoint(client)
	r.readRequestLine(requestLine)
	for captures := between(fields, " {", "}"); len(captures) > 0; {
		var capture []byte
		capture, captures, _ = cut(captures, "|")
		if user, ok := after(capture, "user="); ok {
			r.user, r.credentials = user, true
		}
	}
	if m.stamp == nil {
		m.stamp = stamp
	}
	return true
}

// readCaddy takes client_ip where there is one. It is the peer's address, unless Caddy was told to trust that peer.
func (r *request) readCaddy(o *object) bool {
	if !starts(o.field("logger"), "http.log.access") {
		return false
	}
	for _, field := range [...]string{"request.client_ip", "request.remote_ip", "request.remote_addr"} {
		if value := o.field(field); len(value) > 0 {
			r.addr = socketAddress(value)
			break
		}
	}
	r.status, _ = number(o.find("status"))
	r.user, r.namesAreVerified = o.field("user_id"), true
	if r.status/100 == 4 {
		r.method, r.target = o.field("request.method"), o.field("request.uri")
		// With a user, the password was right, and the 401 is that of the application behind Caddy.
		r.credentials = len(r.user) == 0 && o.find("request.headers.Authorization") != nil
	}
	return true
}

// readTraefik takes ClientAddr, since ClientHost is a copy of X-Forwarded-For.
func (r *request) readTraefik(o *object) bool {
	client := o.field("ClientAddr")
	if client == nil {
		return false
	}
	r.addr = socketAddress(client)
	r.status, _ = number(o.find("DownstreamStatus"))
	r.host, r.method, r.target = o.field("RequestHost"), o.field("RequestMethod"), o.field("RequestPath")
	if user := o.field("ClientUsername"); string(user) != "-" {
		r.user = user
	}
	r.credentials = len(r.user) > 0 || o.find("request_Authorization") != nil
	return true
}
