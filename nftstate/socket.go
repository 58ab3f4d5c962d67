package nftstate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A socket is a bare netlink socket for set elements. The kernel answers before send returns, so it stays
// out of Go's poller, which would wake a thread for each of the many small replies.
type socket struct {
	fd      int
	port    uint32
	maxSend int
	out     encoder
	page    []byte
	slots   *replySlots

	generation shortGeneration // of the last element that was looked up and found
}

// A shortGeneration is the low bits of the kernel's count of commits, which each of its answers bears.
type shortGeneration uint16

// unknownGeneration is also a real one at times, which only costs a check.
const unknownGeneration shortGeneration = 0

const (
	// maxReplies fit a default receive buffer, which a user namespace cannot enlarge much.
	maxReplies = 100
	replySize  = 1024
	// The kernel fills dump pages up to 32 KiB, and walks the set from its start for each.
	pageSize = 32 << 10
)

type replySlots struct {
	headers [maxReplies]struct {
		unix.Msghdr
		length uint32
	}
	vectors [maxReplies]unix.Iovec
	data    [maxReplies][replySize]byte
}

func dial() (*socket, error) { return dialFrom(bindAnywhere) }

func bindAnywhere(fd int) error { return unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}) }

// A Monitor does not hear what is committed from the quiet ports. The kernel hands out none of them unasked,
// since they are neither process ids nor negative.
const quietPorts, quietMask = 0x61620000, 0xffff0000

func bindQuietly(fd int) error {
	for range 100 {
		if unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Pid: quietPorts | rand.Uint32()&^quietMask}) == nil {
			return nil
		}
	}
	return errors.New("other processes have taken the ports for feeds")
}

func dialFrom(bind func(fd int) error) (*socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, fmt.Errorf("open netlink socket (does this kernel have nftables?): %w", err)
	}
	s := &socket{fd: fd, page: make([]byte, pageSize), slots: new(replySlots)}
	if err := s.configure(bind); err != nil {
		_ = s.close()
		return nil, fmt.Errorf("set up netlink socket: %w", err)
	}
	for i := range maxReplies {
		s.slots.vectors[i].Base = &s.slots.data[i][0]
		s.slots.vectors[i].SetLen(replySize)
		s.slots.headers[i].Iov = &s.slots.vectors[i]
		s.slots.headers[i].SetIovlen(1)
	}
	return s, nil
}

func (s *socket) configure(bind func(fd int) error) error {
	if err := bind(s.fd); err != nil {
		return err
	}
	name, err := unix.Getsockname(s.fd)
	if err != nil {
		return err
	}
	s.port = name.(*unix.SockaddrNetlink).Pid
	growBuffer(s.fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, 1<<20)
	growBuffer(s.fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, 16<<20)
	s.maxSend, err = unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUF)
	if err != nil {
		return err
	}
	return unix.SetsockoptInt(s.fd, unix.SOL_NETLINK, unix.NETLINK_CAP_ACK, 1)
}

// growBuffer takes what it can get: only real root may pass the system's limit.
func growBuffer(fd int, forced, polite, size int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, polite, size)
	}
}

func (s *socket) close() error { return unix.Close(s.fd) }

// send sends and empties s.out.
func (s *socket) send() error {
	_, err := unix.Write(s.fd, s.out.buf)
	s.out.reset()
	return err
}

// drain passes on each of the small replies that are waiting.
func (s *socket) drain(each func(message)) error {
	for {
		n, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, uintptr(s.fd),
			uintptr(unsafe.Pointer(&s.slots.headers)), maxReplies, unix.MSG_DONTWAIT, 0, 0)
		if errno == unix.EAGAIN {
			return nil
		} else if errno != 0 {
			return errno
		}
		for i := range n {
			for m := range messages(s.slots.data[i][:s.slots.headers[i].length]) {
				each(m)
			}
		}
		if n < maxReplies {
			return nil
		}
	}
}

// query sends s.out and passes on each message of the answer, which may be a dump of many pages.
func (s *socket) query(each func(message)) error {
	if err := s.send(); err != nil {
		return err
	}
	for {
		n, _, err := unix.Recvfrom(s.fd, s.page, unix.MSG_DONTWAIT)
		if err != nil {
			return err
		}
		for m := range messages(s.page[:n]) {
			if m.kind == unix.NLMSG_ERROR || m.kind == unix.NLMSG_DONE {
				return m.err()
			}
			each(m)
			if m.flags&unix.NLM_F_MULTI == 0 {
				return nil
			}
		}
	}
}

// A message is a view of one received netlink message.
type message struct {
	kind, flags uint16
	seq         uint32
	body        []byte
}

func messages(b []byte) iter.Seq[message] {
	return func(yield func(message) bool) {
		for len(b) >= unix.NLMSG_HDRLEN {
			size := int(binary.NativeEndian.Uint32(b))
			if size < unix.NLMSG_HDRLEN+4 || size > len(b) {
				return
			}
			order := binary.NativeEndian
			if !yield(message{order.Uint16(b[4:]), order.Uint16(b[6:]), order.Uint32(b[8:]), b[unix.NLMSG_HDRLEN:size]}) {
				return
			}
			b = b[min(align(size), len(b)):]
		}
	}
}

func (m message) family() family     { return family(m.body[0]) }
func (m message) attributes() []byte { return m.body[4:] }

func (m message) generation() shortGeneration {
	return shortGeneration(binary.BigEndian.Uint16(m.body[2:]))
}

// err reads the outcome in an error or done message.
func (m message) err() error {
	switch errno := unix.Errno(-int32(binary.NativeEndian.Uint32(m.body))); errno {
	case 0:
		return nil
	case unix.EPERM:
		return ErrPermission
	default:
		return errno
	}
}

// The errors that callers can act on.
var (
	ErrPermission = errors.New("nftables needs the NET_ADMIN capability: run as root or with sudo, " +
		"or start the container with --cap-add NET_ADMIN")
	ErrChanged = errors.New("the set changed since it was read")
	ErrMissing = errors.New("the table or set is not in the kernel")
)
