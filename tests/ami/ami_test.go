package ami_test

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
	return rig.FileText(t, "watchers/ami/testdata/"+name)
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
			n := rig.NewNode(t)
			hosts := strings.Fields("10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26")
			addrs := []string{"2001:db8:600d::5", bad6 + "ffff"}
			for _, host := range hosts {
				addrs = append(addrs, v4+host)
			}
			clients, p := n.Clients(addrs...), rig.NewPBX(n)
			n.Configure(p.Section())
			daemon := n.Daemon("--verbose")
			_, events, _ := strings.Cut(recording(t, name), "\r\n")
			p.Send(events)
			p.Settle()
			rig.Equal(t, daemon.Stop(), 0) // This also counts the probes that wait for a login.

			log, jailed, watched := daemon.Stderr.String(), []string{bad6}, []string{}
			for _, host := range hosts {
				rig.Equal(t, strings.Count(log, "msg=failure addr="+v4+host+" "), failures[host])
				if failures[host] >= 10 {
					jailed = append(jailed, v4+host)
					rig.Dropped(clients, v4+host)
					continue
				} else if failures[host] > 0 {
					watched = append(watched, v4+host)
				}
				rig.Reaches(clients, v4+host)
			}
			rig.Equal(t, strings.Count(log, "msg=failure addr="+bad6+"/64 "), 12)
			rig.Equal(t, strings.Count(log, "msg=jailed"), len(jailed))
			rig.Lacks(t, log, "addr=203.0.113.", "not counted")
			n.Holds("jail", jailed...)
			n.Holds("watch", watched...)
			rig.Dropped(clients, bad6+"ffff")
			rig.Reaches(clients, "2001:db8:600d::5")
		})
	}
}

func TestAMIFaultsSayWhatToChange(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	deaf, refusing := rig.NewPBX(n), n.Listen("tcp", "127.0.0.1:0")
	deaf.With(func() { deaf.Deaf = true })
	refusal := recording(t, "login-refused.ami")
	go func() {
		for conn, err := refusing.Accept(); err == nil; conn, err = refusing.Accept() {
			_, _ = io.WriteString(conn, refusal)
			_, _ = conn.Read(make([]byte, 1000))
			_ = conn.Close()
		}
	}()
	n.Configure(deaf.Section(), "[asmanager.b]\nusername = bob\nsecret = hunter2\nserver = "+refusing.Addr().String())
	daemon := n.Daemon("-d")
	n.Refuses(1, []string{"check"}, "ok   kernel", "give [autoban] the line read = security", "manager.conf needs a section [bob]")
	daemon.AwaitLog("give [autoban] the line read = security")
	daemon.AwaitLog("manager.conf needs a section [bob]")
	rig.Equal(t, strings.Count(daemon.Stderr.String(), "login refused"), 1)
	rig.Lacks(t, daemon.Stderr.String()+n.Try("check").Stdout, "hunter2", rig.PBXSecret)
}

func TestSeveralServersWithMD5TLSAndChosenEvents(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	https := httptest.NewTLSServer(nil) // Only its certificate for 127.0.0.1 is wanted.
	https.Close()
	n.WriteFile("ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: https.Certificate().Raw})))
	hashed := rig.NewPBX(n)
	secure := rig.ServePBX(n, tls.NewListener(n.Listen("tcp", "127.0.0.1:0"), &tls.Config{Certificates: https.TLS.Certificates}))
	n.Configure(secure.Section("b") + "tls = yes")
	n.Refuses(1, []string{"check"}, "tls_ca")

	n.Configure(hashed.Section()+"auth = md5", secure.Section("b")+"tls_ca = ca.pem\nevents = requestbadformat")
	rig.Contains(t, n.Autoban("check"), "ok   ami ", "ok   ami.b ")
	n.Daemon()
	hashed.AwaitLogins(2)
	secure.AwaitLogins(2)
	hashed.Fail("198.51.100.11", 9)
	hashed.Settle()
	secure.Send(rig.Failure("198.51.100.12", "100") + rig.SecurityEvent("RequestBadFormat", "AMI", "x", "198.51.100.11", ""))
	rig.Equal(t, n.Await("jail", "198.51.100.11").Comment, "10 ami.b RequestBadFormat")
	n.Holds("watch")
	hashed.With(func() { rig.Lacks(t, hashed.Heard.String(), rig.PBXSecret) })
}

func TestReconnectsAfterACloseAndAfterSilence(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded("keepalive = 2s")
	p.With(func() { _ = p.Conn.Close() })
	p.AwaitLogins(2)
	p.With(func() { p.Mute = p.Conn })
	daemon.AwaitLog("no answer to a ping")
	p.AwaitLogins(3)
	rig.Eventually(t, "failures count again", func() bool { // A late answer to a ping ends this connection too.
		p.Offer(rig.Failure(rig.Attacker, "100"))
		return len(n.Members("jail")) == 1
	})
}

func TestAGarbledEventIsSaidAndNotCounted(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded("[autoban]\nmaxcount = 2")
	p.Send(rig.Failure("198.51.100.11", "x\r\nLocalAddress: IPV4/UDP/0.0.0.0/5060\r\nRemoteAddress: IPV4/UDP/203.0.113.9/5060"))
	p.Send(strings.Repeat(rig.Failure("198.51.100.12", "\x1b[2J\u009b\nlevel=INFO msg=forged"), 2))
	daemon.AwaitLog("cause=ambiguous")
	daemon.AwaitLog("msg=jailed")
	n.Holds("watch")
	rig.Lacks(t, daemon.Stderr.String()+n.Must("nft", "list", "ruleset"), "\x1b", "\u009b", "\nlevel=INFO msg=forged")
}

func TestADeafLoginIsTriedAgain(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p := rig.NewPBX(n)
	p.With(func() { p.Deaf = true })
	n.Configure(p.Section())
	daemon := n.Daemon()
	daemon.AwaitLog("read = security")
	p.With(func() { p.Deaf = false })
	daemon.AwaitLog("listening to Asterisk")
	p.Fail(rig.Attacker, 10)
	n.Await("jail", rig.Attacker)
	rig.Equal(t, strings.Count(daemon.Stderr.String(), "read = security"), 1)
}

func TestRetriesAndCancellationsAreKeptInTheKernel(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded()
	wrong := rig.SecurityEvent("ChallengeResponseFailed", "PJSIP", "100", rig.Attacker, "")
	p.Send(strings.Repeat(wrong, 4))
	p.Settle()
	rig.Equal(t, n.Members("watch")[rig.Attacker].Comment, "1 ami ChallengeResponseFailed retries=3")
	daemon.Kill()
	n.Daemon()
	p.AwaitLogins(2)
	p.Send(wrong + wrong)
	p.Settle()
	rig.Equal(t, n.Members("watch")[rig.Attacker].Comment, "3 ami ChallengeResponseFailed")
	p.Send(rig.Success(rig.Attacker, "100") + rig.Success(rig.Attacker, "100"))
	p.Settle()
	rig.Equal(t, n.Members("watch")[rig.Attacker].Comment, "2 ami ChallengeResponseFailed")
	rig.Contains(t, n.Autoban("check"), "advice: set trusttime")
}

func TestAnUnknownAccountWaitsForItsLogin(t *testing.T) {
	t.Parallel()
	const trunk = "198.51.100.20"
	n := rig.NewNode(t)
	p, _ := n.Guarded("[autoban]\nmaxcount = 1")
	unknown := func(addr string) string { return rig.SecurityEvent("InvalidAccountID", "PJSIP", "5551234", addr, "") }
	p.Send(unknown(trunk) + unknown(rig.Attacker) + rig.Success(trunk, "pbx2"))
	n.Await("jail", rig.Attacker)
	n.Holds("jail", rig.Attacker)
}
