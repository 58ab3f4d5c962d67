package tests

import (
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/nftstate"
	"autoban/tests/rig"
)

// source returns the nth of some millions of addresses, no two of them neighbours.
func source(n int) string { return fmt.Sprintf("10.%d.%d.%d", n>>15, n>>7&255, n&127*2) }

// offer is send for a daemon that may be dead.
func (p *pbx) offer(text string) {
	p.with(func() {
		if p.conn != nil {
			_, _ = io.WriteString(p.conn, text)
		}
	})
}

// flood offers events until the function that it returns is called.
func (p *pbx) flood(next func(round int) string) (stop func()) {
	stopping, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for round := 0; ; round++ {
			select {
			case <-stopping:
				return
			case <-time.After(time.Millisecond):
				p.offer(next(round))
			}
		}
	}()
	return func() { close(stopping); <-done }
}

var jailingLine = regexp.MustCompile(`msg=jailed addr=(\S+)`)

// keepsJailed asserts that each source whose jailing was logged is in jail for a first sentence, and was jailed once.
func (n *node) keepsJailed(log string) {
	n.t.Helper()
	jail, parole, seen := n.largeSet("jail"), n.largeSet("parole"), map[string]bool{}
	for _, m := range jailingLine.FindAllStringSubmatch(log, -1) {
		if _, jailed := jail[m[1]]; !jailed || seen[m[1]] {
			n.t.Fatalf("%s was freed", m[1])
		}
		seen[m[1]] = true
	}
	for addr, m := range jail {
		if m.Timeout != 20*time.Minute || parole[addr].Timeout != 40*time.Minute {
			n.t.Fatalf("%s has a sentence of %s and a parole of %s", addr, m.Timeout, parole[addr].Timeout)
		}
	}
}

// largeSet is set for one that has just been filled. A listing skips elements while the kernel resizes the set.
func (n *node) largeSet(name string) map[string]rig.Member {
	n.t.Helper()
	members := n.set(name)
	rig.Eventually(n.t, "another listing of "+name+" has nothing new", func() bool {
		before := len(members)
		maps.Copy(members, n.set(name))
		return len(members) == before
	})
	return members
}

func TestTwoHundredKillsUnderLoad(t *testing.T) {
	t.Parallel()
	n, random := newNode(t), rand.New(rand.NewPCG(1, 2))
	n.binary = plainBinary(t)
	p := newPBX(n)
	n.configure(p.section())
	defer p.flood(func(round int) string { return strings.Repeat(failure(source(round/4%500), "100"), 4) })()

	var log strings.Builder
	life := time.Second
	for kill := range 200 {
		logins, began := p.loginCount(), time.Now()
		daemon := n.Start(n.command("run"))
		if kill%2 == 0 { // Half die at work, and half while they start, restore and save.
			p.awaitLogins(logins + 1)
			life = time.Since(began)
			if strings.Count(log.String(), "msg=jailed") < 20 { // On a busy machine, they might all die before they jail anyone.
				daemon.AwaitLog("msg=jailed")
			}
			time.Sleep(time.Duration(random.Int64N(int64(20 * time.Millisecond))))
		} else {
			time.Sleep(time.Duration(random.Int64N(int64(life))))
		}
		if !daemon.Running() {
			t.Fatalf("the daemon ended by itself: %s", daemon.Stderr.String())
		}
		daemon.Kill()
		log.WriteString(daemon.Stderr.String())
		if _, err := (nftstate.Ruleset{}).ReadSnapshot(strings.NewReader(n.saved())); err != nil {
			t.Fatalf("after kill %d: %v", kill, err)
		}
		if kill%20 == 10 {
			n.do("save")
			n.flush()
		}
	}
	n.do("restore")
	n.keepsJailed(log.String())
}

func TestADeletionIsNeverUndone(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.binary = plainBinary(t)
	p, _ := n.guarded("[autoban]\nmaxcount = 2000000000")
	defer p.flood(func(int) string { return strings.Repeat(failure(attacker, "100"), 5) })()
	const planted = 1000000000
	count := func() int {
		first, _, _ := strings.Cut(n.await("watch", attacker).Comment, " ")
		count, _ := strconv.Atoi(first)
		return count
	}
	for round := range 16 {
		rig.Eventually(t, "the daemon counts on from a planted count", func() bool {
			n.await("watch", attacker)
			n.Must("nft", fmt.Sprintf(`delete element ip autoban watch { %s }; add element ip autoban watch { %[1]s comment "%d" }`, attacker, planted))
			return count() > planted
		})
		if round%2 == 0 {
			n.do("del " + attacker)
		} else {
			n.Must("nft", "delete element ip autoban watch { "+attacker+" }")
		}
		if count() >= planted {
			t.Fatal("the old count came back")
		}
	}
}

func TestAnExpiryInMidDecisionLosesNoBatch(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.binary = plainBinary(t)
	brief := newPBX(n)
	p, _ := n.guarded(brief.section("brief")+"policy = brief", "[policy.brief]\nwatchtime = 10ms\nmaxcount = 1000000")
	defer brief.flood(func(round int) (events string) {
		for i := range 10 { // Each fails again just about as it is forgotten.
			events += failure(source((round*10+i)%90), "100")
		}
		return events
	})()
	for i := range 500 {
		p.fail(source(i), 10)
		time.Sleep(time.Millisecond)
	}
	p.settle()
	equal(t, len(n.largeSet("jail")), 500)
}

func TestAFlushInMidBurstFreesNobody(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded()
	stop := p.flood(func(round int) string { return strings.Repeat(failure(source(round), "100"), 20) })
	for flushes := range 3 {
		jailed := strings.Count(daemon.Stderr.String(), "msg=jailed")
		rig.Eventually(t, "more are jailed, after a repair", func() bool {
			log := daemon.Stderr.String()
			return strings.Count(log, "msg=jailed") > jailed+100 && strings.Count(log, "someone deleted") >= flushes
		})
		n.flush()
	}
	stop()
	equal(t, daemon.Stop(), 0)
	n.keepsJailed(daemon.Stderr.String())
}

// procFigure reads a line of /proc/PID/status.
func procFigure(t testing.TB, path, name string) int {
	status, err := os.ReadFile(path)
	rig.Check(t, err)
	_, rest, _ := strings.Cut(string(status), "\n"+name+":")
	value, err := strconv.Atoi(strings.Fields(rest)[0])
	rig.Check(t, err)
	return value
}

// megabytes reads VmRSS or VmHWM.
func megabytes(t testing.TB, p *rig.Process, name string) float64 {
	return float64(procFigure(t, fmt.Sprintf("/proc/%d/status", p.PID()), name)) / 1024
}

func TestAThousandReloadsLeakNothing(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.binary = plainBinary(t)
	rest := "[metrics]\n[log.ssh]\nfile = " + n.write("auth.log", "") + "\nfilter = sshd\n"
	p, daemon := n.guarded(rest)
	held := func() (goroutines, descriptors int) {
		page := n.awaitMetrics("go_goroutines")
		_, _ = fmt.Sscan(regexp.MustCompile(`\ngo_goroutines (\d+)`).FindStringSubmatch(page)[1], &goroutines)
		_, _ = fmt.Sscan(regexp.MustCompile(`\nprocess_open_fds (\d+)`).FindStringSubmatch(page)[1], &descriptors)
		return goroutines, descriptors
	}
	goroutines, descriptors := held()
	for i := range 1000 {
		n.reload(daemon, p.section()+fmt.Sprint("keepalive = ", 100+i), rest+strings.Repeat("ignore = x", i/100%2))
		p.awaitLogins(i + 2)
	}
	rig.Eventually(t, "no more is held than before", func() bool {
		g, d := held()
		return g <= goroutines+2 && d <= descriptors+2
	})
}

func TestAnEndlessAMIEventTakesLittleMemory(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.binary = plainBinary(t)
	p, daemon := n.guarded()
	p.send("Event: InvalidAccountID\r\nAccountID: ")
	megabyte := strings.Repeat("a", 1<<20)
	for range 200 {
		p.send(megabyte)
	}
	p.send("\r\n\r\n")
	p.fail(attacker, 10)
	n.await("jail", attacker)
	daemon.AwaitLog("cause=too_long")
	if peak := megabytes(t, daemon, "VmHWM"); peak > 60 {
		t.Errorf("the daemon took %.0f MB", peak)
	}
}

func TestBansGoOnWhileEveryOutsideServiceHangs(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	clients := n.clients(attacker)
	hung := n.Listen("tcp", "127.0.0.1:0").Addr().String() // The kernel accepts, and nobody answers.
	p, daemon := n.guarded(strings.ReplaceAll(`
		[asmanager.hung]
		server = HUNG
		secret = hunter2
		[autoban]
		drop = yes
		ban_command = sleep 600
		mailto = root@example.org
		webhook = http://bob:hunter2@HUNG/hunter2
		[mail]
		server = HUNG
		username = bob
		password = hunter2
		[redis]
		url = redis://bob:hunter2@HUNG/0
		enforce = yes
		fleetcount = 5
		[asban]
		elastic-host = http://bob:hunter2@HUNG
		elastic-timeout = 5s
		ship-index = autoban
		prefix-url = http://HUNG/{asn}
		[metrics]`, "HUNG", hung))
	for i := range 1000 {
		p.fail(source(i), 10)
	}
	p.fail(attacker, 10)
	n.await("jail", attacker)
	dropped(clients, attacker)
	check := n.Start(n.command("check")) // Only now, since its login becomes the one that the PBX sends to.
	equal(t, n.do("health"), "ok\n")
	metrics := n.awaitMetrics(`autoban_set_size{set="jail"} 1001`)
	equal(t, check.Wait(), 1)
	contains(t, check.Stdout.String(), "FAIL ami.hung", "FAIL mailto", "FAIL redis", "FAIL asban")
	equal(t, daemon.Stop(), 0)
	contains(t, n.saved(), attacker)
	lacks(t, daemon.Stderr.String()+check.Stdout.String()+check.Stderr.String()+metrics, "hunter2")
}
