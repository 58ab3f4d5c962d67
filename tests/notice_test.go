package tests

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"mime/quotedprintable"
	"net"
	"net/http"
	"net/http/httptest"
	"net/mail"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"autoban/tests/rig"
)

// A mailServer is aiosmtpd on a node's loopback.
type mailServer struct {
	*rig.Process
	t testing.TB
}

type letter struct {
	Hello, From, Data string
	To                []string

	header mail.Header
	body   string
}

func startMailServer(n *node, args ...string) mailServer {
	p := n.Start(exec.Command("/usr/bin/python3", append([]string{"testdata/smtpd.py"}, args...)...))
	p.AwaitLog("listening")
	return mailServer{p, n.t}
}

func (s mailServer) letters() (letters []letter) {
	for line := range strings.Lines(s.Stdout.String()) {
		if strings.HasSuffix(line, "\n") {
			l := decode[letter](s.t, line)
			message, err := mail.ReadMessage(strings.NewReader(l.Data))
			rig.Check(s.t, err)
			body, err := io.ReadAll(quotedprintable.NewReader(message.Body))
			rig.Check(s.t, err)
			l.header, l.body = message.Header, string(body)
			letters = append(letters, l)
		}
	}
	return letters
}

func (s mailServer) await(count int) (letters []letter) {
	s.t.Helper()
	rig.Eventually(s.t, fmt.Sprint(count, " mails have come"), func() bool { letters = s.letters(); return len(letters) >= count })
	return letters
}

// mailCertificate writes a certificate for 127.0.0.1 with its key.
func mailCertificate(n *node) string {
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	pair := lender.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	rig.Check(n.t, err)
	return n.write("mail.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}))+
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
			n := newNode(t)
			server := startMailServer(n, strings.Fields(strings.Replace(way.server, "PEM", mailCertificate(n), 1))...)
			p, _ := n.guarded(mailing, "mailto = ops@example.org", "[mail]\nfrom = Guard <guard@example.org>", way.section)
			p.send(failure(villain4, hostileAccount))
			l := server.await(1)[0]
			equal(t, l.From+" "+strings.Join(l.To, " "), "guard@example.org root@example.org ops@example.org")
			contains(t, l.header.Get("Subject"), villain4+" jailed for 20m by policy default")
			equal(t, l.header.Get("Bcc"), "")
			contains(t, l.body, "account:  "+tamedAccount, "reason:   InvalidPassword")
			contains(t, n.autoban("check"), "ok   mailto root@example.org, ops@example.org")
			equal(t, len(server.letters()), 1)
		})
	}
}

func TestCheckOfNotices(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	startMailServer(n, "25")
	startMailServer(n, "587", "starttls", mailCertificate(n), "PLAIN")
	for settings, want := range map[string]string{
		"server = 127.0.0.1:587\nusername = mailer\npassword = wr0ng": "the login is refused",
		"server = 127.0.0.1:587\ntls = yes":                           "certificate",
		"server = 127.0.0.1\ntls = yes":                               "offers no STARTTLS",
		"server = 127.0.0.1\n[autoban]\nmailto = nobody@example.org":  "nobody@example.org is refused",
		"sendmail = /no/sendmail":                                     "install a mail program",
		"[autoban]\nwebhook = http://127.0.0.1:9/wr0ng":               "FAIL webhook 127.0.0.1:9",
	} {
		n.configure("[asmanager]\nenabled = no", mailing, "[mail]", settings)
		r := n.try("check")
		equal(t, r.Code, 1)
		contains(t, r.Stdout, want)
		lacks(t, r.Stdout+r.Stderr, "wr0ng")
	}
}

func stormAddr(i int) string { return fmt.Sprintf("198.18.%d.%d", i/250, i%250+1) }

func sendStorm(p *pbx, first, count int) {
	var events strings.Builder
	for i := range count {
		events.WriteString(failure(stormAddr(first+i), "100"))
	}
	p.send(events.String())
}

func TestStormBecomesADigestAndAFullJailIsMailedAtOnce(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	server := startMailServer(n, "25")
	settings := mailing + "maxjailed = 301\n[mail]\nserver = localhost\ndigest = 1h"
	p, daemon := n.guarded(settings)
	p.fail(villain4, 1)
	server.await(1)
	sendStorm(p, 0, 300)
	n.await("jail", stormAddr(299))
	n.reload(daemon, p.section(), settings)
	equal(t, len(server.letters()), 1)

	sendStorm(p, 300, 50)
	alarm := server.await(2)[1]
	contains(t, alarm.header.Get("Subject"), "the jail of policy default is full")
	contains(t, alarm.body, "has reached maxjailed", stormAddr(0)+" jailed", "And 100 more")

	n.await("watch", stormAddr(349))
	n.autoban("del", stormAddr(0), stormAddr(1))
	rig.Eventually(t, "there is room", func() bool { p.fail(other4, 1); _, ok := n.set("jail")[other4]; return ok })
	p.fail(villain6, 1)
	n.await("jail", "2001:db8:bad:1::")
	equal(t, daemon.Stop(), 0)
	letters := server.await(3)
	equal(t, len(letters), 3)
	contains(t, letters[2].header.Get("Subject"), ": 2 jailings")
}

// serveReverseDNS gives every address one name, to those who ask the node's loopback.
func serveReverseDNS(n *node, name string) {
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
	n := newNode(t)
	serveReverseDNS(n, "scanner.example.net.")
	p := newPBX(n)
	n.configure(p.section(), mailing, "[mail]\nserver = 127.0.0.1\ndigest = 300ms\nrdns = yes")
	cmd := exec.Command("unshare", "-m", "sh", "-c", `mount --bind "$1" /etc/resolv.conf && exec "$0" run`,
		n.binary, n.write("resolv.conf", "nameserver 127.0.0.1\n"))
	cmd.Env = n.command().Env
	daemon := n.Start(cmd)
	p.fail(villain4, 1)
	daemon.AwaitLog("cannot send mail")
	contains(t, startMailServer(n, "25").await(1)[0].body, villain4+" jailed", "name:     scanner.example.net\r\n")
}

func TestWebhook(t *testing.T) {
	t.Parallel()
	n := newNode(t)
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
	n.write("hook", "http://"+listener.Addr().String()+"/t0ken\n")
	p, daemon := n.guarded("[autoban]\nmaxcount = 1\nmaxjailed = 2\nwebhook_file = hook\nthen = quiet\n[policy.quiet]\nwebhook =", "[metrics]")
	n.autoban("add", "jail", "=", "203.0.113.99")
	n.awaitMetrics(`autoban_set_size{set="jail"} 1`) // It counts towards maxjailed once the daemon has heard of it.
	p.send(failure(villain4, hostileAccount))
	n.await("jail_quiet", villain4)
	p.fail(other4, 1)
	daemon.AwaitLog("403 Forbidden")
	equal(t, daemon.Stop(), 0)

	contains(t, n.autoban("check"), "ok   webhook 127.0.0.1:")
	equal(t, requests.Load(), 3)
	request, body, _ := strings.Cut(posts.String(), "\n")
	equal(t, request, "POST /t0ken application/json")
	type post struct {
		Event, Addr, Policy, Sentence, Source, Account string
		Failures                                       int
	}
	equal(t, decode[post](t, body), post{"jailed", villain4, "default", "20m", "ami", tamedAccount, 1})
	lacks(t, daemon.Stderr.String(), "t0ken")
}

func TestHungReceiversDelayNoBan(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	deaf := n.Listen("tcp", "127.0.0.1:0").Addr().(*net.TCPAddr) // It accepts nobody.
	p, daemon := n.guarded(mailing, "webhook = http://"+deaf.String()+"/t0ken\n[mail]\nserver = 127.0.0.1\nport = "+strconv.Itoa(deaf.Port))
	sendStorm(p, 0, 1500)
	n.await("jail", stormAddr(1499))
	daemon.AwaitLog("the webhook does not keep up")
	equal(t, daemon.Stop(), 0)
	lacks(t, daemon.Stderr.String(), "t0ken")
}

func TestLogTemplateReplacesTheUsualLine(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	p, daemon := n.guarded(`[autoban]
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
	p.send(failure(villain4, hostileAccount))
	n.write("web.log", other4+" GET /admin\n")
	n.await("jail_a", villain4)
	n.await("jail_web", other4)
	equal(t, daemon.Stop(), 0)
	log := daemon.Stderr.String()
	contains(t, log, "level=NOTICE msg="+strconv.Quote("Ban {default} of "+villain4+" for 20m: "+tamedAccount+".")+"\n",
		"level=DEBUG msg=jailed addr="+villain4, `level=EMERG msg="`+other4+` wanted /admin"`)
	equal(t, len(regexp.MustCompile(`(?m)^.*203\.0\.113\..*$`).FindAllString(log, -1)), 3)

	n.configure("[autoban]\nlog = Ban of {ip}")
	n.refuses(1, []string{"run"}, "autoban.conf:2", "there is no field {ip}", "addr, ")
}
