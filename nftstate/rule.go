package nftstate

import (
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A rule accepts or drops the sources in a set. Without a set it accepts some types of ICMPv6,
// or sends an IPv6 network to a branch, or else accepts the loopback interface.
// It has two spellings, nft's and netlink's, and a test holds them together.
type rule struct {
	place   *place
	icmpv6  icmpTypes
	ports   PortRange // if any
	opening bool      // only connections that the source opened
	drop    bool
	from    netip.Prefix
	branch  string
}

// icmpTypes are neighbouring types of ICMPv6 message. The zero value is none.
type icmpTypes struct{ first, last byte }

func (t icmpTypes) String() string {
	if t.first == t.last {
		return fmt.Sprint(t.first)
	}
	return fmt.Sprintf("%d-%d", t.first, t.last)
}

// expressions ask the kernel for the protocol, since MLD comes behind a hop-by-hop header.
func (t icmpTypes) expressions() []expr.Any {
	loadType := &expr.Payload{DestRegister: unix.NFT_REG_1, Base: expr.PayloadBaseTransportHeader, Len: 1}
	all := []expr.Any{loadProtocol(unix.NFT_REG_1), compare(expr.CmpOpEq, unix.IPPROTO_ICMPV6), loadType}
	if t.first == t.last {
		return append(all, compare(expr.CmpOpEq, t.first))
	}
	return append(all, compare(expr.CmpOpGte, t.first), compare(expr.CmpOpLte, t.last))
}

func (r rule) String() string {
	if r.branch != "" {
		return fmt.Sprintf("ip6 saddr %s goto %s", r.from, r.branch)
	}
	p := r.place
	if r.icmpv6.first != 0 {
		return fmt.Sprintf("icmpv6 type %s accept", r.icmpv6)
	} else if p == nil {
		return `iif "lo" accept`
	}
	words := []string{p.family.String(), "saddr"}
	if mask := p.mask(); mask != nil {
		words = append(words, "&", net.IP(mask).String())
	}
	if p.set.PerPort() {
		words = append(words, ". meta l4proto . th dport")
	}
	words = append(words, "@"+p.name)
	if r.ports.Protocol != 0 {
		words = append(words, fmt.Sprintf("%s dport %s", r.ports.Protocol, r.ports.numbers()))
	}
	if r.opening {
		words = append(words, "ct direction original")
	}
	if r.drop {
		return strings.Join(words, " ") + " counter drop"
	}
	return strings.Join(words, " ") + " counter accept"
}

// mask returns nil where a source is a whole address.
func (p *place) mask() net.IPMask {
	if p.bits == 8*p.addrLen() {
		return nil
	}
	return net.CIDRMask(p.bits, 8*p.addrLen())
}

const (
	loopbackIndex = 1
	sourceOffset6 = 8
)

func (r rule) expressions() []expr.Any {
	if r.branch != "" {
		start := r.from.Addr().AsSlice()[:r.from.Bits()/8]
		return []expr.Any{
			&expr.Payload{DestRegister: unix.NFT_REG_1, Base: expr.PayloadBaseNetworkHeader, Offset: sourceOffset6, Len: uint32(len(start))},
			compare(expr.CmpOpEq, start...),
			&expr.Verdict{Kind: expr.VerdictGoto, Chain: r.branch},
		}
	}
	if r.icmpv6.first != 0 {
		return append(r.icmpv6.expressions(), &expr.Verdict{Kind: expr.VerdictAccept})
	} else if r.place == nil {
		return []expr.Any{
			&expr.Meta{Key: expr.MetaKeyIIF, Register: unix.NFT_REG_1},
			compare(expr.CmpOpEq, binaryutil.NativeEndian.PutUint32(loopbackIndex)...),
			&expr.Verdict{Kind: expr.VerdictAccept},
		}
	}
	all := r.place.matchSource()
	if r.ports.Protocol != 0 {
		first, last := binaryutil.BigEndian.PutUint16(r.ports.First), binaryutil.BigEndian.PutUint16(r.ports.Last)
		all = append(all, loadProtocol(unix.NFT_REG_1), compare(expr.CmpOpEq, byte(r.ports.Protocol)), loadPort(unix.NFT_REG_1))
		if r.ports.First == r.ports.Last {
			all = append(all, compare(expr.CmpOpEq, first...))
		} else {
			all = append(all, compare(expr.CmpOpGte, first...), compare(expr.CmpOpLte, last...))
		}
	}
	if r.opening {
		const original = 0
		all = append(all, &expr.Ct{Key: expr.CtKeyDIRECTION, Register: unix.NFT_REG_1}, compare(expr.CmpOpEq, original))
	}
	if r.drop {
		return append(all, &expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop})
	}
	return append(all, &expr.Counter{}, &expr.Verdict{Kind: expr.VerdictAccept})
}

func (p *place) matchSource() []expr.Any {
	offset, size := uint32(12), uint32(p.addrLen())
	if p.v6 {
		offset = sourceOffset6
	}
	all := []expr.Any{&expr.Payload{DestRegister: unix.NFT_REG_1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: size}}
	if mask := p.mask(); mask != nil {
		all = append(all, &expr.Bitwise{
			SourceRegister: unix.NFT_REG_1, DestRegister: unix.NFT_REG_1, Len: size, Mask: mask, Xor: make([]byte, size),
		})
	}
	if p.set.PerPort() {
		all = append(all, loadProtocol(register(size/4)), loadPort(register(size/4+1)))
	}
	return append(all, &expr.Lookup{SourceRegister: unix.NFT_REG_1, SetName: p.name})
}

// register names the one that starts at a 32-bit word, as the kernel does when it lists a rule.
func register(word uint32) uint32 {
	if word%4 == 0 {
		return unix.NFT_REG_1 + word/4
	}
	return unix.NFT_REG32_00 + word
}

func loadProtocol(register uint32) expr.Any {
	return &expr.Meta{Key: expr.MetaKeyL4PROTO, Register: register}
}

func loadPort(register uint32) expr.Any {
	return &expr.Payload{DestRegister: register, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2}
}

func compare(op expr.CmpOp, data ...byte) expr.Any {
	return &expr.Cmp{Op: op, Register: unix.NFT_REG_1, Data: data}
}
