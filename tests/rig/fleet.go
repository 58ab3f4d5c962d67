package rig

import (
	"fmt"
	"slices"
	"strings"
)

// A FleetNode is a node with a PBX and a cable to Redis.
type FleetNode struct {
	*Node
	*PBX
	addr    string
	Process *Process
}

// Prepare makes a node whose [redis] section goes on with more lines. Other sections may follow them.
func (h *RedisHost) Prepare(name string, more ...string) *FleetNode {
	h.T.Helper()
	n := NewNode(h.T)
	f := &FleetNode{Node: n, PBX: NewPBX(n), addr: h.Plug(n)}
	n.Configure(f.Sections(name, more...)...)
	return f
}

// Sections returns the configuration that Prepare writes.
func (f *FleetNode) Sections(name string, more ...string) []string {
	return slices.Concat([]string{f.Section(), "[redis]", RedisURL, "node = " + name}, more)
}

// Join also starts its daemon, and waits until it has caught up.
func (h *RedisHost) Join(name string, more ...string) *FleetNode {
	h.T.Helper()
	f := h.Prepare(name, more...)
	f.Up()
	return f
}

// InStep is what a daemon logs once it has caught up with the fleet.
const InStep = `msg="in step with the fleet"`

// Up starts the daemon, and waits until it has caught up.
func (f *FleetNode) Up() {
	f.T.Helper()
	f.boot()
	f.Process.AwaitLog(InStep)
}

func (f *FleetNode) boot() {
	f.T.Helper()
	logins := f.LoginCount()
	f.Process = f.Daemon()
	f.AwaitLogins(logins + 1)
}

// Logged counts a text in the daemon's log.
func (f *FleetNode) Logged(text string) int { return strings.Count(f.Process.Stderr.String(), text) }

// AwaitReturns waits until the node has been in step again after some outages.
func (f *FleetNode) AwaitReturns(outages int) {
	f.T.Helper()
	Eventually(f.T, "the node is in step again", func() bool { return f.Logged(InStep) > outages })
}

// Admin makes a host that has only the commands.
func (h *RedisHost) Admin(more ...string) *Node {
	n := NewNode(h.T)
	h.Plug(n)
	n.Configure(append([]string{"[redis]", RedisURL, "node = admin"}, more...)...)
	return n
}

// Cut drops all packets between a node and Redis, until the function that it returns is called.
func (h *RedisHost) Cut(f *FleetNode) (heal func()) {
	h.MustInput("table ip partition { chain in { type filter hook input priority 0; ip saddr "+f.addr+" drop; }; "+
		"chain out { type filter hook output priority 0; ip daddr "+f.addr+" drop; }; }\n", "nft", "-f", "-")
	return func() { h.Must("nft", "delete table ip partition") }
}

// AwaitRecord waits until Redis has a node's field for a source, with a count.
func (h *RedisHost) AwaitRecord(addr, field string, failures int) {
	h.T.Helper()
	Eventually(h.T, fmt.Sprint(addr, " has ", failures, " in ", field), func() bool {
		words := strings.Fields(h.Query("hget", "autoban:1:source:"+addr, field))
		return len(words) > 2 && words[2] == fmt.Sprint(failures)
	})
}

// Enforcing is the line of [redis] that makes a node take over the fleet's sentences.
const Enforcing = "enforce = yes"
