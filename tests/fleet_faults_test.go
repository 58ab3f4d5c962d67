package tests

import (
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestTheMirrorIsRebuiltAfterEachFaultOfRedis(t *testing.T) {
	t.Parallel()
	type fault func(h *redisHost, server *rig.Process) (mend func())
	for name, begin := range map[string]fault{
		"down": func(h *redisHost, server *rig.Process) func() {
			server.Kill()
			return func() { h.skew(600); h.serve(redisPort) }
		},
		"hung": func(_ *redisHost, server *rig.Process) func() {
			server.Freeze()
			return func() { server.Signal(syscall.SIGCONT) }
		},
		"full": func(h *redisHost, _ *rig.Process) func() {
			h.cli("config", "set", "maxmemory", "1")
			return func() { h.cli("config", "set", "maxmemory", "0") }
		},
		"emptied": func(h *redisHost, _ *rig.Process) func() {
			h.cli("flushall")
			return func() {}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h, server := newFleet(t)
			a, b := h.join("a", "fleetcount = 12"), h.join("b", enforcing)
			clients := a.clients(roamer3)
			a.fail(roamer1, 7)
			a.fail(roamer2, 10)
			a.fail(roamer4, 1)
			a.awaitFleet(append(sentenced(roamer2, "a", 10), roamer1+" a watch 7", roamer4+" a watch 1")...)

			mend := begin(h, server)
			a.fail(roamer1, 1)
			a.fail(roamer3, 10)
			a.await("jail", roamer3)
			dropped(clients, roamer3)
			a.do("del " + roamer4)
			a.process.AwaitLog("out of step")
			mend()
			began := time.Now()
			a.awaitFleet(slices.Concat(sentenced(roamer2, "a", 10), sentenced(roamer3, "a", 10), []string{roamer1 + " a watch 8"})...)
			t.Logf("rebuilt after %v", time.Since(began))
			if left := b.await("jail", roamer3).Expires; left > 20*time.Minute || left < 18*time.Minute {
				t.Errorf("the adopted sentence has %v left", left)
			}
			a.holds("jail", roamer2, roamer3)
			equal(t, a.process.Stop(), 0) // Its log is whole only now.
			equal(t, a.logged("msg=jailed"), 2)
		})
	}
}

func TestAFloodWhileRedisHangsIsJailedInBoundedMemory(t *testing.T) {
	t.Parallel()
	h, server := newFleet(t)
	a := h.prepare("a", "[autoban]\nmaxcount = 1\nparole = no")
	a.binary = plainBinary(t)
	a.up()
	server.Freeze()
	const sources = 40000 // more than the backlog holds
	var flood strings.Builder
	for i := range sources {
		flood.WriteString(failure(source(i), "100"))
	}
	a.send(flood.String())
	rig.Eventually(t, "the last one is jailed", func() bool { // The log may leave out lines in a flood.
		return a.Run(exec.Command("nft", "get element ip autoban jail { "+source(sources-1)+" }")).Code == 0
	})
	server.Signal(syscall.SIGCONT)
	rig.Eventually(t, "Redis has them all", func() bool { return h.cli("dbsize") == fmt.Sprint(sources+2) })
	if peak := megabytes(t, a.process, "VmHWM"); peak > 150 {
		t.Errorf("the daemon took %.0f MB", peak)
	}
}

func TestAPartitionHealsWithoutUndoingAnUnban(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a, b, apart := h.join("a", enforcing), h.join("b", enforcing), h.join("apart", enforcing, "fleetcount = 12")
	clients := b.clients(roamer1, roamer2)
	b.fail(passerby, 6)
	heal := h.cut(apart)
	apart.fail(roamer1, 10)
	apart.fail(roamer2, 10)
	apart.await("jail", roamer2)
	a.fail(roamer3, 10)
	b.await("jail", roamer3)
	a.do("del --fleet " + roamer1 + " " + roamer4)
	apart.process.AwaitLog("out of step")
	apart.fail(roamer4, 10) // after the order, so this sentence stands
	apart.fail(passerby, 6)
	apart.await("watch", passerby)
	apart.holds("jail", roamer1, roamer2, roamer4)

	heal()
	for _, n := range []*fleetNode{apart, a, b} {
		for _, addr := range []string{roamer2, roamer3, roamer4, passerby} {
			n.await("jail", addr)
		}
		n.holds("jail", roamer2, roamer3, roamer4, passerby)
	}
	equal(t, b.logged("addr="+roamer1), 0)
	reaches(clients, roamer1)
	dropped(clients, roamer2)
}

func TestTheFleetFollowsASentinelFailover(t *testing.T) {
	t.Parallel()
	const replica, sentinel = 6380, 26379
	h, master := newFleet(t, "requirepass of-the-servers", "repl-diskless-sync-delay 0")
	h.serve(replica, "requirepass of-the-servers", "masterauth of-the-servers", fmt.Sprint("replicaof ", redisAddr, " ", redisPort))
	rig.Eventually(t, "the replica is in step", func() bool {
		return strings.Contains(h.cli("-a", "of-the-servers", "info", "replication"), "state=online")
	})
	watcher := h.launch("redis-sentinel", sentinel, []string{
		fmt.Sprint("sentinel monitor bans ", redisAddr, " ", redisPort, " 1"), "sentinel auth-pass bans of-the-servers",
		"sentinel down-after-milliseconds bans 2000", "sentinel failover-timeout bans 4000", "requirepass of-the-sentinel",
	})
	keys := fmt.Sprintf("url = redis://:of-the-servers@%s:26380\nservers = %[1]s:%d\nsentinel = bans\nsentinel_password = of-the-sentinel", redisAddr, sentinel)
	a, b, c := h.join("a", keys, enforcing), h.join("b", keys, enforcing), h.join("c", keys, enforcing)
	clients := c.clients(roamer2)
	a.fail(roamer1, 10)
	c.await("jail", roamer1)
	rig.Eventually(t, "Sentinel knows the replica", func() bool { return strings.Contains(watcher.Stdout.String(), "+slave") })

	master.Kill()
	b.fail(roamer2, 10)
	c.await("jail", roamer2)
	dropped(clients, roamer2)
	// Sentinel names the new master to its clients before it logs this.
	rig.Eventually(t, "the failover has ended", func() bool { return strings.Contains(watcher.Stdout.String(), "+switch-master") })
	c.awaitFleet(append(sentenced(roamer1, "a", 10), sentenced(roamer2, "b", 10)...)...)
	c.do("del --fleet " + roamer1)
	a.awaitGone("jail", roamer1)
	lacks(t, a.process.Stderr.String(), "of-the-")
}

func TestTheFleetRunsOnACluster(t *testing.T) {
	t.Parallel()
	h, ports := newRedisHost(t), []int{redisPort, 6380, 6381}
	for i, port := range ports {
		h.serve(port, append(redisUsers(t), "cluster-enabled yes", "cluster-announce-ip "+redisAddr)...)
		addSlots := []string{"cluster", "addslots"} // Redis 6.2 has no addslotsrange.
		for slot := i * 16384 / 3; slot < (i+1)*16384/3; slot++ {
			addSlots = append(addSlots, fmt.Sprint(slot))
		}
		h.cliAt(port, addSlots...)
		h.cliAt(port, "cluster", "meet", redisAddr, fmt.Sprint(redisPort))
	}
	for _, port := range ports {
		rig.Eventually(t, "the Cluster is up", func() bool { return strings.Contains(h.cliAt(port, "cluster", "info"), "cluster_state:ok") })
	}
	const keys = "cluster = yes\nusername = autoban\npassword = PASSWORD\nenforce = yes\nfleetcount = 12"
	a, b := h.join("a", keys), h.join("b", keys)
	clients := b.clients(roamer1)
	var standings []string
	for i := range 20 {
		a.fail(source(i), 10)
		standings = append(standings, sentenced(source(i), "a", 10)...)
	}
	a.fail(roamer1, 6)
	standings = append(standings, roamer1+" a watch 6")
	b.awaitFleet(standings...)
	b.fail(roamer1, 6)
	a.await("jail", roamer1)
	dropped(clients, roamer1)
	c := h.join("c", keys)
	equal(t, len(c.set("jail")), 21)
	contains(t, c.do("check"), "nodes that are up: 3 of 3")

	for _, port := range ports[1:] {
		contains(t, h.cliAt(port, "--scan"), "autoban:1:source:")
		h.cliAt(port, "flushall")
	}
	h.admin("cluster = yes\nusername = reader\npassword = PASSWORD").awaitFleet(append(standings, sentenced(roamer1, "b", 6)...)...)
	c.do("del --fleet " + roamer1)
	b.awaitGone("jail", roamer1)
	reaches(clients, roamer1)
	equal(t, h.cli("acl", "log"), "")
	h.admin().refuses(1, []string{"check"}, "cluster = yes")
}

func TestReconnectingToRedisLeaksNothing(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t)
	a, b := h.join("a"), h.join("b", "[metrics]")
	a.fail(roamer1, 10)
	held := func() (sum int) {
		for _, match := range regexp.MustCompile(`\n(?:go_goroutines|process_open_fds) (\d+)`).FindAllStringSubmatch(b.awaitMetrics("go_goroutines"), -1) {
			n, _ := strconv.Atoi(match[1])
			sum += n
		}
		return sum
	}
	before := held()
	for i := range 30 {
		b.reload(b.process, b.section(), "[metrics]\n[redis]\nnode = b", redisURL, fmt.Sprint("enforce = ", i%2))
		b.awaitReturns(i + 1)
	}
	b.holds("jail", roamer1)
	rig.Eventually(t, "no more is held than before", func() bool { return held() <= before+5 })
}
