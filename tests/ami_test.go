package tests

import (
	"crypto/tls"
	"encoding/pem"
	"io"
	"net/http/httptest"
	"strings"
	"testing"

	"autoban/tests/rig"
)

func recording(t testing.TB, name string) string {
	return fileText(t, "../watchers/ami/testdata/"+name)
}

func TestRecordingsDropJustTheRightSources(t *testing.T) {
	t.Parallel()
	const v4, bad6 = "198.51.100.", "2001:db8:bad:1::"
	for name, failures := range map[string]map[string]int{
		"pjsip.ami": {
			"11": 12, "12": 3, "13": 12, "15": 11, "16": 10, "17": 4, "18": 4, "19": 11, "20": 11, "26": 11,
			"21": 2, "22": 3, "23": 2, "24": 2,
		},
		"chan_sip.ami": {"11": 12, "12": 3, "15": 11, "16": 10, "17": 4, "18": 4, "21": 2, "23": 2, "24": 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNode(t)
			hosts := strings.Fields("10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26")
			addrs := []string{"2001:db8:600d::5", bad6 + "ffff"}
			for _, host := range hosts {
				addrs = append(addrs, v4+host)
			}
			clients, p := n.clients(addrs...), newPBX(n)
			n.configure(p.section())
			daemon := n.daemon("--verbose")
			_, events, _ := strings.Cut(recording(t, name), "\r\n")
			p.send(events)
			p.settle()
			equal(t, daemon.Stop(), 0) // This also counts the probes that wait for a login.

			log, jailed, watched := daemon.Stderr.String(), []string{bad6}, []string{}
			for _, host := range hosts {
				equal(t, strings.Count(log, "msg=failure addr="+v4+host+" "), failures[host])
				if failures[host] >= 10 {
					jailed = append(jailed, v4+host)
					dropped(clients, v4+host)
					continue
				} else if failures[host] > 0 {
					watched = append(watched, v4+host)
				}
				reaches(clients, v4+host)
			}
			equal(t, strings.Count(log, "msg=failure addr="+bad6+"/64 "), 12)
			equal(t, strings.Count(log, "msg=jailed"), len(jailed))
			lacks(t, log, "addr=203.0.113.", "not counted")
			n.holds("jail", jailed...)
			n.holds("watch", watched...)
			dropped(clients, bad6+"ffff")
			reaches(clients, "2001:db8:600d::5")
		})
	}
}

func TestAMIFaultsSayWhatToChange(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	deaf, refusing := newPBX(n), n.Listen("tcp", "127.0.0.1:0")
	deaf.with(func() { deaf.deaf = true })
	refusal := recording(t, "login-refused.ami")
	go func() {
		for conn, err := refusing.Accept(); err == nil; conn, err = refusing.Accept() {
			_, _ = io.WriteString(conn, refusal)
			_, _ = conn.Read(make([]byte, 1000))
			_ = conn.Close()
		}
	}()
	n.configure(deaf.section(), "[asmanager.b]\nusername = bob\nsecret = hunter2\nserver = "+refusing.Addr().String())
	daemon := n.daemon("-d")
	n.refuses(1, []string{"check"}, "ok   kernel", "give [autoban] the line read = security", "manager.conf needs a section [bob]")
	daemon.AwaitLog("give [autoban] the line read = security")
	daemon.AwaitLog("manager.conf needs a section [bob]")
	equal(t, strings.Count(daemon.Stderr.String(), "login refused"), 1)
	lacks(t, daemon.Stderr.String()+n.try("check").Stdout, "hunter2", pbxSecret)
}

func TestSeveralServersWithMD5TLSAndChosenEvents(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	https := httptest.NewTLSServer(nil) // Only its certificate for 127.0.0.1 is wanted.
	https.Close()
	n.write("ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: https.Certificate().Raw})))
	hashed := newPBX(n)
	secure := servePBX(n, tls.NewListener(n.Listen("tcp", "127.0.0.1:0"), &tls.Config{Certificates: https.TLS.Certificates}))
	n.configure(secure.section("b") + "tls = yes")
	n.refuses(1, []string{"check"}, "tls_ca")

	n.configure(hashed.section()+"auth = md5", secure.section("b")+"tls_ca = ca.pem\nevents = requestbadformat")
	contains(t, n.autoban("check"), "ok   ami ", "ok   ami.b ")
	n.daemon()
	hashed.awaitLogins(2)
	secure.awaitLogins(2)
	hashed.fail("198.51.100.11", 9)
	hashed.settle()
	secure.send(failure("198.51.100.12", "100") + securityEvent("RequestBadFormat", "AMI", "x", "198.51.100.11", ""))
	equal(t, n.await("jail", "198.51.100.11").Comment, "10 ami.b RequestBadFormat")
	n.holds("watch")
	hashed.with(func() { lacks(t, hashed.heard.String(), pbxSecret) })
}

func TestReconnectsAfterACloseAndAfterSilence(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded("keepalive = 2s")
	p.with(func() { _ = p.conn.Close() })
	p.awaitLogins(2)
	p.with(func() { p.mute = p.conn })
	daemon.AwaitLog("no answer to a ping")
	p.awaitLogins(3)
	rig.Eventually(t, "failures count again", func() bool { // A late answer to a ping ends this connection too.
		p.offer(failure(attacker, "100"))
		return len(n.set("jail")) == 1
	})
}

func TestAGarbledEventIsSaidAndNotCounted(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded("[autoban]\nmaxcount = 2")
	p.send(failure("198.51.100.11", "x\r\nLocalAddress: IPV4/UDP/0.0.0.0/5060\r\nRemoteAddress: IPV4/UDP/203.0.113.9/5060"))
	p.send(strings.Repeat(failure("198.51.100.12", "\x1b[2J\u009b\nlevel=INFO msg=forged"), 2))
	daemon.AwaitLog("cause=ambiguous")
	daemon.AwaitLog("msg=jailed")
	n.holds("watch")
	lacks(t, daemon.Stderr.String()+n.Must("nft", "list", "ruleset"), "\x1b", "\u009b", "\nlevel=INFO msg=forged")
}

func TestADeafLoginIsTriedAgain(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p := newPBX(n)
	p.with(func() { p.deaf = true })
	n.configure(p.section())
	daemon := n.daemon()
	daemon.AwaitLog("read = security")
	p.with(func() { p.deaf = false })
	daemon.AwaitLog("listening to Asterisk")
	p.fail(attacker, 10)
	n.await("jail", attacker)
	equal(t, strings.Count(daemon.Stderr.String(), "read = security"), 1)
}

func TestRetriesAndCancellationsAreKeptInTheKernel(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded()
	wrong := securityEvent("ChallengeResponseFailed", "PJSIP", "100", attacker, "")
	p.send(strings.Repeat(wrong, 4))
	p.settle()
	equal(t, n.set("watch")[attacker].Comment, "1 ami ChallengeResponseFailed retries=3")
	daemon.Kill()
	n.daemon()
	p.awaitLogins(2)
	p.send(wrong + wrong)
	p.settle()
	equal(t, n.set("watch")[attacker].Comment, "3 ami ChallengeResponseFailed")
	p.send(success(attacker, "100") + success(attacker, "100"))
	p.settle()
	equal(t, n.set("watch")[attacker].Comment, "2 ami ChallengeResponseFailed")
	contains(t, n.autoban("check"), "advice: set trusttime")
}

func TestAnUnknownAccountWaitsForItsLogin(t *testing.T) {
	t.Parallel()
	const trunk = "198.51.100.20"
	n := newNode(t)
	p, _ := n.guarded("[autoban]\nmaxcount = 1")
	unknown := func(addr string) string { return securityEvent("InvalidAccountID", "PJSIP", "5551234", addr, "") }
	p.send(unknown(trunk) + unknown(attacker) + success(trunk, "pbx2"))
	n.await("jail", attacker)
	n.holds("jail", attacker)
}
