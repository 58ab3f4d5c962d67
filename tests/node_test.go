package tests

import (
	"encoding/json"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"autoban/tests/rig"
)

// The addresses of a guarded host, and the port of its echo service.
const (
	server4  = "198.51.100.1"
	server6  = "2001:db8:1::1"
	echoPort = 5060
)

// A node is a host with autoban on it, and a directory for its files.
type node struct {
	*rig.Host
	t      testing.TB
	dir    string
	binary string
	env    []string // added to that of each command
}

// newNode makes a node whose configuration names no source.
func newNode(t testing.TB) *node {
	t.Helper()
	n := &node{Host: rig.NewHost(t), t: t, dir: t.TempDir(), binary: plainBinary(t)}
	if _, benchmark := t.(*testing.B); !benchmark {
		n.binary = raceBinary(t)
	}
	n.configure("[asmanager]\nenabled = no\n")
	return n
}

func (n *node) path(name string) string { return filepath.Join(n.dir, name) }

func (n *node) stateFile() string { return n.path("state/autoban.nft") }

func (n *node) write(name, content string) string {
	n.t.Helper()
	rig.Check(n.t, os.MkdirAll(filepath.Dir(n.path(name)), 0o755))
	rig.Check(n.t, os.WriteFile(n.path(name), []byte(content), 0o644))
	return n.path(name)
}

// configure replaces the configuration. Relative paths in it are in the node's directory.
func (n *node) configure(sections ...string) { n.write("autoban.conf", strings.Join(sections, "\n")) }

// command prepares autoban with an environment that owes nothing to the machine's.
func (n *node) command(args ...string) *exec.Cmd {
	binary := n.binary
	// The race detector makes each start ten times dearer, and only these two commands do things side by side.
	if strings.Contains(binary, "/race/") && (len(args) == 0 || args[0] != "run" && args[0] != "check") {
		binary = plainBinary(n.t)
	}
	cmd := exec.Command(binary, args...)
	cmd.Env = append([]string{
		"PATH=" + os.Getenv("PATH"), "GORACE=halt_on_error=1 atexit_sleep_ms=0",
		"AUTOBAN_CONFIG=" + n.path("autoban.conf"), "DOCKER_NFT_DIR=" + filepath.Dir(n.stateFile()),
	}, n.env...)
	return cmd
}

// try runs a command that may fail.
func (n *node) try(args ...string) rig.Result {
	n.t.Helper()
	return n.Run(n.command(args...))
}

// autoban runs a command that must succeed, and returns its output.
func (n *node) autoban(args ...string) string {
	n.t.Helper()
	r := n.try(args...)
	if r.Code != 0 {
		n.t.Fatalf("autoban %s: exit %d: %s%s", strings.Join(args, " "), r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// refuses runs a command that must fail with a code, and say each of the texts.
func (n *node) refuses(code int, args []string, texts ...string) {
	n.t.Helper()
	r := n.try(args...)
	if r.Code != code {
		n.t.Errorf("autoban %s: exit %d, want %d: %s", strings.Join(args, " "), r.Code, code, r.Stderr)
	}
	contains(n.t, r.Stdout+r.Stderr, texts...)
}

// daemon starts autoban run, and returns once its sources have started.
func (n *node) daemon(flags ...string) *rig.Process {
	n.t.Helper()
	p := n.Start(n.command(append([]string{"run"}, flags...)...))
	n.t.Cleanup(func() {
		if log := p.Stderr.String(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic:") {
			n.t.Errorf("the daemon crashed:\n%s", log)
		}
	})
	p.AwaitLog("running")
	return p
}

// reload gives a running daemon a new configuration.
func (n *node) reload(daemon *rig.Process, sections ...string) {
	n.t.Helper()
	n.configure(sections...)
	n.signalReload(daemon)
}

// signalReload sends SIGHUP, and returns once the daemon has reloaded.
func (n *node) signalReload(daemon *rig.Process) {
	n.t.Helper()
	reloads := func() int { return strings.Count(daemon.Stderr.String(), "msg=reloaded") }
	before := reloads()
	daemon.Signal(syscall.SIGHUP)
	rig.Eventually(n.t, "the daemon has reloaded", func() bool { return reloads() > before })
}

// clients plugs in a host with these addresses, and starts an echo service for it to reach.
func (n *node) clients(addrs ...string) *rig.Host {
	n.t.Helper()
	h := rig.NewHost(n.t)
	rig.Connect(n.Host, []string{server4, server6}, h, addrs)
	n.Echo(server4, echoPort)
	n.Echo(server6, echoPort)
	return h
}

// serverFor returns the node's address in a client's family.
func serverFor(client string) string {
	if netip.MustParseAddr(client).Is4() {
		return server4
	}
	return server6
}

func reaches(h *rig.Host, from string) { h.AssertReaches("udp", from, serverFor(from), echoPort) }
func dropped(h *rig.Host, from string) { h.AssertDropped("udp", from, serverFor(from), echoPort) }

// set asks nft for one of autoban's sets, in both families. Keys are as nft writes them: an IPv6 source is
// "2001:db8:bad:1::", a network "192.0.2.0/24", and a port's "192.0.2.1 . tcp . 22". A missing set is empty.
func (n *node) set(name string) map[string]rig.Member {
	n.t.Helper()
	members := n.Set("ip", "autoban", name)
	maps.Copy(members, n.Set("ip6", "autoban", name))
	return members
}

// await waits until a source is in a set, and returns it.
func (n *node) await(set, key string) (m rig.Member) {
	n.t.Helper()
	rig.Eventually(n.t, key+" is in "+set, func() (ok bool) { m, ok = n.set(set)[key]; return ok })
	return m
}

// awaitGone waits until a source is not in a set.
func (n *node) awaitGone(set, key string) {
	n.t.Helper()
	rig.Eventually(n.t, key+" has left "+set, func() bool { _, ok := n.set(set)[key]; return !ok })
}

// holds asserts what is in a set now.
func (n *node) holds(set string, want ...string) {
	n.t.Helper()
	got := slices.Sorted(maps.Keys(n.set(set)))
	if want = slices.Sorted(slices.Values(want)); !slices.Equal(got, want) {
		n.t.Fatalf("%s holds %v, want %v", set, got, want)
	}
}

func contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func lacks(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%q should not be in:\n%s", part, text)
		}
	}
}

func equal[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got:\n%v\nwant:\n%v", got, want)
	}
}

func decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return value
}
