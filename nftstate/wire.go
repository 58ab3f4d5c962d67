package nftstate

import (
	"bytes"
	"encoding/binary"
	"iter"

	"golang.org/x/sys/unix"
)

// An encoder builds netlink messages in one buffer that is used again and again. Messages and
// attributes are opened, filled, and closed with the offset that opening them returned.
type encoder struct{ buf []byte }

func (e *encoder) reset() {
	e.buf = e.buf[:0]
	if cap(e.buf) > 1<<20 {
		e.buf = nil
	}
}

func nftMessage(kind uint16) uint16 { return unix.NFNL_SUBSYS_NFTABLES<<8 | kind }

func (e *encoder) openMessage(kind, flags uint16, seq uint32, f family) int {
	at := len(e.buf)
	e.buf = append(e.buf, 0, 0, 0, 0)
	e.buf = binary.NativeEndian.AppendUint16(e.buf, kind)
	e.buf = binary.NativeEndian.AppendUint16(e.buf, unix.NLM_F_REQUEST|flags)
	e.buf = binary.NativeEndian.AppendUint32(e.buf, seq)
	e.buf = append(e.buf, 0, 0, 0, 0, byte(f), unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES)
	return at
}

func (e *encoder) closeMessage(at int) {
	binary.NativeEndian.PutUint32(e.buf[at:], uint32(len(e.buf)-at))
}

func (e *encoder) open(kind uint16) int {
	at := len(e.buf)
	e.buf = binary.NativeEndian.AppendUint16(append(e.buf, 0, 0), kind)
	return at
}

func (e *encoder) nest(kind uint16) int { return e.open(kind | unix.NLA_F_NESTED) }

func (e *encoder) close(at int) {
	binary.NativeEndian.PutUint16(e.buf[at:], uint16(len(e.buf)-at))
	for len(e.buf)%4 != 0 {
		e.buf = append(e.buf, 0)
	}
}

func (e *encoder) text(kind uint16, s string) {
	at := e.open(kind)
	e.buf = append(append(e.buf, s...), 0)
	e.close(at)
}

func (e *encoder) uint32(kind uint16, n uint32) {
	at := e.open(kind)
	e.buf = binary.BigEndian.AppendUint32(e.buf, n)
	e.close(at)
}

func (e *encoder) uint64(kind uint16, n uint64) {
	at := e.open(kind)
	e.buf = binary.BigEndian.AppendUint64(e.buf, n)
	e.close(at)
}

func align(n int) int { return (n + 3) &^ 3 }

// attributes yields the type and value of each attribute in b, without copying.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= 4 {
			size, kind := int(binary.NativeEndian.Uint16(b)), binary.NativeEndian.Uint16(b[2:])
			if size < 4 || size > len(b) || !yield(kind&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER), b[4:size]) {
				return
			}
			b = b[min(align(size), len(b)):]
		}
	}
}

// attribute returns the value of one attribute, or nil.
func attribute(b []byte, want uint16) []byte {
	for kind, value := range attributes(b) {
		if kind == want {
			return value
		}
	}
	return nil
}

func text(value []byte) string { return string(bytes.TrimRight(value, "\x00")) }

// number reads a big-endian value of any width. A missing attribute is 0.
func number(value []byte) (n uint64) {
	for _, b := range value {
		n = n<<8 | uint64(b)
	}
	return n
}
