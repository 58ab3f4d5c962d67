package filter

import (
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unsafe"
)

// This file has what the grammars that read JSON share.

var (
	errDoubledKey = errors.New("the line has a key twice")
	errNoAddress  = errors.New("the line has no address where the client's should be")
)

// read takes the message apart, and reports whether it is JSON that the program wrote.
func (o *object) read(m *message) bool { return m.startsProgramsText() && o.parse(m.text) }

// startsProgramsText reports whether what was taken off is surely a prefix. The start of a plain line such as
// "bad request: {...}" looks like a syslog header too, but there the JSON is a client's.
func (m *message) startsProgramsText() bool {
	return !m.tagged || m.pid != nil || isSyslogStamp(m.stamp)
}

// looksLikeJSON is also true of a line that has been cut short.
func looksLikeJSON(text []byte) bool { return starts(text, `{"`) || starts(text, `{ "`) }

// isSyslogStamp reports whether a time is in BSD's layout or in rsyslog's.
func isSyslogStamp(stamp []byte) bool {
	return len(stamp) > 0 && capitals[stamp[0]] || len(stamp) == len("2026-12-21T12:08:27.123456+01:00") && stamp[10] == 'T'
}

// confirm returns found, with the line's own time, unless the line leaves in doubt whom it is about.
func (o *object) confirm(m *message, found outcome) outcome {
	switch {
	case found <= nothing:
		return found
	case o.hasDoubledKey():
		m.fault = errDoubledKey
		return nothing
	case !m.addr.IsValid():
		m.fault = errNoAddress
		return nothing
	}
	o.date(m)
	return found
}

// timeFields are where programs put a line's time, the likeliest first.
var timeFields = []string{
	"ts", "time", "timestamp", "@timestamp", "StartUTC", "time_iso8601", "time_local", "msec", "datetime", "date", "Time", "Timestamp", "@t", "t",
}

// date gives the message the stamp of the first time field that holds one.
func (o *object) date(m *message) {
	for _, name := range timeFields {
		value := o.field(name)
		if len(value) < len("1798005600") {
			continue
		}
		if stamp := m.stampOf(value); stamp != nil {
			m.stamp = stamp
			return
		}
	}
}

// stampOf reads a field that is a date, or Unix time in seconds or in thousandths, millionths or billionths of one.
func (m *message) stampOf(value []byte) []byte {
	if !numberBytes.holds(value) {
		m.fieldStamp = append(append(append(m.fieldStamp[:0], " ["...), value...), "] "...)
		if stamp, _ := cutStamp(m.fieldStamp[1:]); stamp != nil {
			return stamp
		}
		return findStamp(m.fieldStamp)
	}
	seconds, err := strconv.ParseFloat(unsafe.String(&value[0], len(value)), 64)
	for err == nil && seconds >= 1e12 {
		seconds /= 1000
	}
	if err != nil || seconds < 1e9 || seconds >= 9e9 {
		return nil
	}
	m.fieldStamp = strconv.AppendInt(m.fieldStamp[:0], int64(seconds*1e6+0.5), 10)
	m.fieldStamp = append(m.fieldStamp, 0)
	copy(m.fieldStamp[11:], m.fieldStamp[10:])
	m.fieldStamp[10] = '.'
	return m.fieldStamp
}

var numberBytes = newClass(digits + ".eE+")

// messageFields are where programs put their own words. Any other field may be a client's.
var messageFields = []string{"message", "msg", "@message", "@m", "log", "text", "event", "error", "err"}

// clientFields are where programs put their peer's address. None is a copy of a header.
var clientFields = []string{
	"ip", "IP", "ip_address", "ipAddress", "client", "client_ip", "clientIp", "clientIP", "ClientIP", "clientip", "client_addr", "ClientAddr",
	"remote", "remote_ip", "remoteIp", "remoteIP", "remote_addr", "remoteAddr", "RemoteAddr", "remote_address", "remoteAddress",
	"src_ip", "source_ip", "sourceIp", "sourceIP", "client.ip", "client.address", "source.ip", "req.ip", "req.remoteAddress",
	"request.client_ip", "request.remote_ip", "request.remote_addr",
}

// sourceFor returns whom a line that contains the text is about, unless that is in doubt. Where the message and
// the client's field differ, the one may be a user name or the other a proxy. The field counts by itself only as
// the line's last address, since a later one may be the client behind that proxy.
func (o *object) sourceFor(text string) netip.Addr {
	named, client := o.addressBeside(text), o.client()
	switch {
	case !client.IsValid() || client == named:
		return named
	case !named.IsValid() && client == lastAddress(o.text):
		return client
	}
	return netip.Addr{}
}

func (o *object) client() netip.Addr {
	for _, name := range clientFields {
		if addr := socketAddress(o.field(name)); addr.IsValid() {
			return addr
		}
	}
	return netip.Addr{}
}

// addressBeside returns the last address in the line's message, if the message holds the text.
func (o *object) addressBeside(text string) netip.Addr {
	for i := int32(0); int(i) < len(o.members); i = o.members[i].next {
		m := &o.members[i]
		if o.text[m.value] != '"' || !has(o.text[m.start:m.end], text) {
			continue
		}
		isKey := func(name string) bool { return strings.EqualFold(string(m.key), name) }
		message := o.decode(o.text[m.value:m.end])
		if slices.ContainsFunc(messageFields, isKey) && !looksLikeJSON(message) {
			return sourceOf(message)
		}
	}
	return netip.Addr{}
}
