package fleet_test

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
	type fault func(h *rig.RedisHost, server *rig.Process) (mend func())
	for name, begin := range map[string]fault{
		"down": func(h *rig.RedisHost, server *rig.Process) func() {
			server.Kill()
			return func() { h.Skew(600); h.Serve(rig.RedisPort) }
		},
		"hung": func(_ *rig.RedisHost, server *rig.Process) func() {
			server.Freeze()
			return func() { server.Signal(syscall.SIGCONT) }
		},
		"full": func(h *rig.RedisHost, _ *rig.Process) func() {
			h.Query("config", "set", "maxmemory", "1")
			return func() { h.Query("config", "set", "maxmemory", "0") }
		},
		"emptied": func(h *rig.RedisHost, _ *rig.Process) func() {
			h.Query("flushall")
			return func() {}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h, server := rig.NewFleet(t)
			a, b := h.Join("a", "fleetcount = 12"), h.Join("b", rig.Enforcing)
			clients := a.Clients(rig.Roamer3)
			a.Fail(rig.Roamer1, 7)
			a.Fail(rig.Roamer2, 10)
			a.Fail(rig.Roamer4, 1)
			awaitFleet(a.Node, append(sentenced(rig.Roamer2, "a", 10), rig.Roamer1+" a watch 7", rig.Roamer4+" a watch 1")...)

			mend := begin(h, server)
			a.Fail(rig.Roamer1, 1)
			a.Fail(rig.Roamer3, 10)
			a.Await("jail", rig.Roamer3)
			rig.Dropped(clients, rig.Roamer3)
			a.RunLine("del " + rig.Roamer4)
			a.Process.AwaitLog("out of step")
			mend()
			began := time.Now()
			awaitFleet(a.Node, slices.Concat(sentenced(rig.Roamer2, "a", 10), sentenced(rig.Roamer3, "a", 10), []string{rig.Roamer1 + " a watch 8"})...)
			t.Logf("rebuilt after %v", time.Since(began))
			if left := b.Await("jail", rig.Roamer3).Expires; left > 20*time.Minute || left < 18*time.Minute {
				t.Errorf("the adopted sentence has %v left", left)
			}
			a.Holds("jail", rig.Roamer2, rig.Roamer3)
			rig.Equal(t, a.Process.Stop(), 0) // Its log is whole only now.
			rig.Equal(t, a.Logged("msg=jailed"), 2)
		})
	}
}

func TestAFloodWhileRedisHangsIsJailedInBoundedMemory(t *testing.T) {
	t.Parallel()
	h, server := rig.NewFleet(t)
	a := h.Prepare("a", "[autoban]\nmaxcount = 1\nparole = no")
	a.Binary = rig.PlainBinary(t)
	a.Up()
	server.Freeze()
	const sources = 40000 // more than the backlog holds
	var flood strings.Builder
	for i := range sources {
		flood.WriteString(rig.Failure(rig.NthSource(i), "100"))
	}
	a.Send(flood.String())
	rig.Eventually(t, "the last one is jailed", func() bool { // The log may leave out lines in a flood.
		return a.Run(exec.Command("nft", "get element ip autoban jail { "+rig.NthSource(sources-1)+" }")).Code == 0
	})
	server.Signal(syscall.SIGCONT)
	rig.Eventually(t, "Redis has them all", func() bool { return h.Query("dbsize") == fmt.Sprint(sources+2) })
	if peak := rig.Megabytes(t, a.Process, "VmHWM"); peak > 150 {
		t.Errorf("the daemon took %.0f MB", peak)
	}
}

func TestAPartitionHealsWithoutUndoingAnUnban(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, b, apart := h.Join("a", rig.Enforcing), h.Join("b", rig.Enforcing), h.Join("apart", rig.Enforcing, "fleetcount = 12")
	clients := b.Clients(rig.Roamer1, rig.Roamer2)
	b.Fail(rig.Passerby, 6)
	heal := h.Cut(apart)
	apart.Fail(rig.Roamer1, 10)
	apart.Fail(rig.Roamer2, 10)
	apart.Await("jail", rig.Roamer2)
	a.Fail(rig.Roamer3, 10)
	b.Await("jail", rig.Roamer3)
	a.RunLine("del --fleet " + rig.Roamer1 + " " + rig.Roamer4)
	apart.Process.AwaitLog("out of step")
	apart.Fail(rig.Roamer4, 10) // after the order, so this sentence stands
	apart.Fail(rig.Passerby, 6)
	apart.Await("watch", rig.Passerby)
	apart.Holds("jail", rig.Roamer1, rig.Roamer2, rig.Roamer4)

	heal()
	for _, n := range []*rig.FleetNode{apart, a, b} {
		for _, addr := range []string{rig.Roamer2, rig.Roamer3, rig.Roamer4, rig.Passerby} {
			n.Await("jail", addr)
		}
		n.Holds("jail", rig.Roamer2, rig.Roamer3, rig.Roamer4, rig.Passerby)
	}
	rig.Equal(t, b.Logged("addr="+rig.Roamer1), 0)
	rig.Reaches(clients, rig.Roamer1)
	rig.Dropped(clients, rig.Roamer2)
}

func TestTheFleetFollowsASentinelFailover(t *testing.T) {
	t.Parallel()
	const replica, sentinel = 6380, 26379
	h, master := rig.NewFleet(t, "requirepass of-the-servers", "repl-diskless-sync-delay 0")
	h.Serve(replica, "requirepass of-the-servers", "masterauth of-the-servers", fmt.Sprint("replicaof ", rig.RedisAddr, " ", rig.RedisPort))
	rig.Eventually(t, "the replica is in step", func() bool {
		return strings.Contains(h.Query("-a", "of-the-servers", "info", "replication"), "state=online")
	})
	watcher := h.Launch("redis-sentinel", sentinel, []string{
		fmt.Sprint("sentinel monitor bans ", rig.RedisAddr, " ", rig.RedisPort, " 1"), "sentinel auth-pass bans of-the-servers",
		"sentinel down-after-milliseconds bans 2000", "sentinel failover-timeout bans 4000", "requirepass of-the-sentinel",
	})
	keys := fmt.Sprintf("url = redis://:of-the-servers@%s:26380\nservers = %[1]s:%d\nsentinel = bans\nsentinel_password = of-the-sentinel", rig.RedisAddr, sentinel)
	a, b, c := h.Join("a", keys, rig.Enforcing), h.Join("b", keys, rig.Enforcing), h.Join("c", keys, rig.Enforcing)
	clients := c.Clients(rig.Roamer2)
	a.Fail(rig.Roamer1, 10)
	c.Await("jail", rig.Roamer1)
	rig.Eventually(t, "Sentinel knows the replica", func() bool { return strings.Contains(watcher.Stdout.String(), "+slave") })

	master.Kill()
	b.Fail(rig.Roamer2, 10)
	c.Await("jail", rig.Roamer2)
	rig.Dropped(clients, rig.Roamer2)
	// Sentinel names the new master to its clients before it logs this.
	rig.Eventually(t, "the failover has ended", func() bool { return strings.Contains(watcher.Stdout.String(), "+switch-master") })
	awaitFleet(c.Node, append(sentenced(rig.Roamer1, "a", 10), sentenced(rig.Roamer2, "b", 10)...)...)
	c.RunLine("del --fleet " + rig.Roamer1)
	a.AwaitGone("jail", rig.Roamer1)
	rig.Lacks(t, a.Process.Stderr.String(), "of-the-")
}

func TestTheFleetRunsOnACluster(t *testing.T) {
	t.Parallel()
	h, ports := rig.NewRedisHost(t), []int{rig.RedisPort, 6380, 6381}
	for i, port := range ports {
		h.Serve(port, append(redisUsers(t), "cluster-enabled yes", "cluster-announce-ip "+rig.RedisAddr)...)
		addSlots := []string{"cluster", "addslots"} // Redis 6.2 has no addslotsrange.
		for slot := i * 16384 / 3; slot < (i+1)*16384/3; slot++ {
			addSlots = append(addSlots, fmt.Sprint(slot))
		}
		h.QueryAt(port, addSlots...)
		h.QueryAt(port, "cluster", "meet", rig.RedisAddr, fmt.Sprint(rig.RedisPort))
	}
	for _, port := range ports {
		rig.Eventually(t, "the Cluster is up", func() bool { return strings.Contains(h.QueryAt(port, "cluster", "info"), "cluster_state:ok") })
	}
	const keys = "cluster = yes\nusername = autoban\npassword = PASSWORD\nenforce = yes\nfleetcount = 12"
	a, b := h.Join("a", keys), h.Join("b", keys)
	clients := b.Clients(rig.Roamer1)
	var standings []string
	for i := range 20 {
		a.Fail(rig.NthSource(i), 10)
		standings = append(standings, sentenced(rig.NthSource(i), "a", 10)...)
	}
	a.Fail(rig.Roamer1, 6)
	standings = append(standings, rig.Roamer1+" a watch 6")
	awaitFleet(b.Node, standings...)
	b.Fail(rig.Roamer1, 6)
	a.Await("jail", rig.Roamer1)
	rig.Dropped(clients, rig.Roamer1)
	c := h.Join("c", keys)
	rig.Equal(t, len(c.Members("jail")), 21)
	rig.Contains(t, c.RunLine("check"), "nodes that are up: 3 of 3")

	for _, port := range ports[1:] {
		rig.Contains(t, h.QueryAt(port, "--scan"), "autoban:1:source:")
		h.QueryAt(port, "flushall")
	}
	awaitFleet(h.Admin("cluster = yes\nusername = reader\npassword = PASSWORD"), append(standings, sentenced(rig.Roamer1, "b", 6)...)...)
	c.RunLine("del --fleet " + rig.Roamer1)
	b.AwaitGone("jail", rig.Roamer1)
	rig.Reaches(clients, rig.Roamer1)
	rig.Equal(t, h.Query("acl", "log"), "")
	h.Admin().Refuses(1, []string{"check"}, "cluster = yes")
}

func TestReconnectingToRedisLeaksNothing(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, b := h.Join("a"), h.Join("b", "[metrics]")
	a.Fail(rig.Roamer1, 10)
	held := func() (sum int) {
		for _, match := range regexp.MustCompile(`\n(?:go_goroutines|process_open_fds) (\d+)`).FindAllStringSubmatch(b.AwaitMetrics("go_goroutines"), -1) {
			n, _ := strconv.Atoi(match[1])
			sum += n
		}
		return sum
	}
	before := held()
	for i := range 30 {
		b.Reload(b.Process, b.Section(), "[metrics]\n[redis]\nnode = b", rig.RedisURL, fmt.Sprint("enforce = ", i%2))
		b.AwaitReturns(i + 1)
	}
	b.Holds("jail", rig.Roamer1)
	rig.Eventually(t, "no more is held than before", func() bool { return held() <= before+5 })
}
