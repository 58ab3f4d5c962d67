package soak_test

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

// The soak's containers reach Redis, the feeds and the webhook at their gateway.
const (
	soakGateway = "172.30.0.1"
	soakAllowed = "203.0.113.80"
)

const soakConf = `
[autoban]
jailtime = 3m
watchtime = 2m
trusttime = 1d
peers = /site/asterisk
webhook = http://` + soakGateway + `/hook
[asmanager]
server = 127.0.0.1
username = autoban
secret = ` + asterisk.Secret + `
[redis]
url = redis://` + soakGateway + `
enforce = yes
fleetcount = 15
[feed.scanners]
url = http://` + soakGateway + `/block
interval = 1m
[feed.offices]
url = http://` + soakGateway + `/allow
action = allow
[fail2ban]
dir = /site/fail2ban
[history]
maxage = 4m
[metrics]
`

const soakJail = `
[sshd]
enabled = true
backend = auto
logpath = /site/auth.log
port = 5060
protocol = udp
maxretry = 5
findtime = 1m
bantime = 3m
`

// A soak is a Docker host with two sites, the services that they share, and a host from which to call them.
type soak struct {
	*rig.Machine
	callers *rig.Host
	sites   [2]*site
	redis   *rig.Process
	notices atomic.Int64
}

// A site is a container with a live Asterisk in its network, and autoban's image as its sidecar.
type site struct {
	*soak
	name, addr string

	up   sync.RWMutex // locked while Asterisk is down, when no call could tell anything
	host *rig.Host
	pbx  *asterisk.PBX
}

func newSoak(t *testing.T) *soak {
	s := &soak{Machine: rig.NewDockerHost(t), callers: rig.NewHost(t)}
	link := rig.Connect(s.Host, []string{"198.51.100.1", "198.51.100.2"}, s.callers, []string{asterisk.Provider})
	for _, network := range []string{"203.0.113.0/24", "198.18.0.0/15"} {
		s.callers.Must("ip", "route", "add", "local", network, "dev", "lo")
		s.Must("ip", "route", "add", network, "via", asterisk.Provider, "dev", link, "onlink")
	}
	s.Sh("docker network create --subnet 172.30.0.0/24 --gateway " + soakGateway + " soak")
	s.startRedis()
	s.serveWeb()
	for i, name := range []string{"restless", "steady"} {
		s.sites[i] = &site{soak: s, name: name, addr: fmt.Sprint("198.51.100.", i+1)}
		s.sites[i].start(fmt.Sprint("172.30.0.", i+2))
	}
	return s
}

func (s *soak) startRedis() { s.redis = (&rig.RedisHost{Node: s.Node}).Serve(rig.RedisPort) }

// serveWeb has a block list of 20,000 entries, of which 200 change each minute.
func (s *soak) serveWeb() {
	mux := http.NewServeMux()
	mux.HandleFunc("/hook", func(http.ResponseWriter, *http.Request) { s.notices.Add(1) })
	mux.HandleFunc("/allow", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, soakAllowed) })
	mux.HandleFunc("/block", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, rig.Listed4)
		fmt.Fprintln(w, asterisk.Provider)
		for i := range 20000 {
			n := i + 200*time.Now().Minute()
			fmt.Fprintf(w, "44.%d.%d.7\n", n/256, n%256)
		}
	})
	listener := s.Listen("tcp", soakGateway+":80")
	go func() { _ = http.Serve(listener, mux) }()
}

func (s *site) start(bridgeAddr string) {
	s.Sh(fmt.Sprintf("mkdir -p %[1]s/state; cp -r /etc/fail2ban %[1]s; rm -r %[1]s/fail2ban/jail.d; : >%[1]s/auth.log", s.name))
	s.WriteFile(s.name+"/fail2ban/jail.local", soakJail)
	s.WriteFile(s.name+"/asterisk/pjsip.conf", asterisk.Accounts(asterisk.PJSIP))
	s.WriteFile(s.name+"/autoban.conf", soakConf)
	s.Sh(fmt.Sprintf("docker run -d --name %s-pbx --network soak --ip %s -p %s:5060:5060/udp server", s.name, bridgeAddr, s.addr))
	s.startAsterisk()
	s.Sh(fmt.Sprintf(`docker run -d --name %[1]s --network container:%[1]s-pbx --restart unless-stopped --read-only \
		--cap-drop ALL --cap-add NET_ADMIN --cap-add NET_RAW -v "$PWD/%[1]s:/site:ro" -v "$PWD/%[1]s/state:/etc/nftables.d" \
		-e AUTOBAN_CONFIG=/site/autoban.conf -e AUTOBAN_REDIS_NODE=%[1]s autoban`, s.name))
	s.T.Cleanup(func() {
		s.T.Logf("the warnings of %s:\n%s", s.name, s.Run(s.Shell("docker logs "+s.name+
			` 2>&1 | grep -v level=INFO | sed -E 's/^time=\S+ //; s/[0-9]+/N/g' | sort | uniq -c`)).Stdout)
	})
	s.awaitWell()
}

func (s *site) startAsterisk() {
	s.host = s.HostOf(s.name + "-pbx")
	s.pbx = asterisk.Start(s.T, s.host, asterisk.PJSIP, asterisk.Files{"pjsip.conf": asterisk.Accounts(asterisk.PJSIP)})
}

// restartAsterisk runs a script while Asterisk is down.
func (s *site) restartAsterisk(meanwhile string) {
	s.up.Lock()
	defer s.up.Unlock()
	s.pbx.Kill()
	s.Sh(meanwhile)
	s.startAsterisk()
}

func (s *site) flush() {
	s.up.RLock()
	defer s.up.RUnlock()
	s.host.Must("nft", "flush", "ruleset")
}

// awaitWell allows a minute more than usual: a feed that falls due while the network is down is tried again after that long.
func (s *site) awaitWell() {
	s.UntilWithin(rig.Patience+time.Minute, "docker exec "+s.name+" autoban status", "")
}

func (s *site) process() string { return "$(docker inspect -f '{{.State.Pid}}' " + s.name + ")" }

// logFailure writes what sshd does of one wrong password.
func (s *site) logFailure(addr string) {
	log, err := os.OpenFile(s.Path(s.name+"/auth.log"), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	rig.Check(s.T, err)
	defer log.Close()
	fmt.Fprintf(log, "%s host sshd[7]: Failed password for root from %s port 4001 ssh2\n", time.Now().Format(time.RFC3339), addr)
}

// A usage is what a daemon takes up.
type usage struct{ memoryKB, descriptors, diskKB int }

func (s *site) usage() (u usage) {
	_, err := fmt.Sscan(s.Sh(strings.NewReplacer("PID", s.process(), "NAME", s.name).Replace(
		`awk '/^RssAnon/ { print $2 }' /proc/PID/status; ls /proc/PID/fd | wc -l; du -sk NAME/state 2>/dev/null || true`)),
		&u.memoryKB, &u.descriptors, &u.diskKB)
	rig.Check(s.T, err)
	return u
}
