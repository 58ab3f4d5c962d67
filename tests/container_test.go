package tests

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

// newEngine makes a machine with a Docker engine of its own, whose host network is the machine's.
func newEngine(t *testing.T) *machine {
	t.Helper()
	if why, err := exec.Command("../container/scripts/engine").Output(); err != nil && os.Getenv("CI") != "" {
		t.Fatalf("CI must run the Docker tests, but %s (%v)", why, err)
	} else if err != nil {
		t.Skipf("left out: %s", why) // make test says so loudly.
	}
	m := newMachine(t)
	m.Start(m.shell("exec dockerd --data-root /run/docker-data --storage-driver vfs --log-level warn"))
	m.until("docker version", "Server")
	t.Cleanup(func() { m.Run(m.shell("docker ps -aq | xargs -r docker rm -f")) }) // Killing the engine would leave their cgroups.
	return m
}

// newDockerHost also has the image, a copy of the compose files, and an image named server. That one only idles,
// to hold a network namespace for hostOf.
func newDockerHost(t *testing.T) *machine {
	t.Helper()
	m := newEngine(t)
	m.inClone(`cp -r container '` + m.dir + `'
		if [ -e ../images.tar ]; then exec docker load -i ../images.tar; fi
		make image
		tar -C bin/image -c usr | docker import -c 'ENV AUTOBAN_ENABLED=no AUTOBAN_NFTABLES_TABLE=server' \
			-c 'CMD ["/usr/local/bin/autoban", "run"]' - server
		docker save -o ../images.tar autoban server`)
	return m
}

// compose returns the command for one of the shipped files, in either generation of Compose.
func (m *machine) compose(file string) string {
	command := "docker compose"
	if m.Run(m.shell(command+" version")).Code != 0 {
		command = "docker-compose"
	}
	return command + " -p test -f container/" + file
}

// networkOf returns the file that stands for a container's network namespace.
func (m *machine) networkOf(container string) string {
	m.t.Helper()
	return strings.TrimSpace(m.sh("realpath $(docker inspect -f '{{.NetworkSettings.SandboxKey}}' " + container + ")"))
}

// hostOf returns a container's network namespace.
func (m *machine) hostOf(container string) *rig.Host {
	m.t.Helper()
	return rig.Join(m.t, m.outside(m.networkOf(container)))
}

// outsiders plugs in clients, and leaves the machine's ports free for Docker to publish.
func (m *machine) outsiders(addrs ...string) *rig.Host {
	h := rig.NewHost(m.t)
	rig.Connect(m.Host, []string{server4}, h, addrs)
	return h
}

// secondsLeft asks nft how long the one source that is jailed in a container has yet to serve.
func (m *machine) secondsLeft(container string) int {
	m.t.Helper()
	jail := m.sh("nsenter --net=" + m.networkOf(container) + " nft -j list set ip autoban jail")
	_, rest, _ := strings.Cut(jail, `"expires": `)
	var seconds int
	if _, err := fmt.Sscanf(rest, "%d", &seconds); err != nil {
		m.t.Fatalf("nothing expires in %s", jail)
	}
	return seconds
}

func TestMissingEngineIsAnnounced(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for ci, code := range map[string]int{"": 0, "true": 2} {
		cmd := exec.Command("make", "-C", "..", "engine")
		cmd.Env = append(os.Environ(), "CI="+ci, "DOCKER_HOST=unix://"+n.path("absent.sock"), "DOCKER_CONTEXT=")
		r := n.Run(cmd)
		contains(t, r.Stderr, "THE DOCKER TESTS ARE LEFT OUT: no Docker engine answers")
		equal(t, r.Code, code)
	}
}

func TestContainerImage(t *testing.T) {
	t.Parallel()
	const listed, jailed, bystander = "203.0.113.5", "203.0.113.6", "203.0.113.7"
	m := newDockerHost(t)
	clients := m.outsiders(listed, jailed, bystander)
	size, err := strconv.Atoi(strings.TrimSpace(m.sh("docker image inspect -f '{{.Size}}' autoban:latest")))
	if err != nil || size >= 40e6 {
		t.Errorf("the image has %d bytes (%v)", size, err)
	}
	m.fails("docker run --rm --cap-drop ALL --cap-add NET_RAW autoban", "--cap-add NET_ADMIN")

	start := func() {
		m.sh(`docker run -d --name autoban --cap-drop ALL --cap-add NET_ADMIN --cap-add NET_RAW --read-only \
			-v state:/etc/nftables.d -p 9838:9838 --health-interval 500ms \
			-e AUTOBAN_ASMANAGER_ENABLED=no -e AUTOBAN_METRICS_LISTEN=0.0.0.0:9838 -e AUTOBAN_JAILTIME=1h autoban`)
		m.until("docker logs autoban", "running")
	}
	start()
	m.until("docker inspect -f '[{{.State.Health.Status}}]' autoban", "[healthy]")
	contains(t, m.sh("docker cp autoban:/etc/ssl/certs/ca-certificates.crt - | tar -xO"), "BEGIN CERTIFICATE")
	m.sh("docker cp autoban:/usr/local/bin/autoban /run/binary; docker cp autoban:/usr/share/doc/autoban/copyright /run/copyright")
	m.hasNotices("/run/binary", "/run/copyright")
	clients.AssertReaches("tcp", listed, server4, 9838)
	m.sh("docker exec autoban autoban add blacklist = " + listed + "; docker exec autoban autoban add jail = " + jailed)
	clients.AssertDropped("tcp", listed, server4, 9838)
	contains(t, m.sh("docker exec autoban autoban show"), listed, jailed)

	// The sentence runs on while there is no container.
	before := m.secondsLeft("autoban")
	equal(t, m.sh("docker stop autoban >&2; docker wait autoban; docker rm autoban >&2; sleep 2"), "0\n")
	start()
	if left := m.secondsLeft("autoban"); left > before-2 || left < 3000 {
		t.Errorf("%d s are left after the replacement, and %d s were before it", left, before)
	}
	clients.AssertReaches("tcp", bystander, server4, 9838)
	clients.AssertDropped("tcp", listed, server4, 9838)
	clients.AssertDropped("tcp", jailed, server4, 9838)
}

func TestContainerAsSidecar(t *testing.T) {
	t.Parallel()
	const attacker, bystander = "203.0.113.5", "203.0.113.6"
	m := newDockerHost(t)
	clients := m.outsiders(attacker, bystander)
	compose := "PBX_IMAGE=server AMI_SECRET=" + pbxSecret + " " + m.compose("compose.sidecar.yaml")
	m.sh(compose + " up -d")
	const pbxID, sidecarID = "$(docker ps -qf name=test.pbx)", "$(docker ps -qf name=test.autoban)"
	p := servePBX(m.node, m.hostOf(pbxID).Listen("tcp", "127.0.0.1:5038"))
	m.hostOf(pbxID).Listen("tcp", "0.0.0.0:5060")
	clients.AssertReaches("tcp", attacker, server4, 5060)
	p.fail(attacker, 10)
	m.until("docker exec "+sidecarID+" autoban list jail", attacker)
	clients.AssertDropped("tcp", attacker, server4, 5060)
	clients.AssertReaches("tcp", bystander, server4, 5060)
	m.holds("jail") // The host's own firewall is not involved.

	// The sidecar reads the PBX's peers, even from a file that is private to Asterisk's user.
	const trunk = "203.0.113.7"
	p.fail(trunk, 10)
	m.until("docker exec "+sidecarID+" autoban list jail", trunk)
	m.sh("install -o nobody -m 600 " + m.write("pjsip.conf", identify("carrier", trunk)) +
		" $(docker volume inspect -f '{{.Mountpoint}}' test_asterisk)")
	m.until("docker logs "+sidecarID+" 2>&1", "msg=freed addr="+trunk)

	// A restart gives the PBX a new network namespace, to which the sidecar has to follow.
	const anySidecar = "$(docker ps -aqf name=test.autoban)"
	starts := "docker logs " + anySidecar + " 2>&1 | grep -c msg=running"
	if timed(func() { m.sh("docker restart " + pbxID) }).length() > 5*time.Second {
		starts = "docker start " + anySidecar + " >/dev/null; " + starts // It waits no longer, and the manual says to start it.
	}
	m.until(starts, "2")
	contains(t, m.sh("docker logs "+sidecarID+" 2>&1"), "the network interfaces are gone")
	m.hostOf(pbxID).Listen("tcp", "0.0.0.0:5060")
	clients.AssertReaches("tcp", bystander, server4, 5060)
	clients.AssertDropped("tcp", attacker, server4, 5060)
}

func TestContainerGuardsADockerHost(t *testing.T) {
	t.Parallel()
	const attacker, bystander = "203.0.113.5", "203.0.113.6"
	m := newDockerHost(t)
	clients := m.outsiders(attacker, bystander)
	m.write("container/autoban.conf", "[log.ssh]\nfile = /var/log/auth.log\nfilter = sshd\n")
	m.sh("install -o nobody -m 600 /dev/null /var/log/auth.log; docker run -d --name server -p 8080:5060 server")
	m.sh(m.compose("compose.host.yaml") + " up -d")
	m.until("docker logs $(docker ps -qf name=test.autoban)", "running")
	m.hostOf("server").Listen("tcp", "0.0.0.0:5060")
	contains(t, m.sh("iptables -t nat -S DOCKER"), "--dport 8080 -j DNAT")
	clients.AssertReaches("tcp", attacker, server4, 8080)
	m.sh(logFailures(attacker))
	m.await("jail", attacker)
	clients.AssertDropped("tcp", attacker, server4, 8080)
	clients.AssertReaches("tcp", bystander, server4, 8080)
}
