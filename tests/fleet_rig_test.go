package tests

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"autoban/tests/rig"
)

const (
	redisAddr = "192.168.63.1"
	redisPort = 6379
	redisURL  = "url = redis://" + redisAddr
)

// A redisHost runs real Redis servers, and has a cable to each node of a fleet.
type redisHost struct {
	*node
	plugged int
}

func newRedisHost(t testing.TB) *redisHost {
	h := &redisHost{node: newNode(t)}
	h.Must("ip", "address", "add", redisAddr, "dev", "lo")
	return h
}

// newFleet also starts one server.
func newFleet(t testing.TB, settings ...string) (*redisHost, *rig.Process) {
	h := newRedisHost(t)
	return h, h.serve(redisPort, settings...)
}

// serve starts an empty server with some lines of configuration.
func (h *redisHost) serve(port int, settings ...string) *rig.Process {
	h.t.Helper()
	return h.launch("redis-server", port, settings)
}

func (h *redisHost) launch(program string, port int, settings []string) *rig.Process {
	h.t.Helper()
	conf := h.write(fmt.Sprint(port, "/redis.conf"), fmt.Sprintf("port %d\nprotected-mode no\nsave \"\"\ndir %s\n%s\n",
		port, h.path(fmt.Sprint(port)), strings.Join(settings, "\n")))
	cmd := exec.Command(program, conf)
	cmd.Env = append(os.Environ(), h.env...)
	p := h.Start(cmd)
	rig.Eventually(h.t, program+" listens", func() bool {
		if !p.Running() {
			h.t.Fatalf("%s ended: %s%s", program, p.Stdout.String(), p.Stderr.String())
		}
		return strings.Contains(p.Stdout.String(), "eady to accept") || strings.Contains(p.Stdout.String(), "+monitor")
	})
	return p
}

// skew sets the clock of the servers that start from now on. libfaketime cannot: it clashes with jemalloc.
func (h *redisHost) skew(seconds int) {
	h.MustInput(fmt.Sprintf(`#include <sys/time.h>
#include <time.h>
int gettimeofday(struct timeval *tv, void *zone) {
	struct timespec now;
	clock_gettime(CLOCK_REALTIME, &now);
	tv->tv_sec = now.tv_sec + %d;
	tv->tv_usec = now.tv_nsec / 1000;
	return 0;
}`, seconds), "gcc", "-shared", "-fPIC", "-x", "c", "-o", h.path(fmt.Sprint(seconds, ".so")), "-")
	h.env = []string{"LD_PRELOAD=" + h.path(fmt.Sprint(seconds, ".so"))}
}

func (h *redisHost) cli(args ...string) string {
	h.t.Helper()
	return strings.TrimSpace(h.Must("redis-cli", args...))
}

func (h *redisHost) cliAt(port int, args ...string) string {
	h.t.Helper()
	return h.cli(append([]string{"-p", fmt.Sprint(port)}, args...)...)
}

// now returns Redis's time in milliseconds.
func (h *redisHost) now() (millis int64) {
	var seconds, micros int64
	_, err := fmt.Sscan(h.cli("time"), &seconds, &micros)
	rig.Check(h.t, err)
	return seconds*1000 + micros/1000
}

// plug gives a host a cable to Redis, and returns its address there.
func (h *redisHost) plug(n *node) string {
	h.plugged++
	addr := fmt.Sprint("192.168.63.", 1+h.plugged)
	rig.Connect(h.Host, []string{redisAddr}, n.Host, []string{addr})
	return addr
}

// A fleetNode is a node with a PBX and a cable to Redis.
type fleetNode struct {
	*node
	*pbx
	addr    string
	process *rig.Process
}

// prepare makes a node whose [redis] section goes on with more lines. Other sections may follow them.
func (h *redisHost) prepare(name string, more ...string) *fleetNode {
	h.t.Helper()
	n := newNode(h.t)
	f := &fleetNode{node: n, pbx: newPBX(n), addr: h.plug(n)}
	n.configure(f.sections(name, more...)...)
	return f
}

func (f *fleetNode) sections(name string, more ...string) []string {
	return slices.Concat([]string{f.section(), "[redis]", redisURL, "node = " + name}, more)
}

// join also starts its daemon, and waits until it has caught up.
func (h *redisHost) join(name string, more ...string) *fleetNode {
	h.t.Helper()
	f := h.prepare(name, more...)
	f.up()
	return f
}

const inStep = `msg="in step with the fleet"`

func (f *fleetNode) up() {
	f.t.Helper()
	f.boot()
	f.process.AwaitLog(inStep)
}

func (f *fleetNode) boot() {
	f.t.Helper()
	logins := f.loginCount()
	f.process = f.daemon()
	f.awaitLogins(logins + 1)
}

func (f *fleetNode) logged(text string) int { return strings.Count(f.process.Stderr.String(), text) }

// awaitReturns waits until the node has been in step again after some outages.
func (f *fleetNode) awaitReturns(outages int) {
	f.t.Helper()
	rig.Eventually(f.t, "the node is in step again", func() bool { return f.logged(inStep) > outages })
}

// admin makes a host that has only the commands.
func (h *redisHost) admin(more ...string) *node {
	n := newNode(h.t)
	h.plug(n)
	n.configure(append([]string{"[redis]", redisURL, "node = admin"}, more...)...)
	return n
}

// cut drops all packets between a node and Redis, until the function that it returns is called.
func (h *redisHost) cut(f *fleetNode) (heal func()) {
	h.MustInput("table ip partition { chain in { type filter hook input priority 0; ip saddr "+f.addr+" drop; }; "+
		"chain out { type filter hook output priority 0; ip daddr "+f.addr+" drop; }; }\n", "nft", "-f", "-")
	return func() { h.Must("nft", "delete table ip partition") }
}

type fleetReport struct {
	Sources []struct {
		Addr     string
		Failures int
		Entries  []struct {
			Node, Set       string
			Failures        int
			Left            *float64
			Ordered, Shared bool
		}
	}
	Nodes []struct {
		Node        string
		Up, Enforce bool
		Silence     float64
	}
}

// standings lists a report as "ADDR NODE SET FAILURES".
func (r fleetReport) standings() (lines []string) {
	for _, s := range r.Sources {
		for _, e := range s.Entries {
			lines = append(lines, fmt.Sprint(s.Addr, " ", e.Node, " ", e.Set, " ", e.Failures))
		}
	}
	return lines
}

// awaitFleet waits until show --fleet has just these standings.
func (n *node) awaitFleet(want ...string) (report fleetReport) {
	n.t.Helper()
	var last rig.Result
	defer func() {
		if n.t.Failed() {
			n.t.Logf("the fleet has %q %s", report.standings(), last.Stderr)
		}
	}()
	rig.Eventually(n.t, fmt.Sprintf("the fleet has %q", want), func() bool {
		if last = n.try("show", "--fleet", "--json"); last.Code != 0 {
			return false
		}
		report = decode[fleetReport](n.t, last.Stdout)
		return slices.Equal(slices.Sorted(slices.Values(report.standings())), slices.Sorted(slices.Values(want)))
	})
	return report
}

// sentenced is what the mirror has of a source that a node has jailed.
func sentenced(addr, node string, failures int) []string {
	return []string{fmt.Sprint(addr, " ", node, " jail ", failures), addr + " " + node + " parole 0"}
}

// awaitRecord waits until Redis has a node's field for a source, with a count.
func (h *redisHost) awaitRecord(addr, field string, failures int) {
	h.t.Helper()
	rig.Eventually(h.t, fmt.Sprint(addr, " has ", failures, " in ", field), func() bool {
		words := strings.Fields(h.cli("hget", "autoban:1:source:"+addr, field))
		return len(words) > 2 && words[2] == fmt.Sprint(failures)
	})
}
