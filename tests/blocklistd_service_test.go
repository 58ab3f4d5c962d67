package tests

import (
	"encoding/hex"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"autoban/tests/rig"
)

// The rows of the recording of libblocklist.
const (
	blOK = iota
	blFail
	blAbuse
	blBadUser // with the text "ssh"
	blFailFrom4
	blFailFrom6
)

// The peers in the bodies of blFailFrom4 and blFailFrom6.
const blPeer4, blPeer6 = "198.51.100.7", "2001:db8::7"

// A blService plays the programs on a node that are linked with libblocklist.
type blService struct {
	*node
	far      *rig.Host
	recorded [][]byte
	sender   int // the socket that it sends from
	uid      uint32
	settled  int
	vacate   func() error // closes the socket that serves the port under test
}

// newBLService configures a node with rules, and plugs in clients. Keys go in [blocklistd].
func newBLService(n *node, rules, keys string, clients ...string) *blService {
	n.t.Helper()
	s := &blService{node: n, far: n.clients(clients...)}
	content, err := os.ReadFile("../watchers/blocklistd/testdata/datagrams.tsv")
	rig.Check(n.t, err)
	for _, row := range slices.Collect(strings.Lines(string(content)))[1:] {
		b, err := hex.DecodeString(strings.TrimSpace(row[strings.IndexByte(row, '\t'):]))
		rig.Check(n.t, err)
		s.recorded = append(s.recorded, b)
	}
	s.sender, err = unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	rig.Check(n.t, err)
	n.t.Cleanup(func() { _ = unix.Close(s.sender) })
	rig.Check(n.t, unix.SetsockoptTimeval(s.sender, unix.SOL_SOCKET, unix.SO_SNDTIMEO, new(unix.NsecToTimeval(int64(rig.Patience)))))
	n.write("blocklistd.conf", rules)
	n.configure("[metrics]", "[blocklistd]", "socket = s", "conf = blocklistd.conf", keys)
	return s
}

// fd returns the descriptor of a connection, listener or file that stays open.
func (s *blService) fd(open any) (fd int) {
	raw, err := open.(syscall.Conn).SyscallConn()
	rig.Check(s.t, err)
	rig.Check(s.t, raw.Control(func(n uintptr) { fd = int(n) }))
	return fd
}

func (s *blService) sendTo(path string, body []byte, fds ...int) {
	control := unix.UnixCredentials(&unix.Ucred{Pid: int32(os.Getpid()), Uid: s.uid})
	if len(fds) > 0 {
		control = append(control, unix.UnixRights(fds...)...)
	}
	var err error
	rig.Eventually(s.t, "the daemon listens", func() bool {
		err = unix.Sendmsg(s.sender, body, control, &unix.SockaddrUnix{Name: path}, 0)
		return !slices.Contains([]error{unix.EINTR, unix.ENOENT, unix.ECONNREFUSED}, err)
	})
	rig.Check(s.t, err)
}

// awaitVacant waits for the end of the sockets that served a port. Another test's fork can hold one that was closed.
func (s *blService) awaitVacant(port int) {
	s.t.Helper()
	filter := "sport = " + strconv.Itoa(port)
	rig.Eventually(s.t, "no process serves the port", func() bool { return s.Must("ss", "-Hltn", filter)+s.Must("ss", "-Haun", filter) == "" })
}

// report sends recorded datagrams with one descriptor.
func (s *blService) report(fd int, rows ...int) {
	for _, row := range rows {
		s.sendTo(s.path("s"), s.recorded[row], fd)
	}
}

// accept has a client connect, and returns the service's descriptor and the client's end.
func (s *blService) accept(l net.Listener, from string) (int, *net.TCPConn) {
	s.t.Helper()
	client, err := s.far.DialFrom("tcp", from, serverFor(from), l.Addr().(*net.TCPAddr).Port, rig.Patience)
	rig.Check(s.t, err)
	for {
		conn, err := l.Accept()
		rig.Check(s.t, err)
		s.t.Cleanup(func() { _, _ = conn.Close(), client.Close() })
		if conn.RemoteAddr().String() == client.LocalAddr().String() { // Probes have left theirs in the queue.
			return s.fd(conn), client.(*net.TCPConn)
		}
	}
}

// shareable returns a socket of a user's that is bound with SO_REUSEADDR.
func (s *blService) shareable(kind, uid int, addr string, port int) (fd int) {
	s.t.Helper()
	rig.Check(s.t, s.Do(func() (err error) { fd, err = unix.Socket(unix.AF_INET, kind|unix.SOCK_CLOEXEC, 0); return err }))
	s.t.Cleanup(func() { _ = unix.Close(fd) })
	rig.Check(s.t, unix.Fchown(fd, uid, uid))
	rig.Check(s.t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
	rig.Check(s.t, unix.Bind(fd, blSockaddr(addr, port)))
	return fd
}

func blSockaddr(addr string, port int) unix.Sockaddr {
	return &unix.SockaddrInet4{Addr: [4]byte(net.ParseIP(addr).To4()), Port: port}
}

// connect waits until a socket is connected to a port of the far host's.
func (s *blService) connect(fd int, addr string, port int) {
	s.t.Helper()
	rig.Eventually(s.t, "the socket is connected", func() bool {
		err := unix.Connect(fd, blSockaddr(addr, port))
		return err == nil || err == unix.EISCONN
	})
}

// skipped returns the daemon's counts of the datagrams that it dropped, by cause.
func (s *blService) skipped() map[string]int {
	s.t.Helper()
	counts := map[string]int{}
	for line := range strings.Lines(s.awaitMetrics("autoban_source_up")) {
		if _, rest, ok := strings.Cut(line, `cause="`); ok && strings.Contains(line, `source="blocklistd"`) {
			count, _ := strconv.ParseFloat(strings.Fields(rest)[1], 64)
			counts[rest[:strings.IndexByte(rest, '"')]] = int(count)
		}
	}
	return counts
}

// settle returns once all that was sent has been decided, with the counts of what was dropped.
func (s *blService) settle() (skipped map[string]int) {
	s.t.Helper()
	marker := slices.Clone(s.recorded[blFail])
	marker[4]++
	s.sendTo(s.path("s"), marker)
	s.settled++
	rig.Eventually(s.t, "the daemon has read the datagrams", func() bool {
		skipped = s.skipped()
		return skipped["unknown_version"] == s.settled
	})
	s.autoban("health") // It waits for the queue.
	delete(skipped, "unknown_version")
	return skipped
}
