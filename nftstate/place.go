package nftstate

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"autoban/internal/base/duration"
	"autoban/internal/base/reserved"
)

// A family is the kind of an nftables table.
type family uint8

const (
	ip4 family = unix.NFPROTO_IPV4
	ip6 family = unix.NFPROTO_IPV6
)

var (
	families    = [...]family{ip4, ip6}
	familyNames = map[family]string{
		ip4: "ip", ip6: "ip6", unix.NFPROTO_INET: "inet", unix.NFPROTO_BRIDGE: "bridge", unix.NFPROTO_NETDEV: "netdev",
	}
)

func (f family) String() string { return familyNames[f] }

func familyOf(net netip.Prefix) family {
	if net.Addr().Is4() {
		return ip4
	}
	return ip6
}

// A place is one set in the kernel, and how its elements are laid out.
type place struct {
	family      family
	table, name string
	set         Set // meaningless in a user's set
	v6          bool
	bits        int // of a source in a hash set
	intervals   bool
	timeouts    bool
}

func (p *place) String() string { return p.family.String() + " " + p.table + " " + p.name }

func (p *place) addrLen() int {
	if p.v6 {
		return 16
	}
	return 4
}

// keyLen counts each part of a concatenation as whole 32-bit words, as the kernel does.
func (p *place) keyLen() int {
	switch {
	case p.set.PerPort():
		return p.addrLen() + 8
	case p.set.Role.ByAccount():
		return p.addrLen() + 4
	}
	return p.addrLen()
}

// openElements starts a message about the set's elements. closeElements takes what it returns.
func (p *place) openElements(e *encoder, kind, flags uint16, seq uint32) (msg, list int) {
	msg = p.openMessage(e, kind, flags, seq)
	return msg, e.nest(unix.NFTA_SET_ELEM_LIST_ELEMENTS)
}

func (p *place) openMessage(e *encoder, kind, flags uint16, seq uint32) int {
	msg := e.openMessage(nftMessage(kind), flags, seq, p.family)
	e.text(unix.NFTA_SET_ELEM_LIST_TABLE, p.table)
	e.text(unix.NFTA_SET_ELEM_LIST_SET, p.name)
	return msg
}

func (e *encoder) closeElements(msg, list int) {
	e.close(list)
	e.closeMessage(msg)
}

// A row is an element as the kernel has it. An interval is two rows: its first address, and an end row
// with the address after its last.
type row struct {
	addr    netip.Addr
	port    Port
	account uint32
	end     bool
	life
}

// A life is what an element has besides its key.
type life struct {
	timeout, left time.Duration
	comment       string
}

func rowOf(e Element) row {
	return row{addr: e.Net.Addr(), port: e.Port, account: e.Account, life: lifeOf(e)}
}

func lifeOf(e Element) life {
	if e.Left == 0 || e.Left > e.Timeout {
		e.Left = e.Timeout
	}
	return life{e.Timeout, e.Left, e.Comment}
}

func (p *place) element(r row, bits int) Element {
	return Element{Key{p.set, netip.PrefixFrom(r.addr, bits), r.port, r.account}, r.timeout, r.left, r.comment}
}

// source returns a row of a hash set. One in 6to4 that an earlier release wrote keeps the size that it had.
func (p *place) source(r row) Element {
	bits := narrowed(p.bits, reserved.ClientBits(r.addr))
	if bits < p.bits && netip.PrefixFrom(r.addr, bits).Masked().Addr() != r.addr {
		bits = p.bits
	}
	return p.element(r, bits)
}

const (
	// tick is the coarsest kernel clock. Less would round down to 0, which means for ever.
	tick       = 10 * time.Millisecond
	maxComment = 128
	// maxRowSize bounds what encodeRow writes.
	maxRowSize = 80 + maxComment
)

func (p *place) encodeRow(e *encoder, r row) {
	elem := e.nest(unix.NFTA_LIST_ELEM)
	key := e.nest(unix.NFTA_SET_ELEM_KEY)
	value := e.open(unix.NFTA_DATA_VALUE)
	addr := r.addr.As16()
	e.buf = append(e.buf, addr[16-p.addrLen():]...)
	if p.set.PerPort() {
		e.buf = append(e.buf, byte(r.port.Protocol), 0, 0, 0, byte(r.port.Number>>8), byte(r.port.Number), 0, 0)
	} else if p.set.Role.ByAccount() {
		e.buf = binary.NativeEndian.AppendUint32(e.buf, r.account)
	}
	e.close(value)
	e.close(key)
	if r.end {
		e.uint32(unix.NFTA_SET_ELEM_FLAGS, unix.NFT_SET_ELEM_INTERVAL_END)
	}
	if r.timeout != 0 && p.timeouts {
		e.uint64(unix.NFTA_SET_ELEM_TIMEOUT, uint64(max(r.timeout, tick).Milliseconds()))
		if r.left < r.timeout {
			e.uint64(unix.NFTA_SET_ELEM_EXPIRATION, uint64(max(r.left, tick).Milliseconds()))
		}
	}
	if comment := r.comment[:min(len(r.comment), maxComment)]; comment != "" {
		data := e.open(unix.NFTA_SET_ELEM_USERDATA)
		e.buf = append(append(append(e.buf, commentRecord, byte(len(comment)+1)), comment...), 0)
		e.close(data)
	}
	e.close(elem)
}

// commentRecord is the type of the user data record in which nft keeps a comment.
const commentRecord = 0

// rows yields the rows in a message. Rows whose key does not fit the place are left out.
func (p *place) rows(m message) iter.Seq[row] {
	return func(yield func(row) bool) {
		var lastComment string
		for _, elem := range attributes(attribute(m.attributes(), unix.NFTA_SET_ELEM_LIST_ELEMENTS)) {
			r := p.decodeRow(elem, lastComment)
			if r.addr.IsValid() && !yield(r) {
				return
			}
			if r.comment != "" {
				lastComment = r.comment
			}
		}
	}
}

func (p *place) decodeRow(elem []byte, likelyComment string) (r row) {
	for kind, value := range attributes(elem) {
		switch kind {
		case unix.NFTA_SET_ELEM_KEY:
			p.decodeKey(&r, attribute(value, unix.NFTA_DATA_VALUE))
		case unix.NFTA_SET_ELEM_FLAGS:
			r.end = number(value)&unix.NFT_SET_ELEM_INTERVAL_END != 0
		case unix.NFTA_SET_ELEM_TIMEOUT:
			r.timeout = milliseconds(value)
		case unix.NFTA_SET_ELEM_EXPIRATION:
			r.left = max(milliseconds(value), time.Millisecond)
		case unix.NFTA_SET_ELEM_USERDATA:
			for ; len(value) >= 2 && len(value) >= 2+int(value[1]); value = value[2+int(value[1]):] {
				if value[0] != commentRecord || value[1] == 0 {
					continue
				}
				r.comment = likelyComment
				if string(value[2:1+int(value[1])]) != likelyComment {
					r.comment = text(value[2 : 2+int(value[1])])
				}
			}
		}
	}
	r.timeout = max(r.timeout, r.left) // The kernel leaves out a timeout that is the set's default.
	return r
}

func (p *place) decodeKey(r *row, key []byte) {
	if len(key) != p.keyLen() {
		return
	}
	r.addr, _ = netip.AddrFromSlice(key[:p.addrLen()])
	if rest := key[p.addrLen():]; p.set.PerPort() {
		r.port = Port{Protocol(rest[0]), binary.BigEndian.Uint16(rest[4:])}
	} else if p.set.Role.ByAccount() {
		r.account = binary.NativeEndian.Uint32(rest)
	}
}

func milliseconds(value []byte) time.Duration {
	return time.Duration(min(number(value), uint64(2*duration.Max/time.Millisecond))) * time.Millisecond
}
