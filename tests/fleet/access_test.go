package fleet_test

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
func redisCertificate(h *rig.RedisHost) (certificate, key string) {
	public, private, err := ed25519.GenerateKey(nil)
	rig.Check(h.T, err)
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.ParseIP(rig.RedisAddr)}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "redis"
	signed, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	rig.Check(h.T, err)
	encoded, err := x509.MarshalPKCS8PrivateKey(private)
	rig.Check(h.T, err)
	return h.WriteFile("redis.crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}))),
		h.WriteFile("redis.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded})))
}

// redisUsers returns the lines of the manual that define ACL users.
func redisUsers(t testing.TB) []string {
	manual, err := os.ReadFile("docs/fleet.md")
	rig.Check(t, err)
	users := regexp.MustCompile(`(?m)^user .*`).FindAllString(string(manual), -1)
	rig.Equal(t, len(users), 2)
	return users
}

func TestTLSAndTheUsersOfTheManual(t *testing.T) {
	t.Parallel()
	h := rig.NewRedisHost(t)
	certificate, key := redisCertificate(h)
	h.Serve(rig.RedisPort, append(redisUsers(t), "user default off", "port 0", "tls-port 6379",
		"tls-cert-file "+certificate, "tls-key-file "+key, "tls-ca-cert-file "+certificate)...)
	files := "tls_ca = " + certificate + "\ntls_cert = " + certificate + "\ntls_key = " + key
	a := h.Join("a", "url = rediss://autoban:PASSWORD@"+rig.RedisAddr+"/2", files, "fleetcount = 12")
	b := h.Join("b", "url = rediss://"+rig.RedisAddr+"/2", files, "username = autoban\npassword_file = "+h.WriteFile("password", "PASSWORD\n"), rig.Enforcing)
	reader := h.Admin("url = rediss://reader:PASSWORD@"+rig.RedisAddr+"/2", files)
	a.Fail(rig.Roamer1, 1)
	a.Fail(rig.Roamer2, 10)
	b.Await("jail", rig.Roamer2)
	a.RunLine("del --fleet " + rig.Roamer2)
	b.AwaitGone("jail", rig.Roamer2)
	awaitFleet(reader, append(sentenced(rig.Roamer2, "a", 10), rig.Roamer1+" a watch 1")...)
	rig.Contains(t, a.RunLine("check"), "ok   redis "+rig.RedisAddr+":6379 db 2", "nodes that are up: 2 of 2")
	reader.Refuses(1, strings.Fields("add --fleet "+rig.Roamer1), "NOPERM", "rights")
	reader.Refuses(1, []string{"check"}, "FAIL redis", "NOPERM")
	h.Admin("url = rediss://autoban:PASSWORD@"+rig.RedisAddr).Refuses(1, []string{"check"}, "certificate")
	rig.Lacks(t, a.Process.Stderr.String()+b.Process.Stderr.String(), "NOPERM")
}

// The rules of ACLs differ between versions. To try another, put its redis-server first in PATH.
func TestTheUsersOfTheManualHaveWhatTheyNeedAndNoMore(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t, redisUsers(t)...)
	url := func(user string) string { return "url = redis://" + user + ":PASSWORD@" + rig.RedisAddr + "/2" }
	a, b := h.Join("a", url("autoban")), h.Join("b", url("autoban"), rig.Enforcing)
	a.Fail(rig.Roamer1, 10)
	b.Await("jail", rig.Roamer1)
	awaitFleet(h.Admin(url("reader")), sentenced(rig.Roamer1, "a", 10)...)
	a.RunLine("del --fleet " + rig.Roamer1)
	b.AwaitGone("jail", rig.Roamer1)
	a.RunLine("check")
	rig.Equal(t, h.Query("acl", "log"), "")
	for _, user := range []string{"autoban", "reader"} {
		for _, command := range []string{"publish other x", "get other", "flushall", "config get dir"} {
			rig.Contains(t, h.Query(strings.Fields("--user "+user+" --pass PASSWORD "+command)...), "NOPERM")
		}
	}
}

func TestRedisOnAUnixSocket(t *testing.T) {
	t.Parallel()
	h, socket := rig.NewRedisHost(t), t.TempDir()+"/r"
	h.Serve(rig.RedisPort, "unixsocket "+socket, "requirepass secret")
	a := h.Join("a", "url = unix://:secret@"+socket+"?db=5")
	a.Fail(rig.Roamer1, 2)
	awaitFleet(a.Node, rig.Roamer1+" a watch 2")
	rig.Equal(t, h.Query("-a", "secret", "-n", "5", "exists", "autoban:1:source:"+rig.Roamer1), "1")
}

func TestTheRedisPasswordIsNeverShown(t *testing.T) {
	t.Parallel()
	const secret = "0pen5esame"
	h, _ := rig.NewFleet(t, "requirepass another")
	h.Serve(6380, "rename-command AUTH ''", "rename-command HELLO ''") // It repeats what it does not understand.
	for url, cause := range map[string]string{
		"redis://user:" + secret + "@" + rig.RedisAddr:            "WRONGPASS",
		"redis://" + secret + "@" + rig.RedisAddr + ":6380":       "unknown command",
		"redis://:" + secret + "@" + rig.RedisAddr + ":1":         "connection refused",
		"redis://:" + secret + "/" + secret + "@" + rig.RedisAddr: "belongs in the key password",
	} {
		a := h.Prepare("a", "url = "+url)
		for _, command := range []string{"check", "check --json", "show --fleet", "del --fleet " + rig.Roamer1} {
			r := a.Try(strings.Fields(command)...)
			rig.Equal(t, r.Code, 1)
			rig.Contains(t, r.Stdout+r.Stderr, cause)
			rig.Lacks(t, r.Stdout+r.Stderr, secret)
		}
		daemon := a.Start(a.Command("run", "--verbose"))
		daemon.AwaitLog(cause)
		daemon.Stop()
		rig.Lacks(t, daemon.Stderr.String(), secret)
	}
}
