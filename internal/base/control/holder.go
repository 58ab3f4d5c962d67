package control

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// busyTime is how long to wait for room at sockets whose queues are full, as they are in a flood.
const busyTime = time.Second

const (
	usualPrefix = "@autoban/"
	sparePrefix = "@autoban+" // Release 2 would take a longer name under the usual prefix for another table's.
)

func socketName(table string) string { return usualPrefix + table }

// listening maps the names of the sockets that claim to be a daemon's to their tables.
func listening() map[string]string {
	sockets, _ := os.ReadFile("/proc/net/unix") // Without it, only the usual name is found.
	tables := map[string]string{}
	for line := range strings.Lines(string(sockets)) {
		fields := strings.Fields(line)
		if len(fields) != 8 {
			continue
		}
		name := fields[7]
		if strings.HasPrefix(name, usualPrefix) || strings.HasPrefix(name, sparePrefix) {
			tables[name], _, _ = strings.Cut(name[len(usualPrefix):], "/")
		}
	}
	return tables
}

// Tables lists those that a daemon serves in this network namespace.
func Tables() (tables []string) {
	claimed := listening()
	eachDaemon(slices.Sorted(maps.Keys(claimed)), func(name string, conn *net.UnixConn) bool {
		_ = conn.Close()
		tables = append(tables, claimed[name])
		return true
	})
	slices.Sort(tables)
	return slices.Compact(tables)
}

// dial connects to the daemon of a table, at any name but the caller's own.
func dial(table, own string) (daemon *net.UnixConn, err error) {
	usual := socketName(table)
	if own != usual {
		if conn, err := connect(usual, 0); err == nil {
			if isDaemon(peerOf(conn)) {
				return conn, nil // Nearly every call ends here, with no list of all sockets.
			}
			_ = conn.Close()
		}
	}
	claimed := listening()
	claimed[usual] = table
	maps.DeleteFunc(claimed, func(name, of string) bool { return of != table || name == own })
	eachDaemon(slices.Sorted(maps.Keys(claimed)), func(_ string, conn *net.UnixConn) bool {
		daemon = conn
		return false
	})
	if daemon != nil {
		return daemon, nil
	}
	if own != usual && provesItself(table) {
		return connect(usual, busyTime)
	}
	return nil, ErrNotRunning
}

// eachDaemon hands over a connection to each of the sockets that a daemon holds, while more are wanted.
func eachDaemon(names []string, take func(name string, conn *net.UnixConn) (more bool)) {
	deadline := time.Now().Add(busyTime)
	var patience time.Duration
	for len(names) > 0 && time.Now().Before(deadline) {
		var busy []string
		for _, name := range names {
			conn, err := connect(name, patience)
			switch {
			case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EINTR):
				busy = append(busy, name)
			case err != nil:
			case !isDaemon(peerOf(conn)):
				_ = conn.Close()
			case !take(name, conn):
				return
			}
		}
		names = busy
		patience = (busyTime / 10 / time.Duration(len(busy)+1)).Truncate(time.Millisecond)
	}
}

// connect differs from net.Dial in that it can wait its turn at a full queue.
func connect(name string, patience time.Duration) (*net.UnixConn, error) {
	kind := unix.SOCK_STREAM | unix.SOCK_CLOEXEC
	if patience == 0 {
		kind |= unix.SOCK_NONBLOCK
	}
	fd, err := unix.Socket(unix.AF_UNIX, kind, 0)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), name)
	defer file.Close()
	timeout := unix.NsecToTimeval(patience.Nanoseconds())
	if err := unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &timeout); err != nil {
		return nil, err
	}
	if err := unix.Connect(fd, &unix.SockaddrUnix{Name: name}); err != nil {
		return nil, err
	}
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	return conn.(*net.UnixConn), nil
}

// peerOf returns the process at the other end. Its Pid is 0 if it is outside our pid namespace.
func peerOf(conn *net.UnixConn) unix.Ucred {
	peer := unix.Ucred{Uid: ^uint32(0)}
	raw, _ := conn.SyscallConn() // No call fails on an open connection.
	_ = raw.Control(func(fd uintptr) {
		if found, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			peer = *found
		}
	})
	return peer
}

// isDaemon believes root, and a process that has NET_ADMIN. It asks the holder nothing, so that a daemon that is
// stopped still counts.
func isDaemon(holder unix.Ucred) bool {
	if holder.Uid == 0 {
		return true
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", holder.Pid))
	if err != nil {
		return int(holder.Uid) == os.Geteuid()
	}
	found := regexp.MustCompile(`(?s)\nUid:\t\d+\t(\d+)\t.*\nCapEff:\t(\w+)`).FindStringSubmatch(string(status))
	if found == nil || found[1] != fmt.Sprint(holder.Uid) { // It has since run a setuid program, or its id was used again.
		return false
	}
	capabilities, _ := strconv.ParseUint(found[2], 16, 64)
	// Anyone can have every capability in a user namespace of their own.
	theirs, _ := os.ReadFile(fmt.Sprintf("/proc/%d/uid_map", holder.Pid))
	ours, _ := os.ReadFile("/proc/self/uid_map")
	return capabilities&(1<<unix.CAP_NET_ADMIN) != 0 && string(theirs) == string(ours)
}

// provesItself is the last resort, for a daemon that runs as another user, in a process that we cannot see.
func provesItself(table string) bool {
	conn, err := connect(socketName(table), 0)
	if err != nil {
		return false
	}
	defer conn.Close()
	if _, err := os.Stat(fmt.Sprintf("/proc/%d/status", peerOf(conn).Pid)); err == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), busyTime)
	defer cancel()
	return exchangeProofs(ctx, conn, proofOf(table, nil)) == nil
}
