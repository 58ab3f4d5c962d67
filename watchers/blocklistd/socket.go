package blocklistd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"autoban/watchers/blocklistd/internal/wire"
)

// A socket is one that every local user may write to.
type socket struct {
	conn      *net.UnixConn
	path      string
	file      fs.FileInfo
	namespace namespace
	closing   chan struct{} // has a place for each batch of descriptors that is being closed
}

const (
	maxDescriptors = 253 // that the kernel lets one datagram carry
	maxClosing     = 32
)

var errInUse = errors.New("another program listens there: stop it, or set socket to another path")

// checkFree returns nil if a socket can be made at path, once one that nobody listens on is removed.
func checkFree(path string) error {
	conn, err := net.Dial("unixgram", path)
	if err == nil {
		_ = conn.Close()
	}
	if err == nil || errors.Is(err, unix.EPROTOTYPE) {
		return fmt.Errorf("%s: %w", path, errInUse)
	} else if info, statErr := os.Lstat(path); statErr == nil && info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s is not a socket: move it away", path)
	} else if !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ECONNREFUSED) {
		return err
	}
	dir := filepath.Dir(path)
	for err = unix.Access(dir, unix.W_OK); errors.Is(err, unix.ENOENT); err = unix.Access(dir, unix.W_OK) {
		dir = filepath.Dir(dir)
	}
	if err != nil {
		return fmt.Errorf("cannot make %s, since %s cannot be written to: %w", path, dir, err)
	}
	return nil
}

func listen(path string) (s *socket, err error) {
	if err := checkFree(path); err != nil {
		return nil, err
	}
	_ = os.MkdirAll(filepath.Dir(path), 0o755) // If either fails, so does binding.
	_ = os.Remove(path)
	s = &socket{path: path, closing: make(chan struct{}, maxClosing)}
	// Credentials are asked for before binding, so that no datagram comes without them.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		_ = raw.Control(func(fd uintptr) {
			err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PASSCRED, 1)
			if err == nil {
				s.namespace, err = namespaceOf(int(fd))
			}
		})
		return err
	}}
	conn, err := config.ListenPacket(context.Background(), "unixgram", path)
	if err != nil {
		return nil, err
	}
	s.conn = conn.(*net.UnixConn)
	s.file, err = openToAll(path)
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return s, nil
}

// openToAll follows no link, since the directory may be a chroot that a service can write in.
func openToAll(path string) (fs.FileInfo, error) {
	f, err := os.OpenFile(path, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil || info.Mode().Type() != fs.ModeSocket {
		return nil, fmt.Errorf("%s was replaced as it was made", path)
	}
	return info, os.Chmod(fmt.Sprint("/proc/self/fd/", f.Fd()), 0o666)
}

// A datagram is valid until the function that is given it returns.
type datagram struct {
	body      []byte
	fds       []int
	sender    unix.Ucred
	namespace namespace // where it was received
}

// serve passes on datagrams until the context ends, and then those that are left. It closes the socket.
func (s *socket) serve(ctx context.Context, handle func(datagram)) {
	defer s.close()
	defer context.AfterFunc(ctx, func() {
		_ = s.conn.CloseRead() // Senders are refused from here on.
		_ = s.conn.SetReadDeadline(time.Now())
	})()
	body := make([]byte, wire.MaxSize+1)
	control := make([]byte, unix.CmsgSpace(unix.SizeofUcred)+unix.CmsgSpace(4*maxDescriptors))
	drain := func(fd uintptr) {
		for {
			n, controlLen, _, _, err := unix.Recvmsg(int(fd), body, control, unix.MSG_CMSG_CLOEXEC)
			if err != nil {
				return
			}
			d := s.datagram(body[:n], control[:controlLen])
			handle(d)
			s.release(ctx, d.fds)
		}
	}
	raw, _ := s.conn.SyscallConn() // It is open.
	_ = raw.Read(func(fd uintptr) bool {
		drain(fd)
		return false // Wait for more.
	})
	_ = raw.Control(drain)
}

func (s *socket) datagram(body, control []byte) datagram {
	d := datagram{body: body, sender: unix.Ucred{Uid: math.MaxUint32}, namespace: s.namespace}
	messages, _ := unix.ParseSocketControlMessage(control) // The kernel wrote them.
	for i := range messages {
		if fds, err := unix.ParseUnixRights(&messages[i]); err == nil {
			d.fds = append(d.fds, fds...)
		} else if sender, err := unix.ParseUnixCredentials(&messages[i]); err == nil {
			d.sender = *sender
		}
	}
	return d
}

// release closes in the background, since the last close of a socket with SO_LINGER waits for its peer.
func (s *socket) release(ctx context.Context, fds []int) {
	if len(fds) == 0 {
		return
	}
	closeAll := func() {
		for _, fd := range fds {
			_ = unix.Close(fd)
		}
	}
	select {
	case s.closing <- struct{}{}:
		go func() {
			closeAll()
			<-s.closing
		}()
	case <-ctx.Done():
		go closeAll()
	}
}

func (s *socket) close() {
	if now, err := os.Lstat(s.path); err == nil && os.SameFile(now, s.file) {
		_ = os.Remove(s.path)
	}
	_ = s.conn.Close()
}
