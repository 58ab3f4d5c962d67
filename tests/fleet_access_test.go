package tests

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

// redisCertificate writes a key and a certificate that serves as the server's, the client's and the authority's.
func redisCertificate(h *redisHost) (certificate, key string) {
	public, private, err := ed25519.GenerateKey(nil)
	rig.Check(h.t, err)
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.ParseIP(redisAddr)}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "redis"
	signed, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	rig.Check(h.t, err)
	encoded, err := x509.MarshalPKCS8PrivateKey(private)
	rig.Check(h.t, err)
	return h.write("redis.crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}))),
		h.write("redis.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded})))
}

// redisUsers returns the lines of the manual that define ACL users.
func redisUsers(t testing.TB) []string {
	manual, err := os.ReadFile("../docs/fleet.md")
	rig.Check(t, err)
	users := regexp.MustCompile(`(?m)^user .*`).FindAllString(string(manual), -1)
	equal(t, len(users), 2)
	return users
}

func TestTLSAndTheUsersOfTheManual(t *testing.T) {
	t.Parallel()
	h := newRedisHost(t)
	certificate, key := redisCertificate(h)
	h.serve(redisPort, append(redisUsers(t), "user default off", "port 0", "tls-port 6379",
		"tls-cert-file "+certificate, "tls-key-file "+key, "tls-ca-cert-file "+certificate)...)
	files := "tls_ca = " + certificate + "\ntls_cert = " + certificate + "\ntls_key = " + key
	a := h.join("a", "url = rediss://autoban:PASSWORD@"+redisAddr+"/2", files, "fleetcount = 12")
	b := h.join("b", "url = rediss://"+redisAddr+"/2", files, "username = autoban\npassword_file = "+h.write("password", "PASSWORD\n"), enforcing)
	reader := h.admin("url = rediss://reader:PASSWORD@"+redisAddr+"/2", files)
	a.fail(roamer1, 1)
	a.fail(roamer2, 10)
	b.await("jail", roamer2)
	a.do("del --fleet " + roamer2)
	b.awaitGone("jail", roamer2)
	reader.awaitFleet(append(sentenced(roamer2, "a", 10), roamer1+" a watch 1")...)
	contains(t, a.do("check"), "ok   redis "+redisAddr+":6379 db 2", "nodes that are up: 2 of 2")
	reader.refuses(1, strings.Fields("add --fleet "+roamer1), "NOPERM", "rights")
	reader.refuses(1, []string{"check"}, "FAIL redis", "NOPERM")
	h.admin("url = rediss://autoban:PASSWORD@"+redisAddr).refuses(1, []string{"check"}, "certificate")
	lacks(t, a.process.Stderr.String()+b.process.Stderr.String(), "NOPERM")
}

// The rules of ACLs differ between versions. To try another, put its redis-server first in PATH.
func TestTheUsersOfTheManualHaveWhatTheyNeedAndNoMore(t *testing.T) {
	t.Parallel()
	h, _ := newFleet(t, redisUsers(t)...)
	url := func(user string) string { return "url = redis://" + user + ":PASSWORD@" + redisAddr + "/2" }
	a, b := h.join("a", url("autoban")), h.join("b", url("autoban"), enforcing)
	a.fail(roamer1, 10)
	b.await("jail", roamer1)
	h.admin(url("reader")).awaitFleet(sentenced(roamer1, "a", 10)...)
	a.do("del --fleet " + roamer1)
	b.awaitGone("jail", roamer1)
	a.do("check")
	equal(t, h.cli("acl", "log"), "")
	for _, user := range []string{"autoban", "reader"} {
		for _, command := range []string{"publish other x", "get other", "flushall", "config get dir"} {
			contains(t, h.cli(strings.Fields("--user "+user+" --pass PASSWORD "+command)...), "NOPERM")
		}
	}
}

func TestRedisOnAUnixSocket(t *testing.T) {
	t.Parallel()
	h, socket := newRedisHost(t), t.TempDir()+"/r"
	h.serve(redisPort, "unixsocket "+socket, "requirepass secret")
	a := h.join("a", "url = unix://:secret@"+socket+"?db=5")
	a.fail(roamer1, 2)
	a.awaitFleet(roamer1 + " a watch 2")
	equal(t, h.cli("-a", "secret", "-n", "5", "exists", "autoban:1:source:"+roamer1), "1")
}

func TestTheRedisPasswordIsNeverShown(t *testing.T) {
	t.Parallel()
	const secret = "0pen5esame"
	h, _ := newFleet(t, "requirepass another")
	h.serve(6380, "rename-command AUTH ''", "rename-command HELLO ''") // It repeats what it does not understand.
	for url, cause := range map[string]string{
		"redis://user:" + secret + "@" + redisAddr:            "WRONGPASS",
		"redis://" + secret + "@" + redisAddr + ":6380":       "unknown command",
		"redis://:" + secret + "@" + redisAddr + ":1":         "connection refused",
		"redis://:" + secret + "/" + secret + "@" + redisAddr: "belongs in the key password",
	} {
		a := h.prepare("a", "url = "+url)
		for _, command := range []string{"check", "check --json", "show --fleet", "del --fleet " + roamer1} {
			r := a.try(strings.Fields(command)...)
			equal(t, r.Code, 1)
			contains(t, r.Stdout+r.Stderr, cause)
			lacks(t, r.Stdout+r.Stderr, secret)
		}
		daemon := a.Start(a.command("run", "--verbose"))
		daemon.AwaitLog(cause)
		daemon.Stop()
		lacks(t, daemon.Stderr.String(), secret)
	}
}
