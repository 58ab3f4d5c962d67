// Package wire is the datagram of libblocklist. Its numbers are in the host's byte order.
// It keeps no state. Package blocklistd reads datagrams with it, and package blocklist writes them.
package wire

import (
	"bytes"
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// Where the library sends to, under its present name and its old one.
const (
	Socket    = "/var/run/blocklistd.sock"
	OldSocket = "/var/run/blacklistd.sock"
)

// A Type says what a client did.
type Type uint32

// The types of message.
const (
	Failure Type = 1 + iota
	Success
	Abuse
	BadUser
)

// A datagram is its length, version, type and address length; a sockaddr_storage; and text.
const (
	version    = 1
	addrOffset = 16
	textOffset = addrOffset + 128
	maxText    = 128
	MaxSize    = textOffset + maxText
)

// A Message is the body of a datagram.
type Message struct {
	Type Type
	Peer netip.AddrPort // the sender's word for it, if any
	Text string
}

// A Flaw is a fixed word for why a datagram is of no use.
type Flaw string

func (f Flaw) Error() string { return string(f) }

// Parse reads a datagram. Its errors are Flaws.
func Parse(b []byte) (Message, error) {
	if len(b) < textOffset {
		return Message{}, Flaw("too_short")
	} else if len(b) > MaxSize {
		return Message{}, Flaw("too_long")
	}
	word := func(i int) uint32 { return binary.NativeEndian.Uint32(b[4*i:]) }
	m := Message{Type: Type(word(2)), Peer: ParseSockaddr(b[addrOffset:][:min(word(3), textOffset-addrOffset)])}
	switch {
	case word(0) != uint32(len(b)):
		return Message{}, Flaw("bad_length")
	case word(1) != version:
		return Message{}, Flaw("unknown_version")
	case m.Type < Failure || m.Type > BadUser:
		return Message{}, Flaw("unknown_type")
	case word(3) != 0 && !m.Peer.IsValid():
		return Message{}, Flaw("bad_address")
	}
	text, _, _ := bytes.Cut(b[textOffset:], []byte{0})
	m.Text = string(text)
	return m, nil
}

// ParseSockaddr reads a sockaddr_in or a sockaddr_in6, and returns the zero value for anything else.
// An IPv4-mapped address is IPv4.
func ParseSockaddr(b []byte) netip.AddrPort {
	var addr netip.Addr
	switch {
	case len(b) == unix.SizeofSockaddrInet4 && binary.NativeEndian.Uint16(b) == unix.AF_INET:
		addr = netip.AddrFrom4([4]byte(b[4:]))
	case len(b) == unix.SizeofSockaddrInet6 && binary.NativeEndian.Uint16(b) == unix.AF_INET6:
		addr = netip.AddrFrom16([16]byte(b[8:])).Unmap()
	default:
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(b[2:]))
}

// Bytes returns the datagram, with the text cut to fit.
func (m Message) Bytes() []byte {
	b := append(make([]byte, textOffset, MaxSize), m.Text[:min(len(m.Text), maxText)]...)
	var addrLen uint32
	if addr, sockaddr := m.Peer.Addr(), b[addrOffset:]; addr.IsValid() {
		family, at := uint16(unix.AF_INET), 4
		addrLen = unix.SizeofSockaddrInet4
		if addr.Is6() {
			family, at, addrLen = unix.AF_INET6, 8, unix.SizeofSockaddrInet6
		}
		binary.NativeEndian.PutUint16(sockaddr, family)
		binary.BigEndian.PutUint16(sockaddr[2:], m.Peer.Port())
		copy(sockaddr[at:], addr.AsSlice())
	}
	for i, word := range [...]uint32{uint32(len(b)), version, uint32(m.Type), addrLen} {
		binary.NativeEndian.PutUint32(b[4*i:], word)
	}
	return b
}
