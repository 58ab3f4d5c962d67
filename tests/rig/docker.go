package rig

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

// NewEngine makes a machine with a Docker engine of its own, whose host network is the machine's.
func NewEngine(t *testing.T) *Machine {
	t.Helper()
	if why, err := exec.Command("container/scripts/engine").Output(); err != nil && os.Getenv("CI") != "" {
		t.Fatalf("CI must run the Docker tests, but %s (%v)", why, err)
	} else if err != nil {
		t.Skipf("left out: %s", why) // make test says so loudly.
	}
	m := NewMachine(t)
	m.Start(m.Shell("exec dockerd --data-root /run/docker-data --storage-driver vfs --log-level warn"))
	m.Until("docker version", "Server")
	t.Cleanup(func() { m.Run(m.Shell("docker ps -aq | xargs -r docker rm -f")) }) // Killing the engine would leave their cgroups.
	return m
}

// NewDockerHost also has the image, a copy of the compose files, and an image named server. That one only idles,
// to hold a network namespace for HostOf.
func NewDockerHost(t *testing.T) *Machine {
	t.Helper()
	m := NewEngine(t)
	m.InClone(`cp -r container '` + m.Dir + `'
		if [ -e ../images.tar ]; then exec docker load -i ../images.tar; fi
		make image
		tar -C bin/image -c usr | docker import -c 'ENV AUTOBAN_ENABLED=no AUTOBAN_NFTABLES_TABLE=server' \
			-c 'CMD ["/usr/local/bin/autoban", "run"]' - server
		docker save -o ../images.tar autoban server`)
	return m
}

// NetworkOf returns the file that stands for a container's network namespace.
func (m *Machine) NetworkOf(container string) string {
	m.T.Helper()
	return strings.TrimSpace(m.Sh("realpath $(docker inspect -f '{{.NetworkSettings.SandboxKey}}' " + container + ")"))
}

// HostOf returns a container's network namespace.
func (m *Machine) HostOf(container string) *Host {
	m.T.Helper()
	return Join(m.T, m.Outside(m.NetworkOf(container)))
}
