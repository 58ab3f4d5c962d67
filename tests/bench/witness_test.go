package bench_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"runtime/debug"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"autoban/tests/rig"
)

// A witness hears from the kernel of each IPv4 address that is committed to sets of one name, whoever does it.
type witness struct {
	b    *testing.B
	bans chan sighting

	mayMiss bool // a ban that never comes counts as one that took missTime
}

const missTime = 5 * time.Second

type sighting struct {
	addr netip.Addr
	at   time.Time
}

func newWitness(b *testing.B, h *rig.Host, set string) *witness {
	var fd int
	rig.Check(b, h.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_NETFILTER)
		return err
	}))
	rig.Check(b, errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 256<<20),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 10}), // So that it sees the end.
		unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: 1 << (unix.NFNLGRP_NFTABLES - 1)}),
	))

	w := &witness{b: b, bans: make(chan sighting, 1<<18)}
	ctx, started := b.Context(), make(chan error)
	go func() {
		defer unix.Close(fd)
		// At a lower priority it would often wait for the tool's core, and so also time what the tool does after the ban.
		runtime.LockOSThread()
		started <- unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0)
		for page := make([]byte, 1<<16); ctx.Err() == nil; {
			if size, err := unix.Read(fd, page); err == nil {
				w.read(page[:size], []byte("\x02\x00"+set+"\x00"), time.Now())
			}
		}
	}()
	rig.Check(b, <-started)
	return w
}

// read relies on the kernel's telling of one element in each message.
func (w *witness) read(page, setAttribute []byte, at time.Time) {
	const newElement = unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWSETELEM
	for len(page) > unix.NLMSG_HDRLEN {
		message := page[:binary.NativeEndian.Uint32(page)]
		page = page[len(message):]
		_, element, ours := bytes.Cut(message, setAttribute)
		_, key, found := bytes.Cut(element, []byte("\x08\x00\x01\x00"))
		isEnd := bytes.Contains(element, []byte("\x08\x00\x03\x00\x00\x00\x00\x01"))
		if ours && found && !isEnd && binary.NativeEndian.Uint16(message[4:]) == newElement {
			w.bans <- sighting{netip.AddrFrom4([4]byte(key)), at}
		}
	}
}

// time returns how long after an act an address is banned. Any other ban is a fault.
func (w *witness) time(addr string, act func()) time.Duration {
	var missed <-chan time.Time
	if w.mayMiss {
		missed = time.After(missTime)
	}
	began := time.Now()
	act()
	select {
	case <-missed:
		return missTime
	case ban := <-w.bans:
		if ban.addr.String() != addr {
			w.b.Fatalf("%s was banned, not %s", ban.addr, addr)
		}
		return ban.at.Sub(began)
	case <-time.After(rig.Patience):
		w.b.Fatalf("%s was not banned", addr)
		return 0
	}
}

// rate counts bans after an act, until all of the sources are banned or time is up, and returns bans a second.
func (w *witness) rate(sources map[netip.Addr]bool, limit time.Duration, act func()) (perSecond float64, banned int) {
	seen := make(map[netip.Addr]bool, len(sources))
	debug.FreeOSMemory() // Collecting what the preparations have left would take a core from the tool that is timed.
	began, last, over := time.Now(), time.Now(), time.After(limit)
	act()
	for ; banned < len(sources); banned = len(seen) {
		select {
		case ban := <-w.bans:
			if !sources[ban.addr] {
				w.b.Fatalf("%s was banned wrongly", ban.addr)
			}
			seen[ban.addr], last = true, ban.at
		case <-over:
			return float64(banned) / limit.Seconds(), banned
		}
	}
	return float64(banned) / last.Sub(began).Seconds(), banned
}

func printRatio(name string, ratio float64, target string) {
	fmt.Printf("  %-44s %10.2f times     (%s)\n", name, ratio, target)
}

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
