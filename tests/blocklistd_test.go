package tests

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"autoban/tests/rig"
	"autoban/watchers/blocklistd/blocklist"
)

const (
	blOther4  = "198.51.100.8"
	blOther6  = "2001:db8:600d::8"
	blSource6 = "2001:db8::" // the /64 of blPeer6
	blAnyPort = "* * * * * 3 1h\n"
)

func TestBlocklistdDropsAClientOnItsPortAlone(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		protocol, client, bystander, source string
		socket                              func(s *blService, client string) (fd, row int)
	}{
		"tcp4":         {"tcp", blPeer4, blOther4, blPeer4, blAccepted("tcp4")},
		"tcp6":         {"tcp", blPeer6, blOther6, blSource6, blAccepted("tcp6")},
		"tcp mapped":   {"tcp", blPeer4, blOther4, blPeer4, blAccepted("tcp")},
		"udp4":         {"udp", blPeer4, blOther4, blPeer4, blUnconnected("udp4", blFailFrom4)},
		"udp6":         {"udp", blPeer6, blOther6, blSource6, blUnconnected("udp6", blFailFrom6)},
		"udp mapped":   {"udp", blPeer4, blOther4, blPeer4, blUnconnected("udp", blFailFrom4)},
		"udp4 connect": {"udp", blOther4, blPeer4, blOther4, blConnected(blFailFrom4)},
		"udp6 connect": {"udp", blOther6, blPeer6, "2001:db8:600d::", blConnected(blFailFrom6)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newBLService(newNode(t), "2222 * * * * 3 1h", "", c.client, c.bystander)
			daemon, server := s.daemon(), serverFor(c.client)
			fd, row := c.socket(s, c.client)
			key := c.source + " . " + c.protocol + " . 2222"
			s.report(fd, row, row)
			s.settle()
			equal(t, s.set("watch_blocklistd")[key].Comment, "2 blocklistd blocklistd.max3")
			s.holds("jail_blocklistd")
			s.report(fd, row)
			equal(t, s.await("jail_blocklistd", key).Timeout, time.Hour)
			s.holds("watch_blocklistd")
			s.holds("parole_blocklistd")
			daemon.AwaitLog("policy=blocklistd port=" + c.protocol + "/2222 source=blocklistd")

			// An echo service takes the port over, for both protocols.
			rig.Check(t, s.vacate())
			s.awaitVacant(2222)
			s.Echo(server, 2222)
			s.far.AssertReaches(c.protocol, c.bystander, server, 2222)
			s.far.AssertDropped(c.protocol, c.client, server, 2222)
			s.far.AssertReaches(map[string]string{"tcp": "udp", "udp": "tcp"}[c.protocol], c.client, server, 2222)
			s.far.AssertReaches(c.protocol, c.client, server, echoPort)
			s.autoban("del", c.client)
			s.far.AssertReaches(c.protocol, c.client, server, 2222)
		})
	}
}

func blAccepted(network string) func(*blService, string) (int, int) {
	return func(s *blService, client string) (int, int) {
		l := s.Listen(network, ":2222")
		s.vacate = l.Close
		fd, _ := s.accept(l, client)
		return fd, blFail
	}
}

func blUnconnected(network string, row int) func(*blService, string) (int, int) {
	return func(s *blService, _ string) (int, int) {
		conn := s.ListenPacket(network, ":2222")
		s.vacate = conn.Close
		return s.fd(conn), row
	}
}

// blConnected sends a body that names another peer than the socket's.
func blConnected(row int) func(*blService, string) (int, int) {
	return func(s *blService, client string) (int, int) {
		var conn *net.UDPConn
		rig.Check(s.t, s.Do(func() (err error) {
			conn, err = net.DialUDP("udp", &net.UDPAddr{Port: 2222}, &net.UDPAddr{IP: net.ParseIP(client), Port: 40000})
			return err
		}))
		s.vacate = conn.Close
		return s.fd(conn), row
	}
}

func TestBlocklistdKindsOfReport(t *testing.T) {
	t.Parallel()
	const listed, exempt, resetter = "198.51.100.9", "198.51.100.10", "198.51.100.11"
	s := newBLService(newNode(t), blAnyPort+"[remote]\n"+exempt+" * * * * * *", "[autoban]\nwhitelist = "+listed,
		blPeer4, blOther4, listed, exempt, resetter)
	daemon, l := s.daemon(), s.Listen("tcp", ":22")
	from := func(client string) int { fd, _ := s.accept(l, client); return fd }
	const port = " . tcp . 22"

	fd := from(blPeer4)
	s.report(fd, blFail, blFail, blOK, blFail, blBadUser, blBadUser, blBadUser)
	s.report(from(blOther4), blAbuse)
	s.report(from(listed), blFail, blAbuse)
	s.report(from(exempt), blFail, blFail, blFail, blAbuse)
	equal(t, fmt.Sprint(s.settle()), "map[bad_user:3]")
	s.holds("jail_blocklistd", blOther4+port)
	s.holds("watch_blocklistd", blPeer4+port, exempt+port)
	equal(t, s.set("watch_blocklistd")[blPeer4+port].Comment, "1 blocklistd blocklistd.max3")

	gone, client := s.accept(l, resetter)
	rig.Check(t, client.SetLinger(0))
	rig.Check(t, client.Close())
	rig.Eventually(t, "the reset has come", func() bool { _, err := unix.Getpeername(gone); return err != nil })
	s.report(gone, blAbuse)
	s.await("jail_blocklistd", resetter+port)

	// A reload reads the rules again.
	s.write("blocklistd.conf", "ssh * * * * 3 2h")
	s.reload(daemon, "[blocklistd]", "socket = s", "conf = blocklistd.conf", "badusers = admin, ssh")
	s.report(fd, blBadUser)
	equal(t, s.await("jail_blocklistd", blPeer4+port).Timeout, 2*time.Hour)
	daemon.AwaitLog("account=ssh")
}

func TestBlocklistdSentencesEndAndDoNotGrow(t *testing.T) {
	t.Parallel()
	s := newBLService(newNode(t), "* * * * * 2 1", "", blPeer4)
	daemon, fd := s.daemon(), s.fd(s.ListenPacket("udp", ":53"))
	for round := 1; round <= 2; round++ {
		rig.Eventually(t, "it is jailed", func() bool {
			s.report(fd, blFailFrom4)
			return strings.Count(daemon.Stderr.String(), "sentence=1s failures=2 repeat=false") >= round
		})
		s.awaitGone("jail_blocklistd", blPeer4+" . udp . 53")
	}
	lacks(t, daemon.Stderr.String(), "repeat=true")
}

func TestBlocklistdEntriesAreLikeAllOthers(t *testing.T) {
	t.Parallel()
	const neighbour6, stranger4 = "2001:db8:0:ff::1", "203.0.113.9"
	s := newBLService(newNode(t), "5060 dgram udp * -sip/24 1 *\n5060 dgram udp6 * /48 1 2h\n53 * * * dns 5 1h", "",
		blPeer4, blOther4, stranger4, neighbour6, blOther6)
	daemon := s.daemon()
	s.report(s.fd(s.ListenPacket("udp4", "127.0.0.1:5060")), blFailFrom4)
	s.report(s.fd(s.ListenPacket("udp6", "[::1]:5060")), blFailFrom6)
	s.report(s.fd(s.ListenPacket("udp", ":53")), blFailFrom4, blFailFrom4, blFailFrom6)
	s.settle()
	inForce := func() {
		t.Helper()
		equal(t, s.await("jail_blocklistd/24", "198.51.100.0 . udp . 5060").Timeout, 0)
		equal(t, s.await("jail_blocklistd/48", blSource6+" . udp . 5060").Timeout, 2*time.Hour)
		s.holds("watch_blocklistd", blPeer4+" . udp . 53", blSource6+" . udp . 53")
		reaches(s.far, stranger4)
		reaches(s.far, blOther6)
		dropped(s.far, blOther4)
		dropped(s.far, neighbour6)
	}
	inForce()
	contains(t, s.autoban("show"), "198.51.100.0/24 udp/5060", "2001:db8::/48 udp/5060", blPeer4+" udp/53")
	contains(t, s.autoban("why", blOther4), "is dropped by jail_blocklistd/24", "udp/5060", "for ever")
	contains(t, s.autoban("why", neighbour6), "is dropped by jail_blocklistd/48")

	equal(t, daemon.Stop(), 0)
	s.Must("nft", "flush", "ruleset")
	s.Must("nft", "-f", s.stateFile())
	inForce()
	s.Must("nft", "flush", "ruleset")
	daemon = s.daemon()
	inForce()

	s.autoban("add", "whitelist", "=", blOther4)
	reaches(s.far, blOther4)
	s.autoban("del", neighbour6)
	reaches(s.far, neighbour6)

	s.autoban("add", "jail", "=", stranger4)
	equal(t, daemon.Stop(), 0)
	daemon = s.daemon("-f")
	equal(t, s.autoban("dump", "-an"), "")
	reaches(s.far, blPeer4)
	s.holds("jail", stranger4)
	equal(t, daemon.Stop(), 0)
	saved, err := os.ReadFile(s.stateFile())
	rig.Check(t, err)
	lacks(t, string(saved), ". udp .")
}

// The comments in this test are a stored format: later releases must read them.
func TestBlocklistdDump(t *testing.T) {
	t.Parallel()
	s := newBLService(newNode(t), "* * * * /24 3 1h", "")
	s.env = []string{"TZ=UTC"}
	equal(t, s.autoban("dump", "--json"), "{\n  \"entries\": []\n}\n")
	s.MustInput(`
		add element ip autoban watch_blocklistd { 192.0.2.10 . tcp . 22 timeout 1h comment "2 blocklistd blocklistd-ssh.max3" }
		add element ip autoban watch_blocklistd { 192.0.2.9 . udp . 53 timeout 1h comment "7 blocklistd dns" }
		add element ip autoban jail_blocklistd/24 { 203.0.113.0 . tcp . 25 comment "1 blocklistd blocklistd.max5 2026-01-02T03:04:05Z" }
		add element ip6 autoban jail_blocklistd { 2001:db8:bad:1:: . tcp . 22 timeout 1h }
		add element ip autoban jail { 192.0.2.1 timeout 1h }`, "nft", "-f", "-")
	const (
		header  = "rulename\t        address/ma:port\tid\tnfail\tlast access\n"
		counted = "dns\t      192.0.2.9/32:53\t\t7/*\tNOW\nblocklistd-ssh\t     192.0.2.10/32:22\t\t2/3\tNOW\n"
		blocked = "blocklistd\t    203.0.113.0/24:25\tOK\t5/5\t2026/01/02 03:04:05\nblocklistd\t2001:db8:bad:1::/64:22\tOK\t0/*\tNOW\n"
	)
	plain := func(out string) string {
		return regexp.MustCompile(`\d{4}/\d\d/\d\d \d\d:\d\d:\d\d`).ReplaceAllStringFunc(out, func(stamp string) string {
			if at, _ := time.Parse("2006/01/02 15:04:05", stamp); time.Since(at).Abs() < rig.Patience {
				return "NOW"
			}
			return stamp
		})
	}
	equal(t, plain(s.autoban("dump")), header+counted)
	equal(t, plain(s.autoban("dump", "-b")), header+blocked)
	equal(t, plain(s.autoban("dump", "-nad")), counted+blocked)
	remaining := s.autoban("dump", "-brw")
	contains(t, remaining, strings.Repeat(" ", 32)+"address/ma:port\tid\tnfail\tremaining time\n", "\t5/5\tnever\n")
	equal(t, regexp.MustCompile(`\t(1h|5\dm(\d+s)?)\n$`).MatchString(remaining), true)
	contains(t, s.autoban("dump", "--json"), `"rule": "blocklistd-ssh"`, `"limit": 3`, `"port": "tcp/22"`, `"blocked": false`)

	binary := s.binary
	for _, name := range []string{"blocklistctl", "blacklistctl"} {
		s.binary = s.path(name)
		rig.Check(t, os.Symlink(binary, s.binary))
		equal(t, plain(s.autoban("dump", "-a")), header+counted+blocked)
		s.refuses(2, []string{"del", "all"}, "the only command is dump")
		s.refuses(2, nil, "the only command is dump")
	}
}

func TestBlocklistdPolicyTakesThePlaceOfTheRules(t *testing.T) {
	t.Parallel()
	s := newBLService(newNode(t), "not read", "policy = web\nowners = 1001\n[policy.web]\nmaxcount = 2", blPeer4, blOther4)
	s.daemon()
	high := s.fd(s.ListenPacket("udp", ":8053"))
	s.uid = 1000 // Anyone can have such a port, and a sentence here covers all.
	s.report(high, blFailFrom4, blFailFrom4)
	equal(t, fmt.Sprint(s.settle()), "map[not_an_owner:2]")
	s.holds("watch_web")

	s.report(s.fd(s.ListenPacket("udp", ":53")), blFailFrom4)
	s.uid = 1001
	s.report(high, blFailFrom4)
	equal(t, s.await("jail_web", blPeer4).Timeout, 20*time.Minute)
	dropped(s.far, blPeer4)
	s.autoban("del", "jail_web", "=", blPeer4)
	s.report(high, blFailFrom4)
	equal(t, s.await("jail_web", blPeer4).Timeout, 2*time.Hour)
	reaches(s.far, blOther4)
}

func TestBlocklistdBelievesOnlyWhatTheDescriptorProves(t *testing.T) {
	t.Parallel()
	s := newBLService(newNode(t), "6000 * * 1001 * 1 1h\n[local]\n0.0.0.0/0:7000 * * * * 1 1h\n"+
		"2222 * * * * 1 1h\n5060 * * * * 1 1h\n8080 * * * * 1 1h", "owners = 1002", blPeer4, blOther4)
	s.daemon()
	s.far.Listen("tcp", ":80")
	want := map[string]int{}
	refused := func(cause string, fd, row int) {
		t.Helper()
		s.report(fd, row)
		want[cause]++
		equal(t, fmt.Sprint(s.settle()), fmt.Sprint(want))
	}
	s.uid = 1000

	refused("other_namespace", s.fd(s.far.ListenPacket("udp", ":5060")), blFailFrom4)
	refused("no_peer", s.fd(s.Listen("tcp", ":8080")), blFailFrom4)
	unconnected := s.shareable(unix.SOCK_DGRAM, 1001, server4, 6000)
	refused("no_peer", unconnected, blFail)
	refused("no_peer", unconnected, blFailFrom6)
	refused("no_rule", unconnected, blFailFrom4)

	// The port is a service's, which has it on another address or lets it be shared.
	refused("shared_port", s.shareable(unix.SOCK_DGRAM, 1000, "127.0.0.2", echoPort), blFailFrom4)
	s.shareable(unix.SOCK_DGRAM, 1001, "0.0.0.0", 7000)
	sharing := s.shareable(unix.SOCK_DGRAM, 1000, "0.0.0.0", 7000)
	refused("shared_port", sharing, blFailFrom4)
	s.connect(sharing, blPeer4, 80)
	refused("shared_port", sharing, blFail)

	// The socket was connected outward, from a port that a service listens on afterwards.
	outward := s.shareable(unix.SOCK_STREAM, 1000, server4, 2222)
	s.connect(outward, blPeer4, 80)
	refused("not_accepted", outward, blFail)
	service := s.Listen("tcp4", ":2222")
	refused("not_accepted", outward, blFail)
	rig.Check(t, unix.Shutdown(outward, unix.SHUT_WR))
	rig.Check(t, service.Close())
	s.awaitVacant(2222)
	refused("not_accepted", outward, blFail)
	s.holds("jail_blocklistd")

	// One of owners is believed about a shared port. Any user is about a client of root's listener, and about
	// a port of its own, whoever else has that on loopback.
	s.uid = 1002
	s.report(sharing, blFail)
	s.uid = 1001
	s.shareable(unix.SOCK_DGRAM, 1000, "127.0.0.2", 6000)
	s.report(unconnected, blFailFrom4)
	accepted, _ := s.accept(s.Listen("tcp", ":2222"), blOther4)
	rig.Check(t, unix.Fchown(accepted, 1001, 1001))
	s.report(accepted, blFailFrom4)
	s.settle()
	s.holds("jail_blocklistd", blPeer4+" . udp . 6000", blPeer4+" . udp . 7000", blOther4+" . tcp . 2222")
}

func TestBlocklistdBadDatagramsLeaveNoTrace(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.binary = plainBinary(t)
	n.Sysctl("net/unix/max_dgram_qlen", "512") // As systemd has it, which saves the sender much waiting.
	s := newBLService(n, blAnyPort, "", blPeer4)
	daemon := s.daemon()
	file, err := os.Open(os.DevNull)
	rig.Check(t, err)
	defer file.Close()
	udp, good := s.fd(s.ListenPacket("udp", ":53")), s.recorded[blFailFrom4]
	unknown := append([]byte{}, good...)
	unknown[8] = 9
	bad := map[string]struct {
		body []byte
		fds  []int
	}{
		"too_short": {nil, []int{udp}}, "too_long": {make([]byte, 5000), []int{udp}}, "bad_length": {good[:150], []int{udp}},
		"unknown_type": {unknown, []int{udp}}, "no_descriptor": {good, nil}, "many_descriptors": {good, []int{udp, udp, s.fd(file)}},
		"not_a_socket": {good, []int{s.fd(file)}}, "not_tcp_or_udp": {good, []int{s.sender}}, "no_peer": {s.recorded[blFail], []int{udp}},
		"other_namespace": {good, []int{s.fd(s.far.ListenPacket("udp", ":53"))}},
	}
	want := map[string]int{}
	flood := func(rounds int) (residentKB int) {
		for cause, d := range bad {
			for range rounds {
				s.sendTo(s.path("s"), d.body, d.fds...)
			}
			want[cause] += rounds
		}
		equal(t, fmt.Sprint(s.settle()), fmt.Sprint(want))
		return procFigure(t, fmt.Sprintf("/proc/%d/status", daemon.PID()), "RssAnon")
	}
	open := func() int {
		fds, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", daemon.PID()))
		rig.Check(t, err)
		return len(fds)
	}
	s.settle()
	began, descriptors, before := time.Now(), open(), flood(2000)
	after := flood(10000)
	t.Logf("anonymous memory went from %d to %d kB, with %d descriptors at first", before, after, descriptors)
	if after > before+4096 {
		t.Error("memory has grown")
	}
	rig.Eventually(t, "all descriptors are closed", func() bool { return open() <= descriptors+1 }) // A part may have yet to start.
	if lines := strings.Count(daemon.Stderr.String(), "not counted"); lines < 1 || lines > 2+int(time.Since(began).Minutes()) {
		t.Errorf("the log has %d lines about them", lines)
	}
	s.holds("watch_blocklistd")
	s.report(udp, blFailFrom4)
	s.await("watch_blocklistd", blPeer4+" . udp . 53")
}

// The last close of a socket with SO_LINGER waits for a peer that is by then blocked.
func TestBlocklistdIsNotHeldUpByALingeringSocket(t *testing.T) {
	t.Parallel()
	s := newBLService(newNode(t), blAnyPort, "", blPeer4)
	daemon, l := s.daemon(), s.Listen("tcp", ":22")
	client, err := s.far.DialFrom("tcp", blPeer4, server4, 22, rig.Patience)
	rig.Check(t, err)
	defer client.Close()
	conn, err := l.Accept()
	rig.Check(t, err)
	rig.Check(t, conn.(*net.TCPConn).SetLinger(150))
	s.report(s.fd(conn), blAbuse)
	s.await("jail_blocklistd", blPeer4+" . tcp . 22")

	daemon.Freeze()
	s.report(s.fd(conn), blFail)
	rig.Check(t, conn.Close())
	daemon.Signal(syscall.SIGCONT)
	s.settle()
	equal(t, daemon.Stop(), 0)

	// A reset ends the wait, since the last close may have fallen to a fork of another test's.
	s.flush()
	rig.Check(t, client.(*net.TCPConn).SetLinger(0))
}

func TestBlocklistdLeavesALiveSocketAlone(t *testing.T) {
	t.Parallel()
	s := newBLService(newNode(t), blAnyPort, "", blPeer4)
	s.configure("[blocklistd]", "socket = s", "conf = blocklistd.conf")
	contains(t, s.autoban("check"), "ok   blocklistd: can listen on "+s.path("s"))
	s.daemon().Kill()
	first := s.daemon() // It replaces the socket that was left behind.
	contains(t, s.autoban("check"), "ok   blocklistd: listening on "+s.path("s"))

	dry := s.daemon("--dry-run")
	dry.AwaitLog("another program listens there")
	equal(t, dry.Stop(), 0)
	other := newNode(t)
	other.write("file", "precious")
	other.configure("[blocklistd]", "socket = own, file, "+s.path("s"), "policy = default")
	other.refuses(1, []string{"check"}, "another program listens there", "file is not a socket")
	second := other.daemon()
	s.sendTo(other.path("own"), s.recorded[blFailFrom4], s.fd(other.ListenPacket("udp", ":53")))
	other.await("watch", blPeer4)

	// What is sent before a stop still counts, and then the socket is free for the one that waits.
	s.report(s.fd(s.ListenPacket("udp", ":53")), blFailFrom4, blFailFrom4, blFailFrom4)
	equal(t, first.Stop(), 0)
	s.holds("jail_blocklistd", blPeer4+" . udp . 53")
	second.AwaitLog(`msg="listening for reports" source=blocklistd socket=` + s.path("s"))
	equal(t, second.Stop(), 0)
	if _, err := os.Lstat(s.path("s")); err == nil {
		t.Error("the socket is left behind")
	}
	equal(t, other.Must("cat", other.path("file")), "precious")

	s.write("blocklistd.conf", "# rules\nssh * * * * three 1h")
	s.refuses(1, []string{"run"}, "autoban.conf:3", "blocklistd.conf, line 2", `"three"`)
}

func TestBlocklistdDefaultSockets(t *testing.T) {
	t.Parallel()
	s := newBLService(newNode(t), blAnyPort, "", blPeer4)
	s.configure("[blocklistd]", "conf = blocklistd.conf")
	cmd := exec.Command("unshare", "--mount", "sh", "-c", `mount -t tmpfs tmpfs /var/run && umask 077 && exec "$0" run`, s.binary)
	cmd.Env = s.command().Env
	daemon := s.Start(cmd)
	daemon.AwaitLog("running")
	fd := s.fd(s.ListenPacket("udp", ":53"))
	for _, name := range []string{"blocklistd.sock", "blacklistd.sock", "blocklistd.sock"} {
		path := fmt.Sprintf("/proc/%d/root/run/%s", daemon.PID(), name)
		info, err := os.Stat(path)
		rig.Check(t, err)
		equal(t, info.Mode(), os.ModeSocket|0o666)
		s.sendTo(path, s.recorded[blFailFrom4], fd)
	}
	s.await("jail_blocklistd", blPeer4+" . udp . 53")
}

func TestBlocklistdGoClient(t *testing.T) {
	t.Parallel()
	s := newBLService(newNode(t), blAnyPort, "", blPeer4)
	rig.Check(t, os.Setenv("BLOCKLISTD_SOCKET", s.path("s"))) // No other test reads it.
	l := s.Listen("tcp", ":443")
	client, err := s.far.DialContext(context.Background(), "tcp", server4+":443")
	rig.Check(t, err)
	defer client.Close()
	conn, err := l.Accept()
	rig.Check(t, err)
	defer conn.Close()
	contains(t, fmt.Sprint(blocklist.Report(conn, blocklist.Failure, "")), "no such file")
	pipe, _ := net.Pipe()
	contains(t, fmt.Sprint(blocklist.Report(pipe, blocklist.Failure, "")), "has no socket")

	s.daemon()
	secure := tls.Server(conn, &tls.Config{})
	for _, kind := range []blocklist.Kind{blocklist.Failure, blocklist.Failure, blocklist.Success, blocklist.BadUser, blocklist.Failure} {
		rig.Check(t, blocklist.Report(secure, kind, "wrong password"))
	}
	s.settle()
	contains(t, s.autoban("dump"), blPeer4+"/32:443\t\t1/3")
	// The connection is as it was: it still knows deadlines.
	rig.Check(t, conn.SetReadDeadline(time.Now().Add(time.Millisecond)))
	_, err = conn.Read(make([]byte, 1))
	equal(t, os.IsTimeout(err), true)
	rig.Check(t, blocklist.Report(conn, blocklist.Abuse, ""))
	s.await("jail_blocklistd", blPeer4+" . tcp . 443")
}

// BenchmarkBlocklistd measures reports on an accepted TCP connection, which take the most checking.
func BenchmarkBlocklistd(b *testing.B) {
	s := newBLService(newNode(b), "* * * * * * 1h", "", blPeer4)
	s.daemon()
	fd, _ := s.accept(s.Listen("tcp", ":22"), blPeer4)
	const reports = 20000
	for b.Loop() {
		for range reports {
			s.report(fd, blFail)
		}
		s.settle()
	}
	b.ReportMetric(float64(b.N*reports)/b.Elapsed().Seconds(), "reports/s")
	contains(b, s.autoban("dump"), fmt.Sprintf("\t%d/*", b.N*reports))
}

func TestBlocklistdReadsDirectoriesOfRules(t *testing.T) {
	t.Parallel()
	const exempt = "[remote]\n" + blPeer4 + " * * * = * *\n"
	for name, files := range map[string]map[string]string{
		"beside the file": {"rules": blAnyPort, "rules.d/office": exempt, "rules.d/.office.swp": "junk", "rules.d/old/x": "junk"},
		"with no file":    {"rules.d/a": exempt, "rules.d/b": blAnyPort},
		"as conf":         {"rules/a": exempt, "rules/b": blAnyPort, "rules.d/unread": "junk"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newBLService(newNode(t), "", "conf = rules", blPeer4, blOther4)
			for path, text := range files {
				s.write(path, text)
			}
			s.autoban("check")
			s.daemon()
			l := s.Listen("tcp", ":2222")
			for _, client := range []string{blPeer4, blOther4} {
				fd, _ := s.accept(l, client)
				s.report(fd, blAbuse)
			}
			s.settle()
			s.holds("jail_blocklistd", blOther4+" . tcp . 2222")
		})
	}
}

func TestBlocklistdSkipsLinesAndFailsCheck(t *testing.T) {
	t.Parallel()
	s := newBLService(newNode(t), "2222 * * nosuchuser * 3 2h\n"+blAnyPort, "", blPeer4)
	s.write("blocklistd.conf.d/README", "Put rules here.\n")
	skipped := []string{`blocklistd.conf, line 1 is skipped: there is no user`, "README, line 1 is skipped"}
	s.refuses(1, []string{"check"}, append(skipped, "found 2 faults")...)
	daemon := s.daemon()
	contains(t, daemon.Stderr.String(), skipped...)
	fd, _ := s.accept(s.Listen("tcp", ":2222"), blPeer4)
	s.report(fd, blAbuse)
	equal(t, s.await("jail_blocklistd", blPeer4+" . tcp . 2222").Timeout, time.Hour)

	s.write("blocklistd.conf.d/README", "2222 * * * * 3 3h\n")
	s.autoban("del", blPeer4)
	s.autoban("reload")
	s.report(fd, blAbuse)
	equal(t, s.await("jail_blocklistd", blPeer4+" . tcp . 2222").Timeout, 3*time.Hour)
}
