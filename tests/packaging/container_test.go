package packaging_test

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

// compose returns the command for one of the shipped files, in either generation of Compose.
func compose(m *rig.Machine, file string) string {
	command := "docker compose"
	if m.Run(m.Shell(command+" version")).Code != 0 {
		command = "docker-compose"
	}
	return command + " -p test -f container/" + file
}

// outsiders plugs in clients, and leaves the machine's ports free for Docker to publish.
func outsiders(m *rig.Machine, addrs ...string) *rig.Host {
	h := rig.NewHost(m.T)
	rig.Connect(m.Host, []string{rig.Server4}, h, addrs)
	return h
}

// secondsLeft asks nft how long the one source that is jailed in a container has yet to serve.
func secondsLeft(m *rig.Machine, container string) int {
	m.T.Helper()
	jail := m.Sh("nsenter --net=" + m.NetworkOf(container) + " nft -j list set ip autoban jail")
	_, rest, _ := strings.Cut(jail, `"expires": `)
	var seconds int
	if _, err := fmt.Sscanf(rest, "%d", &seconds); err != nil {
		m.T.Fatalf("nothing expires in %s", jail)
	}
	return seconds
}

func TestMissingEngineIsAnnounced(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	for ci, code := range map[string]int{"": 0, "true": 2} {
		cmd := exec.Command("make", "engine")
		cmd.Env = append(os.Environ(), "CI="+ci, "DOCKER_HOST=unix://"+n.Path("absent.sock"), "DOCKER_CONTEXT=")
		r := n.Run(cmd)
		rig.Contains(t, r.Stderr, "THE DOCKER TESTS ARE LEFT OUT: no Docker engine answers")
		rig.Equal(t, r.Code, code)
	}
}

func TestContainerImage(t *testing.T) {
	t.Parallel()
	const listed, jailed, bystander = "203.0.113.5", "203.0.113.6", "203.0.113.7"
	m := rig.NewDockerHost(t)
	clients := outsiders(m, listed, jailed, bystander)
	size, err := strconv.Atoi(strings.TrimSpace(m.Sh("docker image inspect -f '{{.Size}}' autoban:latest")))
	if err != nil || size >= 40e6 {
		t.Errorf("the image has %d bytes (%v)", size, err)
	}
	m.Fails("docker run --rm --cap-drop ALL --cap-add NET_RAW autoban", "--cap-add NET_ADMIN")

	start := func() {
		m.Sh(`docker run -d --name autoban --cap-drop ALL --cap-add NET_ADMIN --cap-add NET_RAW --read-only \
			-v state:/etc/nftables.d -p 9838:9838 --health-interval 500ms \
			-e AUTOBAN_ASMANAGER_ENABLED=no -e AUTOBAN_METRICS_LISTEN=0.0.0.0:9838 -e AUTOBAN_JAILTIME=1h autoban`)
		m.Until("docker logs autoban", "running")
	}
	start()
	m.Until("docker inspect -f '[{{.State.Health.Status}}]' autoban", "[healthy]")
	rig.Contains(t, m.Sh("docker cp autoban:/etc/ssl/certs/ca-certificates.crt - | tar -xO"), "BEGIN CERTIFICATE")
	m.Sh("docker cp autoban:/usr/local/bin/autoban /run/binary; docker cp autoban:/usr/share/doc/autoban/copyright /run/copyright")
	hasNotices(m, "/run/binary", "/run/copyright")
	clients.AssertReaches("tcp", listed, rig.Server4, 9838)
	m.Sh("docker exec autoban autoban add blacklist = " + listed + "; docker exec autoban autoban add jail = " + jailed)
	clients.AssertDropped("tcp", listed, rig.Server4, 9838)
	rig.Contains(t, m.Sh("docker exec autoban autoban show"), listed, jailed)

	// The sentence runs on while there is no container.
	before := secondsLeft(m, "autoban")
	rig.Equal(t, m.Sh("docker stop autoban >&2; docker wait autoban; docker rm autoban >&2; sleep 2"), "0\n")
	start()
	if left := secondsLeft(m, "autoban"); left > before-2 || left < 3000 {
		t.Errorf("%d s are left after the replacement, and %d s were before it", left, before)
	}
	clients.AssertReaches("tcp", bystander, rig.Server4, 9838)
	clients.AssertDropped("tcp", listed, rig.Server4, 9838)
	clients.AssertDropped("tcp", jailed, rig.Server4, 9838)
}

func TestContainerAsSidecar(t *testing.T) {
	t.Parallel()
	const attacker, bystander = "203.0.113.5", "203.0.113.6"
	m := rig.NewDockerHost(t)
	clients := outsiders(m, attacker, bystander)
	compose := "PBX_IMAGE=server AMI_SECRET=" + rig.PBXSecret + " " + compose(m, "compose.sidecar.yaml")
	m.Sh(compose + " up -d")
	const pbxID, sidecarID = "$(docker ps -qf name=test.pbx)", "$(docker ps -qf name=test.autoban)"
	p := rig.ServePBX(m.Node, m.HostOf(pbxID).Listen("tcp", "127.0.0.1:5038"))
	m.HostOf(pbxID).Listen("tcp", "0.0.0.0:5060")
	clients.AssertReaches("tcp", attacker, rig.Server4, 5060)
	p.Fail(attacker, 10)
	m.Until("docker exec "+sidecarID+" autoban list jail", attacker)
	clients.AssertDropped("tcp", attacker, rig.Server4, 5060)
	clients.AssertReaches("tcp", bystander, rig.Server4, 5060)
	m.Holds("jail") // The host's own firewall is not involved.

	// The sidecar reads the PBX's peers, even from a file that is private to Asterisk's user.
	const trunk = "203.0.113.7"
	p.Fail(trunk, 10)
	m.Until("docker exec "+sidecarID+" autoban list jail", trunk)
	m.Sh("install -o nobody -m 600 " + m.WriteFile("pjsip.conf", rig.PJSIPIdentify("carrier", trunk)) +
		" $(docker volume inspect -f '{{.Mountpoint}}' test_asterisk)")
	m.Until("docker logs "+sidecarID+" 2>&1", "msg=freed addr="+trunk)

	// A restart gives the PBX a new network namespace, to which the sidecar has to follow.
	const anySidecar = "$(docker ps -aqf name=test.autoban)"
	starts := "docker logs " + anySidecar + " 2>&1 | grep -c msg=running"
	start := time.Now()
	m.Sh("docker restart " + pbxID)
	if time.Since(start) > 5*time.Second {
		starts = "docker start " + anySidecar + " >/dev/null; " + starts // It waits no longer, and the manual says to start it.
	}
	m.Until(starts, "2")
	rig.Contains(t, m.Sh("docker logs "+sidecarID+" 2>&1"), "the network interfaces are gone")
	m.HostOf(pbxID).Listen("tcp", "0.0.0.0:5060")
	clients.AssertReaches("tcp", bystander, rig.Server4, 5060)
	clients.AssertDropped("tcp", attacker, rig.Server4, 5060)
}

func TestContainerGuardsADockerHost(t *testing.T) {
	t.Parallel()
	const attacker, bystander = "203.0.113.5", "203.0.113.6"
	m := rig.NewDockerHost(t)
	clients := outsiders(m, attacker, bystander)
	m.WriteFile("container/autoban.conf", "[log.ssh]\nfile = /var/log/auth.log\nfilter = sshd\n")
	m.Sh("install -o nobody -m 600 /dev/null /var/log/auth.log; docker run -d --name server -p 8080:5060 server")
	m.Sh(compose(m, "compose.host.yaml") + " up -d")
	m.Until("docker logs $(docker ps -qf name=test.autoban)", "running")
	m.HostOf("server").Listen("tcp", "0.0.0.0:5060")
	rig.Contains(t, m.Sh("iptables -t nat -S DOCKER"), "--dport 8080 -j DNAT")
	clients.AssertReaches("tcp", attacker, rig.Server4, 8080)
	m.Sh(rig.LogFailuresScript(attacker))
	m.Await("jail", attacker)
	clients.AssertDropped("tcp", attacker, rig.Server4, 8080)
	clients.AssertReaches("tcp", bystander, rig.Server4, 8080)
}
