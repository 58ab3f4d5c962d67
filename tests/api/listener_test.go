package api_test

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestTheAPIIsOffWithoutItsSection(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	daemon := n.Daemon()
	c := newClient(n)
	c.expect("/health", 0)
	n.Reload(daemon, rig.NoSource, "[api]")
	clientOn(t, n.Host, "tcp", address).awaitUp()
	n.Reload(daemon, rig.NoSource, "[api]\nenabled = no")
	c.expect("/health", 0)
}

func TestEveryRequestNeedsTheKey(t *testing.T) {
	t.Parallel()
	n, daemon := serving(t)
	keyless := clientOn(t, n.Host, "tcp", address)
	basic := func(password string) *client {
		return keyless.with("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("router:"+password)))
	}
	for _, c := range []*client{keyless, keyless.with("X-Api-Key", key+"x"), basic("")} {
		c.expect("/check?ip=192.0.2.1", http.StatusUnauthorized)
		c.expect("/list.txt", http.StatusUnauthorized)
		for _, path := range []string{"/v1/decisions", "/v1/decisions/stream", "/health", "/other"} {
			status, body := c.do(http.MethodGet, path)
			rig.Equal(t, fmt.Sprint(status, body), `403{"message":"access forbidden"}`)
		}
	}
	basic(key).expect("/list.txt", http.StatusOK)
	basic("the visitor's own").with("X-Api-Key", key).admits("192.0.2.1")

	n.Reload(daemon, rig.NoSource, "[api]\nkey_file = "+n.WriteFile("key", "second\r\n"))
	basic("second").awaitUp()
	basic(key).expect("/list.txt", http.StatusUnauthorized)
}

func TestBadSettingsAreRefused(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("empty", "\n")
	for keys, complaint := range map[string]string{
		"listen = :9839":                    "needs key or key_file",
		"listen = 192.0.2.1:9839":           "needs key or key_file",
		"listen = [::]:9839\nkey =":         "needs key or key_file",
		"listen = api.sock":                 "full path of a socket",
		"key_file = empty":                  "holds no key",
		"key_file = absent":                 "no such file",
		"tls_cert = empty":                  "go together",
		"tls_cert = empty\ntls_key = empty": "PEM",
		"policies = web":                    `no policy "web"`,
		"ports = 80":                        "ports",
	} {
		n.Configure(rig.NoSource, "[api]", keys)
		n.Refuses(1, []string{"check"}, complaint)
	}
}

func TestAUnixSocketOutlastsAKill(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	socket := n.Path("run/api.sock")
	n.Configure(rig.NoSource, "[api]\nlisten = "+socket)
	n.RunLine("ban " + rig.Villain4)
	c := clientOn(t, n.Host, "unix", socket)
	for range 2 {
		daemon := n.Daemon()
		c.awaitUp()
		c.refuses(rig.Villain4)
		rig.Equal(t, n.Must("stat", "-c", "%a", socket), "666\n")
		daemon.Kill()
	}
}

func TestTLS(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	lender := httptest.NewTLSServer(nil) // It has a certificate for 127.0.0.1.
	lender.Close()
	private, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	rig.Check(t, err)
	n.WriteFile("cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw})))
	n.WriteFile("key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
	n.Configure(rig.NoSource, section, "listen = :9839\ntls_cert = cert.pem\ntls_key = key.pem")
	n.Daemon()
	n.RunLine("ban " + rig.Villain4)
	c := newClient(n)
	c.base, c.transport.TLSClientConfig = "https://127.0.0.1", &tls.Config{RootCAs: x509.NewCertPool()}
	c.transport.TLSClientConfig.RootCAs.AddCert(lender.Certificate())
	c.awaitUp()
	c.refuses(rig.Villain4)
	c.awaitList(rig.Villain4)
	rig.Lacks(t, n.HTTPGet("http://autoban:"+key+"@"+address+"/list.txt"), rig.Villain4)
}

func TestATakenPortIsAProblemAndBansGoOn(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	taken := n.Listen("tcp", address)
	pbx, daemon := n.Guarded(section)
	n.AwaitStatus(1, "cannot answer proxies", "address already in use")
	pbx.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	rig.Check(t, taken.Close())
	n.SignalReload(daemon)
	n.AwaitStatus(0)
}

func TestADryRunBesideTheDaemonLeavesItsPortAlone(t *testing.T) {
	t.Parallel()
	n, daemon := serving(t)
	dry := n.Daemon("--dry-run")
	daemon.Stop()
	n.Listen("tcp", address)
	dry.Stop()
	rig.Lacks(t, dry.Stderr.String(), "cannot answer proxies")
}

func TestStatusShowsEachClient(t *testing.T) {
	t.Parallel()
	n, _ := serving(t)
	rig.Contains(t, n.Try("status").Stdout, "No proxy has asked")
	n.RunLine("ban " + rig.Villain4)
	c := newClient(n)
	c.with("X-Real-IP", rig.Villain4).expect("/check", http.StatusForbidden)
	// A visitor's own query or header does not hide the proxy's.
	c.with("X-Real-IP", rig.Villain4).refuses(rig.Passerby)
	c.with("X-Real-IP", rig.Passerby).refuses(rig.Villain4)
	c.admits("", "unix:", "203.0.113.0/24", "%zz")
	c.with("X-Api-Key", "wrong").expect("/check", http.StatusUnauthorized)
	c.with("User-Agent", "bouncer/1\t\u202e").get("/v1/decisions/stream")

	rig.Contains(t, n.Try("status").Stdout, `127.0.0.1 "bouncer/1\t\u202e"`, "s ago", "8, 3 for a banned address, 4 with no address, 1 with a wrong key")
	type row struct {
		Addr, Path string
		Last       time.Time
	}
	rows := rig.Decode[struct{ API struct{ Clients []row } }](t, n.Try("status", "--json").Stdout).API.Clients
	rig.Equal(t, len(rows), 2)
	rig.Equal(t, rows[0].Addr+rows[0].Path, "127.0.0.1/v1/decisions/stream")
	if age := time.Since(rows[0].Last); age < 0 || age > rig.Patience {
		t.Errorf("it last asked %s ago", age)
	}
}

// send opens a connection and sends some text.
func send(n *rig.Node, text string) net.Conn {
	conn, err := n.DialContext(n.T.Context(), "tcp", address)
	rig.Check(n.T, err)
	n.T.Cleanup(func() { _ = conn.Close() })
	rig.Check(n.T, conn.SetDeadline(time.Now().Add(rig.Patience)))
	_, _ = io.WriteString(conn, text) // It may have been refused already.
	return conn
}

func requestFor(path string) string {
	return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\nX-Api-Key: " + key + "\r\n\r\n"
}

func statusLine(conn net.Conn) string {
	line, _ := bufio.NewReaderSize(conn, 32).ReadString('\r')
	return strings.TrimSpace(line)
}

func TestManyClientsStallNeitherBansNorTheExit(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	pbx, daemon := n.Guarded(section)
	c := newClient(n)
	c.awaitUp()
	for range 1100 {
		send(n, "GET /che")
	}
	for range 1024 { // Each takes the place of one that has not finished its request.
		rig.Equal(t, statusLine(send(n, requestFor("/check"))), "HTTP/1.1 204 No Content")
	}
	rig.Equal(t, statusLine(send(n, "")), "HTTP/1.1 503 Service Unavailable")
	pbx.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	rig.Contains(t, n.Try("status").Stdout, "Turned away at the API's limits")
	rig.Equal(t, daemon.Stop(), 0)
	rig.Lacks(t, daemon.Stderr.String(), "slow to stop")
}

func TestSlowReadersStallNothingElse(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Sysctl("net/ipv4/tcp_wmem", "4096 4096 4096")
	n.Sysctl("net/ipv4/tcp_rmem", "4096 16384 16384")
	pbx, daemon := n.Guarded(section)
	list := rig.AddressList(1500)
	n.RunLine("add jail = --file " + n.WriteFile("list", list))
	newClient(n).awaitUp()
	b := newBouncer(n, true)
	b.await(strings.Fields(list)...)
	for range 8 {
		rig.Equal(t, statusLine(send(n, requestFor("/v1/decisions"))), "HTTP/1.1 200 OK")
	}
	b.expect("/list.txt", http.StatusServiceUnavailable)
	pbx.Fail(rig.Attacker, 10)
	b.await(append(strings.Fields(list), rig.Attacker)...)
	b.refuses(rig.Attacker)
	rig.Equal(t, daemon.Stop(), 0)
	rig.Lacks(t, daemon.Stderr.String(), "slow to stop")
}
