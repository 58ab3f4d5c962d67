package filter

import (
	"bytes"
	"encoding/binary"
	"net/netip"
)

var (
	addressBytes  = newClass(digits + "abcdefABCDEF:.")
	hostNameBytes = newClass(digits + letters + "-_.")
	tokenBytes    = newClass(digits + letters + "_:.")
)

// address reads text that is an address and nothing else. It drops a zone, and gives an IPv4-mapped
// address as IPv4. For anything else, a host name included, the result is not valid.
func address(text []byte) netip.Addr {
	if addr, rest := leadingIPv4(text); addr.IsValid() && len(rest) == 0 {
		return addr
	}
	text, _, _ = cut(text, "%")
	if _, rest := addressBytes.span(text); len(rest) > 0 {
		return netip.Addr{}
	}
	return ipv6(text).Unmap()
}

// leadingIPv4 reads the dotted quad at the start of text. Unlike netip.ParseAddr, it never allocates.
func leadingIPv4(text []byte) (addr netip.Addr, rest []byte) {
	var bits uint32
	i := 0
	for n := range 4 {
		if n > 0 {
			if i == len(text) || text[i] != '.' {
				return netip.Addr{}, text
			}
			i++
		}
		start, value := i, 0
		for ; i < len(text) && isDigit(text[i]) && value <= 255; i++ {
			value = value*10 + int(text[i]-'0')
		}
		if i == start || value > 255 || text[start] == '0' && i > start+1 {
			return netip.Addr{}, text
		}
		bits = bits<<8 | uint32(value)
	}
	var octets [4]byte
	binary.BigEndian.PutUint32(octets[:], bits)
	return netip.AddrFrom4(octets), text[i:]
}

// ipv6 reads text, all of addressBytes, as netip.ParseAddr would, but never allocates.
func ipv6(text []byte) netip.Addr {
	var front, back [16]byte
	head, tail, shortened := cut(text, "::")
	n, frontOK := hexGroups(&front, head)
	m, backOK := hexGroups(&back, tail)
	if !frontOK || !backOK || shortened && (n+m > 14 || has(head, ".")) || !shortened && n != 16 {
		return netip.Addr{}
	}
	copy(front[16-m:], back[:m])
	return netip.AddrFrom16(front)
}

// hexGroups reads groups between single colons, the last of which may be a dotted quad, into n bytes of out.
func hexGroups(out *[16]byte, text []byte) (n int, ok bool) {
	for more := len(text) > 0; more; n += 2 {
		if addr, rest := leadingIPv4(text); addr.IsValid() && len(rest) == 0 && n <= 12 {
			quad := addr.As4()
			return n + copy(out[n:], quad[:]), true
		}
		var group []byte
		group, text, more = cut(text, ":")
		value, ok := hexNumber(group)
		if !ok || n == len(out) {
			return 0, false
		}
		out[n], out[n+1] = byte(value>>8), byte(value)
	}
	return n, true
}

// hexNumber reads text that is one to four hexadecimal digits.
func hexNumber(text []byte) (value uint16, ok bool) {
	for _, c := range text {
		switch lower := c | 0x20; {
		case isDigit(c):
			value = value<<4 | uint16(c-'0')
		case 'a' <= lower && lower <= 'f':
			value = value<<4 | uint16(lower-'a'+10)
		default:
			return 0, false
		}
	}
	return value, 0 < len(text) && len(text) <= 4
}

// endpoint reads ADDR:PORT, with or without brackets around the address.
func endpoint(text []byte) netip.Addr {
	host, port, _ := cutLast(text, ":")
	if _, rest := number(port); len(port) == 0 || len(rest) > 0 {
		return netip.Addr{}
	}
	return address(bytes.Trim(host, "[]"))
}

// looseAddress reads an address that may have a port or punctuation after it.
func looseAddress(text []byte) netip.Addr {
	if addr := address(text); addr.IsValid() {
		return addr
	}
	text = bytes.TrimRight(text, ".:")
	if addr := address(text); addr.IsValid() {
		return addr
	}
	return endpoint(text)
}

// lastAddress finds the last address in free text that is not part of a longer word.
func lastAddress(text []byte) (last netip.Addr) {
	inAgent := false
	for rest := text; len(rest) > 0; {
		head := text[:len(text)-len(rest)]
		var token []byte
		token, rest = tokenBytes.span(rest)
		if len(token) == 0 {
			inAgent = inAgent && rest[0] != '"'
			rest = rest[1:]
			continue
		}
		// A browser's version looks like an address, as in Chrome/120.0.0.0 and rv:1.9.2.8.
		inAgent = inAgent || ends(head, "Mozilla/")
		if ends(head, "/") && (inAgent || ends(token, ".0.0")) || inAgent && starts(token, "rv:") {
			continue
		}
		// A label may be joined on by a colon, as in "client:192.0.2.1".
		for ; len(token) > 0; _, token, _ = cut(token, ":") {
			if addr := looseAddress(token); addr.IsValid() && !addr.IsUnspecified() {
				last = addr
				break
			}
		}
	}
	return last
}

// socketAddress reads ADDR or ADDR:PORT, where an IPv6 address with a port has brackets.
func socketAddress(text []byte) netip.Addr {
	if addr := address(bytes.Trim(text, "[]")); addr.IsValid() {
		return addr
	}
	return endpoint(text)
}

// addressInBrackets reads the "[ADDR][:PORT]" that text starts with. Without one, rest is nil.
func addressInBrackets(text []byte) (addr netip.Addr, rest []byte) {
	text, opened := after(text, "[")
	host, _, closed := cut(text[:min(len(text), 64)], "]")
	addr = address(host)
	if !opened || !closed || !addr.IsValid() {
		return netip.Addr{}, nil
	}
	rest = text[len(host)+1:]
	if len(rest) > 1 && rest[0] == ':' && isDigit(rest[1]) {
		_, rest = number(rest[1:])
	}
	return addr, rest
}
