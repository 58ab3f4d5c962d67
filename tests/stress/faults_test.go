package stress_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/nftstate"
	"autoban/tests/rig"
)

// flood offers events until the function that it returns is called.
func flood(p *rig.PBX, next func(round int) string) (stop func()) {
	stopping, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for round := 0; ; round++ {
			select {
			case <-stopping:
				return
			case <-time.After(time.Millisecond):
				p.Offer(next(round))
			}
		}
	}()
	return func() { close(stopping); <-done }
}

var jailingLine = regexp.MustCompile(`msg=jailed addr=(\S+)`)

// keepsJailed asserts that each source whose jailing was logged is in jail for a first sentence, and was jailed once.
func keepsJailed(n *rig.Node, log string) {
	n.T.Helper()
	jail, parole, seen := largeSet(n, "jail"), largeSet(n, "parole"), map[string]bool{}
	for _, m := range jailingLine.FindAllStringSubmatch(log, -1) {
		if _, jailed := jail[m[1]]; !jailed || seen[m[1]] {
			n.T.Fatalf("%s was freed", m[1])
		}
		seen[m[1]] = true
	}
	for addr, m := range jail {
		if m.Timeout != 20*time.Minute || parole[addr].Timeout != 40*time.Minute {
			n.T.Fatalf("%s has a sentence of %s and a parole of %s", addr, m.Timeout, parole[addr].Timeout)
		}
	}
}

// largeSet is set for one that has just been filled. A listing skips elements while the kernel resizes the set.
func largeSet(n *rig.Node, name string) map[string]rig.Member {
	n.T.Helper()
	members := n.Members(name)
	rig.Eventually(n.T, "another listing of "+name+" has nothing new", func() bool {
		before := len(members)
		maps.Copy(members, n.Members(name))
		return len(members) == before
	})
	return members
}

func TestTwoHundredKillsUnderLoad(t *testing.T) {
	t.Parallel()
	n, random := rig.NewNode(t), rand.New(rand.NewPCG(1, 2))
	n.Binary = rig.PlainBinary(t)
	p := rig.NewPBX(n)
	n.Configure(p.Section())
	defer flood(p, func(round int) string { return strings.Repeat(rig.Failure(rig.NthSource(round/4%500), "100"), 4) })()

	var log strings.Builder
	life := time.Second
	for kill := range 200 {
		logins, began := p.LoginCount(), time.Now()
		daemon := n.Start(n.Command("run"))
		if kill%2 == 0 { // Half die at work, and half while they start, restore and save.
			p.AwaitLogins(logins + 1)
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
		if _, err := (nftstate.Ruleset{}).ReadSnapshot(strings.NewReader(n.SavedState())); err != nil {
			t.Fatalf("after kill %d: %v", kill, err)
		}
		if kill%20 == 10 {
			n.RunLine("save")
			n.FlushRules()
		}
	}
	n.RunLine("restore")
	keepsJailed(n, log.String())
}

func TestADeletionIsNeverUndone(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Binary = rig.PlainBinary(t)
	p, _ := n.Guarded("[autoban]\nmaxcount = 2000000000")
	defer flood(p, func(int) string { return strings.Repeat(rig.Failure(rig.Attacker, "100"), 5) })()
	const planted = 1000000000
	count := func() int {
		first, _, _ := strings.Cut(n.Await("watch", rig.Attacker).Comment, " ")
		count, _ := strconv.Atoi(first)
		return count
	}
	for round := range 16 {
		rig.Eventually(t, "the daemon counts on from a planted count", func() bool {
			n.Await("watch", rig.Attacker)
			n.Must("nft", fmt.Sprintf(`delete element ip autoban watch { %s }; add element ip autoban watch { %[1]s comment "%d" }`, rig.Attacker, planted))
			return count() > planted
		})
		if round%2 == 0 {
			n.RunLine("del " + rig.Attacker)
		} else {
			n.Must("nft", "delete element ip autoban watch { "+rig.Attacker+" }")
		}
		if count() >= planted {
			t.Fatal("the old count came back")
		}
	}
}

func TestAnExpiryInMidDecisionLosesNoBatch(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Binary = rig.PlainBinary(t)
	brief := rig.NewPBX(n)
	p, _ := n.Guarded(brief.Section("brief")+"policy = brief", "[policy.brief]\nwatchtime = 10ms\nmaxcount = 1000000")
	defer flood(brief, func(round int) (events string) {
		for i := range 10 { // Each fails again just about as it is forgotten.
			events += rig.Failure(rig.NthSource((round*10+i)%90), "100")
		}
		return events
	})()
	for i := range 500 {
		p.Fail(rig.NthSource(i), 10)
		time.Sleep(time.Millisecond)
	}
	p.Settle()
	rig.Equal(t, len(largeSet(n, "jail")), 500)
}

func TestAFlushInMidBurstFreesNobody(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded()
	stop := flood(p, func(round int) string { return strings.Repeat(rig.Failure(rig.NthSource(round), "100"), 20) })
	for flushes := range 3 {
		jailed := strings.Count(daemon.Stderr.String(), "msg=jailed")
		rig.Eventually(t, "more are jailed, after a repair", func() bool {
			log := daemon.Stderr.String()
			return strings.Count(log, "msg=jailed") > jailed+100 && strings.Count(log, "someone deleted") >= flushes
		})
		n.FlushRules()
	}
	stop()
	rig.Equal(t, daemon.Stop(), 0)
	keepsJailed(n, daemon.Stderr.String())
}

func TestAThousandReloadsLeakNothing(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Binary = rig.PlainBinary(t)
	rest := "[metrics]\n[log.ssh]\nfile = " + n.WriteFile("auth.log", "") + "\nfilter = sshd\n"
	p, daemon := n.Guarded(rest)
	held := func() (goroutines, descriptors int) {
		page := n.AwaitMetrics("go_goroutines")
		_, _ = fmt.Sscan(regexp.MustCompile(`\ngo_goroutines (\d+)`).FindStringSubmatch(page)[1], &goroutines)
		_, _ = fmt.Sscan(regexp.MustCompile(`\nprocess_open_fds (\d+)`).FindStringSubmatch(page)[1], &descriptors)
		return goroutines, descriptors
	}
	goroutines, descriptors := held()
	for i := range 1000 {
		n.Reload(daemon, p.Section()+fmt.Sprint("keepalive = ", 100+i), rest+strings.Repeat("ignore = x", i/100%2))
		p.AwaitLogins(i + 2)
	}
	rig.Eventually(t, "no more is held than before", func() bool {
		g, d := held()
		return g <= goroutines+2 && d <= descriptors+2
	})
}

func TestAnEndlessAMIEventTakesLittleMemory(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Binary = rig.PlainBinary(t)
	p, daemon := n.Guarded()
	p.Send("Event: InvalidAccountID\r\nAccountID: ")
	megabyte := strings.Repeat("a", 1<<20)
	for range 200 {
		p.Send(megabyte)
	}
	p.Send("\r\n\r\n")
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	daemon.AwaitLog("cause=too_long")
	if peak := rig.Megabytes(t, daemon, "VmHWM"); peak > 60 {
		t.Errorf("the daemon took %.0f MB", peak)
	}
}

func TestBansGoOnWhileEveryOutsideServiceHangs(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	clients := n.Clients(rig.Attacker)
	hung := n.Listen("tcp", "127.0.0.1:0").Addr().String() // The kernel accepts, and nobody answers.
	p, daemon := n.Guarded(strings.ReplaceAll(`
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
		p.Fail(rig.NthSource(i), 10)
	}
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	rig.Dropped(clients, rig.Attacker)
	check := n.Start(n.Command("check")) // Only now, since its login becomes the one that the PBX sends to.
	rig.Equal(t, n.RunLine("health"), "ok\n")
	metrics := n.AwaitMetrics(`autoban_set_size{set="jail"} 1001`)
	rig.Equal(t, check.Wait(), 1)
	rig.Contains(t, check.Stdout.String(), "FAIL ami.hung", "FAIL mailto", "FAIL redis", "FAIL asban")
	rig.Equal(t, daemon.Stop(), 0)
	rig.Contains(t, n.SavedState(), rig.Attacker)
	rig.Lacks(t, daemon.Stderr.String()+check.Stdout.String()+check.Stderr.String()+metrics, "hunter2")
}
