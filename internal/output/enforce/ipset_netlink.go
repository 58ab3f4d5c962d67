package enforce

// This file reads and writes ipsets over netlink. The client in vishvananda/netlink will not do:
// it logs each attribute of newer kernels to standard error, and panics on an interrupted dump.

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"syscall"
	"time"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The kernel's refusals.
var (
	errNoIPSet     = errors.New("there is no such ipset")
	errEntryExists = errors.New("the entry is there already")
	errIPSetFull   = errors.New("the ipset is full: raise its maxelem")
)

const (
	// maxIPSetTimeout is the longest that an entry can have.
	maxIPSetTimeout = 2147483 * time.Second
	// MaxIPSetName is the length of the longest name.
	MaxIPSetName = 31

	errHashFull    = 4352 // IPSET_ERR_HASH_FULL
	attrBitmask    = 12   // IPSET_ATTR_BITMASK
	listHeaderOnly = 4    // IPSET_FLAG_LIST_HEADER
)

// An ipsetConn is a connection to the kernel, for one goroutine.
type ipsetConn struct{ *netlink.Conn }

func dialIPSet() (*ipsetConn, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	return &ipsetConn{conn}, err
}

// An ipset is a set as it was when it was read.
type ipset struct {
	Name, Type     string
	IPv6           bool
	Timeouts, Mask bool // it has the option timeout; it has netmask or bitmask, which widen each entry
	TakesComments  bool

	// Entries has the time left of each, which is 0 for ever.
	Entries map[netip.Prefix]time.Duration
	// Comments has those of the entries that have one.
	Comments map[netip.Prefix]string
}

// Read reads a set, with or without its entries.
func (c *ipsetConn) Read(name string, entries bool) (*ipset, error) {
	replies, err := c.ask(nl.IPSET_CMD_LIST, netlink.Dump, name, func(e *netlink.AttributeEncoder) {
		if !entries {
			e.Uint32(nl.IPSET_ATTR_FLAGS|unix.NLA_F_NET_BYTEORDER, listHeaderOnly)
		}
	})
	s := &ipset{Name: name, Entries: map[netip.Prefix]time.Duration{}, Comments: map[netip.Prefix]string{}}
	for _, reply := range replies {
		err = errors.Join(err, s.decode(reply.Data))
	}
	return s, err
}

func (s *ipset) decode(message []byte) error {
	const headerSize = 4
	d, err := netlink.NewAttributeDecoder(message[min(headerSize, len(message)):])
	if err != nil {
		return err
	}
	d.ByteOrder = binary.BigEndian
	for d.Next() {
		switch d.Type() {
		case nl.IPSET_ATTR_TYPENAME:
			s.Type = d.String()
		case nl.IPSET_ATTR_FAMILY:
			s.IPv6 = d.Uint8() == unix.NFPROTO_IPV6
		case nl.IPSET_ATTR_DATA:
			eachAttribute(d, func(option *netlink.AttributeDecoder) {
				s.Timeouts = s.Timeouts || option.Type() == nl.IPSET_ATTR_TIMEOUT
				s.Mask = s.Mask || option.Type() == nl.IPSET_ATTR_NETMASK || option.Type() == attrBitmask
				if option.Type() == nl.IPSET_ATTR_CADT_FLAGS {
					s.TakesComments = option.Uint32()&nl.IPSET_FLAG_WITH_COMMENT != 0
				}
			})
		case nl.IPSET_ATTR_ADT:
			eachAttribute(d, s.decodeEntry)
		}
	}
	return d.Err()
}

func (s *ipset) decodeEntry(entry *netlink.AttributeDecoder) {
	var addr netip.Addr
	var bits int
	var left time.Duration
	var comment string
	eachAttribute(entry, func(d *netlink.AttributeDecoder) {
		switch d.Type() {
		case nl.IPSET_ATTR_IP:
			eachAttribute(d, func(d *netlink.AttributeDecoder) { addr, _ = netip.AddrFromSlice(d.Bytes()) })
		case nl.IPSET_ATTR_COMMENT:
			comment = d.String()
		case nl.IPSET_ATTR_CIDR:
			bits = int(d.Uint8())
		case nl.IPSET_ATTR_TIMEOUT:
			left = time.Duration(d.Uint32()) * time.Second
		}
	})
	if bits == 0 {
		bits = addr.BitLen()
	}
	if net := netip.PrefixFrom(addr, bits); net.IsValid() {
		s.Entries[net] = left
		if comment != "" {
			s.Comments[net] = comment
		}
	}
}

func eachAttribute(outer *netlink.AttributeDecoder, use func(*netlink.AttributeDecoder)) {
	outer.Nested(func(d *netlink.AttributeDecoder) error {
		for d.Next() {
			use(d)
		}
		return nil
	})
}

// Add writes an entry, with a timeout and a comment if the set has them; 0 is for ever. Unless it is to renew one, it
// fails with errEntryExists if the entry is there.
func (c *ipsetConn) Add(s *ipset, net netip.Prefix, timeout time.Duration, comment string, renew bool) error {
	flags := netlink.Excl
	if renew {
		flags = 0
	}
	return c.edit(nl.IPSET_CMD_ADD, flags, s, net, func(e *netlink.AttributeEncoder) {
		if s.TakesComments {
			e.String(nl.IPSET_ATTR_COMMENT, comment)
		}
		if s.Timeouts {
			e.Uint32(nl.IPSET_ATTR_TIMEOUT|unix.NLA_F_NET_BYTEORDER, uint32((min(timeout, maxIPSetTimeout)+time.Second-1)/time.Second))
		}
	})
}

// Delete removes an entry, present or not.
func (c *ipsetConn) Delete(s *ipset, net netip.Prefix) error {
	return c.edit(nl.IPSET_CMD_DEL, 0, s, net, func(*netlink.AttributeEncoder) {})
}

func (c *ipsetConn) edit(command int, flags netlink.HeaderFlags, s *ipset, net netip.Prefix, more func(*netlink.AttributeEncoder)) error {
	_, err := c.ask(command, flags|netlink.Acknowledge, s.Name, func(e *netlink.AttributeEncoder) {
		e.Nested(nl.IPSET_ATTR_DATA, func(e *netlink.AttributeEncoder) error {
			e.Nested(nl.IPSET_ATTR_IP, func(e *netlink.AttributeEncoder) error {
				kind := uint16(nl.IPSET_ATTR_IPADDR_IPV4)
				if net.Addr().Is6() {
					kind = nl.IPSET_ATTR_IPADDR_IPV6
				}
				e.Bytes(kind|unix.NLA_F_NET_BYTEORDER, net.Addr().AsSlice())
				return nil
			})
			if !net.IsSingleIP() {
				e.Uint8(nl.IPSET_ATTR_CIDR, uint8(net.Bits()))
			}
			more(e)
			return nil
		})
	})
	return err
}

func (c *ipsetConn) ask(command int, flags netlink.HeaderFlags, name string, more func(*netlink.AttributeEncoder)) ([]netlink.Message, error) {
	e := netlink.NewAttributeEncoder()
	e.ByteOrder = binary.BigEndian
	e.Uint8(nl.IPSET_ATTR_PROTOCOL, nl.IPSET_PROTOCOL)
	e.String(nl.IPSET_ATTR_SETNAME, name)
	more(e)
	attributes, err := e.Encode()
	if err != nil {
		return nil, err
	}
	replies, err := c.Execute(netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_IPSET<<8 | command), Flags: netlink.Request | flags},
		Data:   append([]byte{unix.AF_INET, unix.NFNETLINK_V0, 0, 0}, attributes...),
	})
	switch errno, _ := errors.AsType[syscall.Errno](err); {
	case err == nil:
		return replies, nil
	case errno == unix.ENOENT:
		return nil, errNoIPSet
	case errno == nl.IPSET_ERR_EXIST:
		return nil, errEntryExists
	case errno == errHashFull:
		return nil, errIPSetFull
	case errno >= nl.IPSET_ERR_PRIVATE:
		err = nl.IPSetError(errno)
	}
	return nil, fmt.Errorf("ipset %s: %w", name, err)
}
