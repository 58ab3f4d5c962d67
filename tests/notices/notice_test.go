package notices_test

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"autoban/tests/rig"
)

// mailCertificate writes a certificate for 127.0.0.1 with its key.
func mailCertificate(n *rig.Node) string {
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	pair := lender.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	rig.Check(n.T, err)
	return n.WriteFile("mail.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}))+
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

const (
	mailing        = "[autoban]\nmaxcount = 1\nmailto = root@example.org\n"
	hostileAccount = "x\x1b[2J\u2028Bcc: a@example.org {addr}"
	tamedAccount   = `x\x1b[2J\u2028Bcc: a@example.org {addr}`
)

func TestMailArrivesEachWay(t *testing.T) {
	t.Parallel()
	const login = "tls_ca = mail.pem\nusername = mailer\npassword = s3cret word\n"
	for name, way := range map[string]struct{ server, section string }{
		"plain":    {"25", "server = 127.0.0.1"},
		"starttls": {"587 starttls PEM PLAIN", login + "server = 127.0.0.1\nport = 587"},
		"implicit": {"465 implicit PEM LOGIN", login + "server = 127.0.0.1:465"},
		"sendmail": {"25", "sendmail = msmtp --host=127.0.0.1 --domain=pbx.example.org"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			server := rig.StartMailServer(n, strings.Fields(strings.Replace(way.server, "PEM", mailCertificate(n), 1))...)
			p, _ := n.Guarded(mailing, "mailto = ops@example.org", "[mail]\nfrom = Guard <guard@example.org>", way.section)
			p.Send(rig.Failure(rig.Villain4, hostileAccount))
			l := server.Await(1)[0]
			rig.Equal(t, l.From+" "+strings.Join(l.To, " "), "guard@example.org root@example.org ops@example.org")
			rig.Contains(t, l.Header.Get("Subject"), rig.Villain4+" jailed for 20m by policy default")
			rig.Equal(t, l.Header.Get("Bcc"), "")
			rig.Contains(t, l.Body, "account:  "+tamedAccount, "reason:   InvalidPassword")
			rig.Contains(t, n.Autoban("check"), "ok   mailto root@example.org, ops@example.org")
			rig.Equal(t, len(server.Letters()), 1)
		})
	}
}

func TestCheckOfNotices(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	rig.StartMailServer(n, "25")
	rig.StartMailServer(n, "587", "starttls", mailCertificate(n), "PLAIN")
	for settings, want := range map[string]string{
		"server = 127.0.0.1:587\nusername = mailer\npassword = wr0ng": "the login is refused",
		"server = 127.0.0.1:587\ntls = yes":                           "certificate",
		"server = 127.0.0.1\ntls = yes":                               "offers no STARTTLS",
		"server = 127.0.0.1\n[autoban]\nmailto = nobody@example.org":  "nobody@example.org is refused",
		"sendmail = /no/sendmail":                                     "install a mail program",
		"[autoban]\nwebhook = http://127.0.0.1:9/wr0ng":               "FAIL webhook 127.0.0.1:9",
	} {
		n.Configure("[asmanager]\nenabled = no", mailing, "[mail]", settings)
		r := n.Try("check")
		rig.Equal(t, r.Code, 1)
		rig.Contains(t, r.Stdout, want)
		rig.Lacks(t, r.Stdout+r.Stderr, "wr0ng")
	}
}

func stormAddr(i int) string { return fmt.Sprintf("198.18.%d.%d", i/250, i%250+1) }

func sendStorm(p *rig.PBX, first, count int) {
	var events strings.Builder
	for i := range count {
		events.WriteString(rig.Failure(stormAddr(first+i), "100"))
	}
	p.Send(events.String())
}

func TestStormBecomesADigestAndAFullJailIsMailedAtOnce(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	server := rig.StartMailServer(n, "25")
	settings := mailing + "maxjailed = 301\n[mail]\nserver = localhost\ndigest = 1h"
	p, daemon := n.Guarded(settings)
	p.Fail(rig.Villain4, 1)
	server.Await(1)
	sendStorm(p, 0, 300)
	n.Await("jail", stormAddr(299))
	n.Reload(daemon, p.Section(), settings)
	rig.Equal(t, len(server.Letters()), 1)

	sendStorm(p, 300, 50)
	alarm := server.Await(2)[1]
	rig.Contains(t, alarm.Header.Get("Subject"), "the jail of policy default is full")
	rig.Contains(t, alarm.Body, "has reached maxjailed", stormAddr(0)+" jailed", "And 100 more")

	n.Await("watch", stormAddr(349))
	n.Autoban("del", stormAddr(0), stormAddr(1))
	rig.Eventually(t, "there is room", func() bool { p.Fail(rig.Other4, 1); _, ok := n.Members("jail")[rig.Other4]; return ok })
	p.Fail(rig.Villain6, 1)
	n.Await("jail", "2001:db8:bad:1::")
	rig.Equal(t, daemon.Stop(), 0)
	letters := server.Await(3)
	rig.Equal(t, len(letters), 3)
	rig.Contains(t, letters[2].Header.Get("Subject"), ": 2 jailings")
}

// serveReverseDNS gives every address one name, to those who ask the node's loopback.
func serveReverseDNS(n *rig.Node, name string) {
	socket := n.ListenPacket("udp", "127.0.0.1:53")
	go func() {
		buf := make([]byte, 1500)
		for {
			size, from, err := socket.ReadFrom(buf)
			var m dnsmessage.Message
			if err != nil || m.Unpack(buf[:size]) != nil {
				return
			}
			m.Response, m.Additionals, m.Answers = true, nil, []dnsmessage.Resource{{
				Header: dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET},
				Body:   &dnsmessage.PTRResource{PTR: dnsmessage.MustNewName(name)},
			}}
			answer, _ := m.Pack()
			_, _ = socket.WriteTo(answer, from)
		}
	}()
}

func TestMailWaitsForItsServerAndHasReverseDNS(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	serveReverseDNS(n, "scanner.example.net.")
	p := rig.NewPBX(n)
	n.Configure(p.Section(), mailing, "[mail]\nserver = 127.0.0.1\ndigest = 300ms\nrdns = yes")
	cmd := exec.Command("unshare", "-m", "sh", "-c", `mount --bind "$1" /etc/resolv.conf && exec "$0" run`,
		n.Binary, n.WriteFile("resolv.conf", "nameserver 127.0.0.1\n"))
	cmd.Env = n.Command().Env
	daemon := n.Start(cmd)
	p.Fail(rig.Villain4, 1)
	daemon.AwaitLog("cannot send mail")
	rig.Contains(t, rig.StartMailServer(n, "25").Await(1)[0].Body, rig.Villain4+" jailed", "name:     scanner.example.net\r\n")
}

func TestWebhook(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	listener, posts := n.Listen("tcp", "127.0.0.1:0"), new(rig.Output)
	var requests atomic.Int32
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if body, _ := io.ReadAll(r.Body); requests.Add(1) == 1 {
				w.WriteHeader(http.StatusServiceUnavailable)
			} else if strings.Contains(string(body), `"full"`) {
				w.WriteHeader(http.StatusForbidden)
			} else {
				fmt.Fprintf(posts, "%s %s %s\n%s\n", r.Method, r.URL, r.Header.Get("Content-Type"), body)
			}
		}))
	}()
	n.WriteFile("hook", "http://"+listener.Addr().String()+"/t0ken\n")
	p, daemon := n.Guarded("[autoban]\nmaxcount = 1\nmaxjailed = 2\nwebhook_file = hook\nthen = quiet\n[policy.quiet]\nwebhook =", "[metrics]")
	n.Autoban("add", "jail", "=", "203.0.113.99")
	n.AwaitMetrics(`autoban_set_size{set="jail"} 1`) // It counts towards maxjailed once the daemon has heard of it.
	p.Send(rig.Failure(rig.Villain4, hostileAccount))
	n.Await("jail_quiet", rig.Villain4)
	p.Fail(rig.Other4, 1)
	daemon.AwaitLog("403 Forbidden")
	rig.Equal(t, daemon.Stop(), 0)

	rig.Contains(t, n.Autoban("check"), "ok   webhook 127.0.0.1:")
	rig.Equal(t, requests.Load(), 3)
	request, body, _ := strings.Cut(posts.String(), "\n")
	rig.Equal(t, request, "POST /t0ken application/json")
	type post struct {
		Event, Addr, Policy, Sentence, Source, Account string
		Failures                                       int
	}
	rig.Equal(t, rig.Decode[post](t, body), post{"jailed", rig.Villain4, "default", "20m", "ami", tamedAccount, 1})
	rig.Lacks(t, daemon.Stderr.String(), "t0ken")
}

func TestHungReceiversDelayNoBan(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	deaf := n.Listen("tcp", "127.0.0.1:0").Addr().(*net.TCPAddr) // It accepts nobody.
	p, daemon := n.Guarded(mailing, "webhook = http://"+deaf.String()+"/t0ken\n[mail]\nserver = 127.0.0.1\nport = "+strconv.Itoa(deaf.Port))
	sendStorm(p, 0, 1500)
	n.Await("jail", stormAddr(1499))
	daemon.AwaitLog("the webhook does not keep up")
	rig.Equal(t, daemon.Stop(), 0)
	rig.Lacks(t, daemon.Stderr.String(), "t0ken")
}

func TestLogTemplateReplacesTheUsualLine(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	p, daemon := n.Guarded(`[autoban]
maxcount = 1
log = Ban {{{policy}}} of {addr} for {sentence}: {account}.
loglevel = notice
then = a
[policy.a]
log =
loglevel = DEBUG
[policy.web]
log = {addr} wanted {page}
loglevel = EMERG
[log.web]
file = web.log
match = ^<ADDR> GET (?P<page>.*)
policy = web`)
	p.Send(rig.Failure(rig.Villain4, hostileAccount))
	n.WriteFile("web.log", rig.Other4+" GET /admin\n")
	n.Await("jail_a", rig.Villain4)
	n.Await("jail_web", rig.Other4)
	rig.Equal(t, daemon.Stop(), 0)
	log := daemon.Stderr.String()
	rig.Contains(t, log, "level=NOTICE msg="+strconv.Quote("Ban {default} of "+rig.Villain4+" for 20m: "+tamedAccount+".")+"\n",
		"level=DEBUG msg=jailed addr="+rig.Villain4, `level=EMERG msg="`+rig.Other4+` wanted /admin"`)
	rig.Equal(t, len(regexp.MustCompile(`(?m)^.*203\.0\.113\..*$`).FindAllString(log, -1)), 3)

	n.Configure("[autoban]\nlog = Ban of {ip}")
	n.Refuses(1, []string{"run"}, "autoban.conf:2", "there is no field {ip}", "addr, ")
}
