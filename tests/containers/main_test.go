// Package containers_test tests containers as sources, each time with a Docker engine of its own.
package containers_test

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// A host is a machine with an engine. Its containers print what the test writes to their pipes.
// The daemon runs outside the machine's mounts, so that the test can signal it.
type host struct {
	*rig.Machine
	engine *rig.Process
}

func newHost(t *testing.T, flags ...string) *host {
	t.Parallel()
	if _, err := exec.LookPath("dockerd"); err != nil && os.Getenv("CI") == "" {
		t.Skip("left out: dockerd is not installed") // make test says so loudly.
	}
	h := &host{Machine: rig.NewInitMachine(t)}
	h.startEngine(flags...)
	t.Cleanup(func() { h.Run(h.Shell("docker ps -aq | xargs -r docker rm -f")) }) // Killing the engine would leave their cgroups.
	h.Sh("mkdir /run/pipes /run/image; cd /run/image; cp -P /bin /lib /lib64 . 2>/dev/null || true; tar -c . | docker import - echo")
	return h
}

func (h *host) startEngine(flags ...string) {
	h.engine = h.Start(h.Shell("exec dockerd --data-root /run/docker-data --storage-driver vfs --log-level warn " +
		"--bridge none --iptables=false " + strings.Join(flags, " ")))
	h.Until("docker version", "Server")
}

func (h *host) stopEngine() {
	h.Sh("kill $(cat /run/docker.pid)")
	h.engine.Wait()
}

// run starts a container.
func (h *host) run(name string, flags ...string) { h.runImage(name, "echo", flags...) }

func (h *host) runImage(name, image string, flags ...string) {
	h.T.Helper()
	h.Sh(fmt.Sprintf(`[ -e /run/pipes/%[1]s.out ] || mkfifo /run/pipes/%[1]s.out /run/pipes/%[1]s.err
		docker run -d --name %[1]s --network none --stop-signal KILL -v /usr:/usr:ro -v /run/pipes:/pipes %[2]s %[3]s \
			sh -c 'cat <>/pipes/%[1]s.err >&2 & exec cat <>/pipes/%[1]s.out'`, name, strings.Join(flags, " "), image))
}

// print has a container print a text. The pipe is its name, and .out or .err.
func (h *host) print(pipe, text string) {
	h.T.Helper()
	rig.Check(h.T, os.WriteFile(h.Outside("/run/pipes/"+pipe), []byte(text), 0))
}

// logged is print, and returns once the engine has the text, whose last line must be new.
func (h *host) logged(pipe, text string) {
	h.T.Helper()
	h.print(pipe, text)
	name, _, _ := strings.Cut(pipe, ".")
	lines := strings.Split(strings.TrimSpace(text), "\n")
	h.Until("docker logs "+name, lines[len(lines)-1])
}

// follow configures one source, with a policy that only counts.
func (h *host) follow(names string) {
	h.Configure("[autoban]\nmaxcount = 100000", h.section(names, "filter = sshd"))
}

func (h *host) section(containers, keys string) string {
	return fmt.Sprintf("[log.app]\ncontainer = %s\nsocket = %s\n%s", containers, h.Outside("/run/docker.sock"), keys)
}

// guesses returns what sshd -e prints of wrong passwords, from a first port on.
func guesses(addr string, port, count int) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, "Failed password for root from %s port %d ssh2\n", addr, port+i)
	}
	return text.String()
}

// unseen fails if an address has been counted.
func (h *host) unseen(addr string) {
	h.T.Helper()
	if member, ok := h.Members("watch")[addr]; ok {
		h.T.Errorf("%s is watched: %+v", addr, member)
	}
}
