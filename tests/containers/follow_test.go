package containers_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"autoban/tests/rig"
)

const guesser, bystander, marker = "203.0.113.5", "203.0.113.6", "203.0.113.7"

func TestAContainerIsFollowedThroughItsLife(t *testing.T) {
	h := newHost(t)
	h.run("other")
	h.run("web-1")
	h.logged("web-1.out", guesses(bystander, 1, 1)) // from before the first start
	h.follow("web-*")
	h.Daemon()
	h.AwaitStatus(0, "log.app")
	h.logged("other.out", guesses(bystander, 2, 1))
	h.print("web-1.out", guesses(guesser, 1, 1))
	h.print("web-1.err", guesses(guesser, 2, 1))
	h.AwaitFailures(guesser, 2)

	h.Sh("docker stop web-1")
	h.AwaitStatus(1, "the container web-1 is not running")
	h.Sh("docker start web-1")
	h.print("web-1.out", guesses(guesser, 3, 1))
	h.AwaitFailures(guesser, 3)

	h.Sh("docker rm -f web-1")
	h.AwaitStatus(1, "no container is named web-*", "correct its name")
	h.run("web-1")
	h.print("web-1.out", guesses(guesser, 4, 1))
	h.AwaitFailures(guesser, 4)
	h.AwaitStatus(0)

	// One that is over before it is noticed, one that is renamed out of the glob, and one into it.
	h.Sh("docker run --name web-2 --network none -v /usr:/usr:ro echo echo " + strings.TrimSpace(guesses(guesser, 5, 1)))
	h.AwaitFailures(guesser, 5)
	h.Sh("docker rename web-1 old")
	h.AwaitStatus(1, "the container web-2 is not running")
	h.print("web-1.out", guesses(bystander, 3, 1))
	h.Sh("docker rename other web-3")
	h.print("other.out", guesses(marker, 1, 1))
	h.AwaitFailures(marker, 1)
	h.AwaitFailures(guesser, 5)
	h.unseen(bystander)
}

func TestTheEngineRestarts(t *testing.T) {
	for _, flag := range []string{"--live-restore=false", "--live-restore=true"} {
		t.Run(flag, func(t *testing.T) {
			h := newHost(t, flag)
			h.run("web", "--restart always")
			h.follow("web")
			h.Daemon()
			h.print("web.out", guesses(guesser, 1, 3))
			h.AwaitFailures(guesser, 3)

			h.stopEngine()
			h.AwaitStatus(1, "docker.sock", "Start Docker")
			h.startEngine(flag)
			h.print("web.out", guesses(guesser, 4, 2)+guesses(marker, 1, 1))
			h.AwaitFailures(marker, 1)
			h.AwaitFailures(guesser, 5)
			h.AwaitStatus(0)
		})
	}
}

func TestNoLineIsLostOrRepeatedAcrossRestarts(t *testing.T) {
	h := newHost(t)
	h.run("web")
	h.follow("web")
	daemon := h.Daemon()

	// It stops amid a flood on both streams.
	h.print("web.out", guesses(guesser, 1, 2000))
	h.print("web.err", guesses(guesser, 3001, 2000))
	daemon.Stop()
	h.logged("web.out", guesses(guesser, 6001, 5))
	daemon = h.Daemon()
	h.AwaitFailures(guesser, 4005)

	// One guess is logged in two lines, with a kill between them.
	bookmark := func() string {
		text, _ := os.ReadFile(h.StateFile() + ".log.app.bookmark")
		return string(text)
	}
	h.print("web.out", "Invalid user ann from "+bystander+" port 7\n")
	h.AwaitFailures(bystander, 1)
	stamp, _, _ := strings.Cut(h.Sh("docker logs -t --tail 1 web"), "Z")
	rig.Eventually(t, "the bookmark has moved", func() bool { return strings.Contains(bookmark(), strings.TrimRight(stamp, "0")) })
	daemon.Kill()
	h.logged("web.out", "Failed password for invalid user ann from "+bystander+" port 7 ssh2\n"+guesses(guesser, 7001, 1))
	h.Sh("docker stop web")
	daemon = h.Daemon()
	h.AwaitFailures(guesser, 4006)

	// The container is replaced while the daemon is down.
	daemon.Stop()
	h.Sh("docker rm web")
	h.run("web")
	h.logged("web.err", guesses(guesser, 8001, 2))
	daemon = h.Daemon()
	h.AwaitFailures(guesser, 4008)

	h.follow("web, we?")
	h.SignalReload(daemon)
	h.print("web.err", guesses(marker, 1, 1))
	h.AwaitFailures(marker, 1)
	h.AwaitFailures(guesser, 4008)
	h.AwaitFailures(bystander, 1)
}

func TestEachLogDriver(t *testing.T) {
	h := newHost(t)
	h.journald()
	h.ListenPacket("udp", "127.0.0.1:514")
	drivers := []string{
		"--log-driver json-file", "--log-driver local", "--log-driver journald", "--tty",
		"--log-driver syslog --log-opt syslog-address=udp://127.0.0.1:514",
	}
	for i, flags := range drivers {
		h.run(fmt.Sprint("web", i), flags)
	}
	h.follow("web?")
	daemon := h.Daemon()
	addr := func(i int) string { return fmt.Sprint("198.51.100.", 10+i) }
	for i := range drivers {
		// Docker cuts the long line just before a text of the client's.
		h.print(fmt.Sprint("web", i, ".out"), guesses(addr(i), 1, 1)+strings.Repeat("x", 16<<10)+guesses(bystander, 1, 1)+guesses(addr(i), 2, 1))
		h.AwaitFailures(addr(i), 2)
	}
	daemon.Stop()
	for i := range drivers {
		h.logged(fmt.Sprint("web", i, ".out"), guesses(addr(i), 3, 1))
	}
	h.Daemon()
	for i := range drivers {
		h.print(fmt.Sprint("web", i, ".out"), guesses(marker, i+1, 1))
		h.AwaitFailures(marker, i+1)
		h.AwaitFailures(addr(i), 3)
	}
	h.unseen(bystander)

	h.run("web9", "--log-driver none")
	h.AwaitStatus(1, "container web9: its log driver is none")
}

func TestAGuesserIsDroppedAndALoginIsTrusted(t *testing.T) {
	h := newHost(t)
	far := h.Clients(guesser, bystander)
	h.run("web", "--log-opt max-size=2k --log-opt max-file=9")
	h.Configure("[autoban]\ntrusttime = 1d\nmaxcount = 40", h.section("web", "filter = sshd"))
	h.Daemon()
	h.print("web.err", "Accepted password for ann from "+bystander+" port 1 ssh2\n")
	h.Await("trust", bystander)
	// The log rotates several times before the ban. Docker may drop some lines each time, so the guesser goes on until then.
	port := 0
	rig.Eventually(t, "the guesser is jailed", func() bool {
		port += 5
		h.print("web.err", guesses(guesser, port, 5))
		_, jailed := h.Members("jail")[guesser]
		return jailed
	})
	rig.Dropped(far, guesser)
}

func TestOtherKindsOfFilter(t *testing.T) {
	h := newHost(t)
	h.run("web", "--tty")
	h.WriteFile("app.conf", "[Definition]\nfailregex = ^\\s*refused <ADDR>$\n")
	h.follow("web")
	daemon := h.Daemon()
	count := 0
	for keys, line := range map[string]string{
		"match = ^denied <ADDR>$":                   "\x1b[31mdenied\x1b[0m " + guesser,
		"filter = fail2ban:./app.conf":              "refused " + guesser,
		"address = client.ip\nfailure = status=401": `{"status":401,"client":{"ip":"` + guesser + `"}}`,
		"filter = http":                             guesser + ` - ann [21/Dec/2020:12:08:27 +0100] "GET / HTTP/1.1" 401 5 "-" "-"`,
	} {
		h.Reload(daemon, h.section("web", keys))
		h.print("web.out", line+"\n")
		count++
		h.AwaitFailures(guesser, count)
	}
}

func TestNoLineCountsTwiceWhenTheLogRotates(t *testing.T) {
	h := newHost(t)
	h.run("web", "--log-opt max-size=2k --log-opt max-file=99")
	h.follow("web")
	h.Daemon()
	const rounds, each = 30, 10
	for round := range rounds {
		h.print("web.err", guesses(guesser, 1+round*each, each))
		addr := fmt.Sprint("198.51.100.", 10+round)
		rig.Eventually(t, "the round has been read", func() bool {
			h.print("web.err", guesses(addr, 1, 1))
			_, watched := h.Members("watch")[addr]
			return watched
		})
	}
	var counted int
	_, err := fmt.Sscan(h.Members("watch")[guesser].Comment, &counted)
	rig.Check(t, err)
	t.Logf("%d of %d failures were counted", counted, rounds*each)
	if counted > rounds*each { // It may be fewer, since Docker can drop lines as it rotates.
		t.Error("some were counted twice")
	}
}
