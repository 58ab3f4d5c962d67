package rig

import (
	"encoding/hex"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// The rows of the recording of libblocklist.
const (
	BlocklistdOK = iota
	BlocklistdFail
	BlocklistdAbuse
	BlocklistdBadUser // with the text "ssh"
	BlocklistdFailFrom4
	BlocklistdFailFrom6
)

// The peers in the bodies of BlocklistdFailFrom4 and BlocklistdFailFrom6.
const (
	BlocklistdPeer4 = "198.51.100.7"
	BlocklistdPeer6 = "2001:db8::7"
)

// A BlocklistdService plays the programs on a node that are linked with libblocklist.
type BlocklistdService struct {
	*Node
	Far      *Host
	Recorded [][]byte
	Sender   int // the socket that it sends from
	UID      uint32
	settled  int
	Vacate   func() error // closes the socket that serves the port under test
}

// NewBlocklistdService configures a node with rules, and plugs in clients. Keys go in [blocklistd].
func NewBlocklistdService(n *Node, rules, keys string, clients ...string) *BlocklistdService {
	n.T.Helper()
	s := &BlocklistdService{Node: n, Far: n.Clients(clients...)}
	content, err := os.ReadFile("watchers/blocklistd/testdata/datagrams.tsv")
	Check(n.T, err)
	for _, row := range slices.Collect(strings.Lines(string(content)))[1:] {
		b, err := hex.DecodeString(strings.TrimSpace(row[strings.IndexByte(row, '\t'):]))
		Check(n.T, err)
		s.Recorded = append(s.Recorded, b)
	}
	s.Sender, err = unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	Check(n.T, err)
	n.T.Cleanup(func() { _ = unix.Close(s.Sender) })
	Check(n.T, unix.SetsockoptTimeval(s.Sender, unix.SOL_SOCKET, unix.SO_SNDTIMEO, new(unix.NsecToTimeval(int64(Patience)))))
	n.WriteFile("blocklistd.conf", rules)
	n.Configure("[metrics]", "[blocklistd]", "socket = s", "conf = blocklistd.conf", keys)
	return s
}

// FD returns the descriptor of a connection, listener or file that stays open.
func (s *BlocklistdService) FD(open any) (fd int) {
	raw, err := open.(syscall.Conn).SyscallConn()
	Check(s.T, err)
	Check(s.T, raw.Control(func(n uintptr) { fd = int(n) }))
	return fd
}

// SendTo sends one datagram with some descriptors.
func (s *BlocklistdService) SendTo(path string, body []byte, fds ...int) {
	control := unix.UnixCredentials(&unix.Ucred{Pid: int32(os.Getpid()), Uid: s.UID})
	if len(fds) > 0 {
		control = append(control, unix.UnixRights(fds...)...)
	}
	var err error
	Eventually(s.T, "the daemon listens", func() bool {
		err = unix.Sendmsg(s.Sender, body, control, &unix.SockaddrUnix{Name: path}, 0)
		return !slices.Contains([]error{unix.EINTR, unix.ENOENT, unix.ECONNREFUSED}, err)
	})
	Check(s.T, err)
}

// AwaitVacant waits for the end of the sockets that served a port. Another test's fork can hold one that was closed.
func (s *BlocklistdService) AwaitVacant(port int) {
	s.T.Helper()
	filter := "sport = " + strconv.Itoa(port)
	Eventually(s.T, "no process serves the port", func() bool { return s.Must("ss", "-Hltn", filter)+s.Must("ss", "-Haun", filter) == "" })
}

// Report sends recorded datagrams with one descriptor.
func (s *BlocklistdService) Report(fd int, rows ...int) {
	for _, row := range rows {
		s.SendTo(s.Path("s"), s.Recorded[row], fd)
	}
}

// Accept has a client connect, and returns the service's descriptor and the client's end.
func (s *BlocklistdService) Accept(l net.Listener, from string) (int, *net.TCPConn) {
	s.T.Helper()
	client, err := s.Far.DialFrom("tcp", from, ServerFor(from), l.Addr().(*net.TCPAddr).Port, Patience)
	Check(s.T, err)
	for {
		conn, err := l.Accept()
		Check(s.T, err)
		s.T.Cleanup(func() { _, _ = conn.Close(), client.Close() })
		if conn.RemoteAddr().String() == client.LocalAddr().String() { // Probes have left theirs in the queue.
			return s.FD(conn), client.(*net.TCPConn)
		}
	}
}

// Shareable returns a socket of a user's that is bound with SO_REUSEADDR.
func (s *BlocklistdService) Shareable(kind, uid int, addr string, port int) (fd int) {
	s.T.Helper()
	Check(s.T, s.Do(func() (err error) { fd, err = unix.Socket(unix.AF_INET, kind|unix.SOCK_CLOEXEC, 0); return err }))
	s.T.Cleanup(func() { _ = unix.Close(fd) })
	Check(s.T, unix.Fchown(fd, uid, uid))
	Check(s.T, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
	Check(s.T, unix.Bind(fd, sockaddr(addr, port)))
	return fd
}

func sockaddr(addr string, port int) unix.Sockaddr {
	return &unix.SockaddrInet4{Addr: [4]byte(net.ParseIP(addr).To4()), Port: port}
}

// Connect waits until a socket is connected to a port of the far host's.
func (s *BlocklistdService) Connect(fd int, addr string, port int) {
	s.T.Helper()
	Eventually(s.T, "the socket is connected", func() bool {
		err := unix.Connect(fd, sockaddr(addr, port))
		return err == nil || err == unix.EISCONN
	})
}

// skipped returns the daemon's counts of the datagrams that it dropped, by cause.
func (s *BlocklistdService) skipped() map[string]int {
	s.T.Helper()
	counts := map[string]int{}
	for line := range strings.Lines(s.AwaitMetrics("autoban_source_up")) {
		if _, rest, ok := strings.Cut(line, `cause="`); ok && strings.Contains(line, `source="blocklistd"`) {
			count, _ := strconv.ParseFloat(strings.Fields(rest)[1], 64)
			counts[rest[:strings.IndexByte(rest, '"')]] = int(count)
		}
	}
	return counts
}

// Settle returns once all that was sent has been decided, with the counts of what was dropped.
func (s *BlocklistdService) Settle() (skipped map[string]int) {
	s.T.Helper()
	marker := slices.Clone(s.Recorded[BlocklistdFail])
	marker[4]++
	s.SendTo(s.Path("s"), marker)
	s.settled++
	Eventually(s.T, "the daemon has read the datagrams", func() bool {
		skipped = s.skipped()
		return skipped["unknown_version"] == s.settled
	})
	s.Autoban("health") // It waits for the queue.
	delete(skipped, "unknown_version")
	return skipped
}

// BlocklistdAnyPort is a rule that blocks for an hour after three failures, on any port.
const BlocklistdAnyPort = "* * * * * 3 1h\n"
