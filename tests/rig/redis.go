package rig

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
)

// Where a RedisHost listens, and the line of [redis] that says so.
const (
	RedisAddr = "192.168.63.1"
	RedisPort = 6379
	RedisURL  = "url = redis://" + RedisAddr
)

// A RedisHost runs real Redis servers, and has a cable to each node of a fleet.
type RedisHost struct {
	*Node
	plugged int
}

// NewRedisHost makes a host on which no server runs yet.
func NewRedisHost(t testing.TB) *RedisHost {
	h := &RedisHost{Node: NewNode(t)}
	h.Must("ip", "address", "add", RedisAddr, "dev", "lo")
	return h
}

// NewFleet also starts one server.
func NewFleet(t testing.TB, settings ...string) (*RedisHost, *Process) {
	h := NewRedisHost(t)
	return h, h.Serve(RedisPort, settings...)
}

// Serve starts an empty server with some lines of configuration.
func (h *RedisHost) Serve(port int, settings ...string) *Process {
	h.T.Helper()
	return h.Launch("redis-server", port, settings)
}

// Launch is Serve for any of Redis's programs.
func (h *RedisHost) Launch(program string, port int, settings []string) *Process {
	h.T.Helper()
	conf := h.WriteFile(fmt.Sprint(port, "/redis.conf"), fmt.Sprintf("port %d\nprotected-mode no\nsave \"\"\ndir %s\n%s\n",
		port, h.Path(fmt.Sprint(port)), strings.Join(settings, "\n")))
	cmd := exec.Command(program, conf)
	cmd.Env = append(os.Environ(), h.Env...)
	p := h.Start(cmd)
	Eventually(h.T, program+" listens", func() bool {
		if !p.Running() {
			h.T.Fatalf("%s ended: %s%s", program, p.Stdout.String(), p.Stderr.String())
		}
		return strings.Contains(p.Stdout.String(), "eady to accept") || strings.Contains(p.Stdout.String(), "+monitor")
	})
	return p
}

// Skew sets the clock of the servers that start from now on. libfaketime cannot: it clashes with jemalloc.
func (h *RedisHost) Skew(seconds int) {
	h.MustInput(fmt.Sprintf(`#include <sys/time.h>
#include <time.h>
int gettimeofday(struct timeval *tv, void *zone) {
	struct timespec now;
	clock_gettime(CLOCK_REALTIME, &now);
	tv->tv_sec = now.tv_sec + %d;
	tv->tv_usec = now.tv_nsec / 1000;
	return 0;
}`, seconds), "gcc", "-shared", "-fPIC", "-x", "c", "-o", h.Path(fmt.Sprint(seconds, ".so")), "-")
	h.Env = []string{"LD_PRELOAD=" + h.Path(fmt.Sprint(seconds, ".so"))}
}

// Query runs redis-cli against the server on the usual port.
func (h *RedisHost) Query(args ...string) string {
	h.T.Helper()
	return strings.TrimSpace(h.Must("redis-cli", args...))
}

// QueryAt is Query for another port.
func (h *RedisHost) QueryAt(port int, args ...string) string {
	h.T.Helper()
	return h.Query(append([]string{"-p", fmt.Sprint(port)}, args...)...)
}

// Now returns Redis's time in milliseconds.
func (h *RedisHost) Now() (millis int64) {
	var seconds, micros int64
	_, err := fmt.Sscan(h.Query("time"), &seconds, &micros)
	Check(h.T, err)
	return seconds*1000 + micros/1000
}

// Plug gives a host a cable to Redis, and returns its address there.
func (h *RedisHost) Plug(n *Node) string {
	h.plugged++
	addr := fmt.Sprint("192.168.63.", 1+h.plugged)
	Connect(h.Host, []string{RedisAddr}, n.Host, []string{addr})
	return addr
}
