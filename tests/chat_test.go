package tests

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

var chatFormats = []string{"slack", "discord", "teams", "telegram", "ntfy"}

func forEachFormat(t *testing.T, formats []string, test func(*testing.T, *node, *chatServer)) {
	for _, format := range formats {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			n := newNode(t)
			test(t, n, newChatServer(n, format))
		})
	}
}

func TestChatQuotesAClientInertlyAndGathersAStorm(t *testing.T) {
	t.Parallel()
	forEachFormat(t, chatFormats, func(t *testing.T, n *node, s *chatServer) {
		p, daemon := n.guarded("[autoban]\nmaxcount = 1\nwebhook_digest = 1h", s.keys())
		p.send(failure(villain4, "😀``` *bold* <!channel> @everyone [a](https://example.org) {{DATE(x)}}"))
		first := s.await(n, villain4+" jailed for 20m by policy default: ami InvalidPassword, account 😀")
		contains(t, first.text, "*bold*", "[at]everyone")
		lacks(t, first.text, "<", "@", "://", "{{")
		lacks(t, first.markup, "bold", "everyone", "x)}}")

		p.send(failure(other4, strings.Repeat("<", 300)))
		n.await("jail", other4)
		sendStorm(p, 0, 299)
		n.await("jail", stormAddr(298))
		equal(t, daemon.Stop(), 0)
		equal(t, len(s.messages()), 2)
		digest := s.await(n, ": 300 jailings").text
		more, err := strconv.Atoi(regexp.MustCompile(`And (\d+) more`).FindStringSubmatch(digest)[1])
		rig.Check(t, err)
		equal(t, strings.Count(digest, " jailed for ")+more, 300)
	})
}

func TestWebhooksWaitAsLongAsTheyAreTold(t *testing.T) {
	t.Parallel()
	forEachFormat(t, []string{"json", "slack", "discord", "telegram"}, func(t *testing.T, n *node, s *chatServer) {
		s.with(func() { s.throttles = 1 })
		p, daemon := n.guarded("[autoban]\nmaxcount = 1\nwebhook_digest = 100ms", s.keys())
		p.fail(villain4, 1)
		daemon.AwaitLog("asks autoban to wait")
		p.fail(other4, 1)
		s.await(n, villain4)
		s.await(n, other4)
		s.with(func() { equal(t, s.tooEarly, 0) })
	})
}

func TestChatKeepsANoticeThatIsThrottledWithoutATime(t *testing.T) {
	t.Parallel()
	forEachFormat(t, []string{"teams", "ntfy"}, func(_ *testing.T, n *node, s *chatServer) {
		s.with(func() { s.throttles = 1 })
		p, daemon := n.guarded("[autoban]\nmaxcount = 1\nwebhook_digest = 700ms", s.keys())
		p.fail(villain4, 1)
		daemon.AwaitLog("429 Too Many Requests")
		s.await(n, villain4)
	})
}

func TestRefusalsGiveTheirReasonAndNoSecret(t *testing.T) {
	t.Parallel()
	reasons := map[string]string{
		"json": "Cannot POST ***", "slack": "no_service", "discord": "Unknown Webhook",
		"teams": "AuthorizationFailed", "telegram": "chat not found", "ntfy": "forbidden",
	}
	forEachFormat(t, append([]string{"json"}, chatFormats...), func(t *testing.T, n *node, s *chatServer) {
		settings := "[autoban]\nmaxcount = 1\nwebhook_digest = 100ms\n" + s.keys()
		n.configure(newPBX(n).section(), settings)
		n.autoban("check")
		equal(t, len(s.messages()), 0)
		contains(t, n.autoban("check", "--notify"), "ok   notify "+s.host)
		equal(t, len(s.messages()), 1)
		s.await(n, "a test notice")

		s.with(func() { s.revoked = true })
		check := n.try("check", "--notify")
		equal(t, check.Code, 1)
		contains(t, check.Stdout, "FAIL notify "+s.host, reasons[s.format])
		p, daemon := n.guarded(settings)
		p.fail(villain4, 1)
		daemon.AwaitLog(reasons[s.format])
		n.awaitStatus(1, "was not taken")
		lacks(t, check.Stdout+check.Stderr+n.try("status").Stdout+daemon.Stderr.String(), "s3cret", "123456:")

		s.with(func() { s.revoked = false })
		p.fail(other4, 1)
		s.await(n, other4)
		n.awaitStatus(0, "All is well")
	})
}

func TestCheckNotifiesByMail(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	server := startMailServer(n, "25")
	const quiet = "[asmanager]\nenabled = no\n[mail]\nserver = 127.0.0.1"
	n.configure(quiet)
	contains(t, n.try("check", "--notify").Stdout, "FAIL notify: there is nobody to tell")
	n.configure(quiet, mailing, "[policy.other]\nmailto = ops@example.org nobody@example.org")
	r := n.try("check", "--notify")
	equal(t, r.Code, 1)
	contains(t, r.Stdout, "ok   notify root@example.org", "FAIL notify ops@example.org, nobody@example.org: 127.0.0.1:25: nobody@example.org is refused: 550")
	contains(t, server.await(2)[0].header.Get("Subject"), "a test notice")
}

func TestPeopleAreToldOfADeafSourceAndAStaleFeed(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	mail, chat := startMailServer(n, "25"), newChatServer(n, "slack")
	unasked, asked := newChatServer(n, "json"), newChatServer(n, "json")
	listener := n.Listen("tcp", "127.0.0.1:0")
	p := servePBX(n, listener)
	list := n.write("list.txt", "203.0.113.77\n")
	n.configure(p.section(), "[mail]\nserver = 127.0.0.1\ndigest = 50ms\n[feed.own]\nfile = list.txt",
		mailing, "alert_after = 1s\nwebhook_digest = 50ms", chat.keys(),
		"[policy.unasked]", unasked.keys(), "[policy.asked]\nalerts = yes", asked.keys())
	daemon := n.daemon()
	daemon.AwaitLog("listening to Asterisk")
	daemon.AwaitLog("loaded a feed")

	rig.Check(t, os.Remove(list))
	equal(t, n.try("feed", "update").Code, 1)
	contains(t, chat.await(n, "feed.own has been failing since").text, "it is stale")
	n.write("list.txt", "203.0.113.78\n")
	n.autoban("feed", "update")
	chat.await(n, "feed.own no longer fails")

	rig.Check(t, listener.Close())
	p.with(func() { _ = p.conn.Close() })
	chat.await(n, "ami has been failing since")
	type post struct{ Event, Part string }
	equal(t, decode[post](t, asked.await(n, "ami has been").text), post{"down", "ami"})
	mailed := func(text string) {
		rig.Eventually(t, "a mail says "+text, func() bool { return strings.Contains(fmt.Sprint(mail.letters()), text) })
	}
	mailed("it is stale")
	mailed("ami has been failing")
	equal(t, daemon.Stop(), 0)

	servePBX(n, n.Listen("tcp", listener.Addr().(*net.TCPAddr).String()))
	daemon = n.daemon()
	chat.await(n, "ami no longer fails")
	asked.await(n, "ami no longer fails")
	mailed("ami no longer fails")
	equal(t, daemon.Stop(), 0)
	equal(t, len(unasked.messages()), 0)

	events := map[string]string{}
	for _, m := range asked.messages() {
		alert := decode[post](t, m.text)
		events[alert.Part] += alert.Event
	}
	equal(t, events["feed.own"], "downup")
	// On a busy machine, a login or the stop may take longer than alert_after. Even so, no alert comes twice in a row.
	lacks(t, events["ami"], "downdown", "upup")
}

func TestAFailingAccountIsToldOnceEvenOverARestart(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	s := newChatServer(n, "json")
	p, daemon := n.guarded("[autoban]\ntrusttime = 1d\nalerts = yes", s.keys())
	failOften := func(account string, times int) {
		for range times {
			p.send(failure(other4, account))
			p.settle()
		}
	}
	p.send(success(other4, "100"))
	failOften("typo", 3)
	failOften("101", 7)
	type post struct{ Event, Addr, Account string }
	equal(t, decode[post](t, s.await(n, "keeps failing").text), post{"failing", other4, "101"})
	equal(t, daemon.Stop(), 0)

	daemon = n.daemon()
	daemon.AwaitLog("listening to Asterisk")
	failOften("101", 6)
	failOften("102", 6)
	s.await(n, `"102"`)
	equal(t, len(s.messages()), 2)
}

func TestEachRecipientIsAcceptedOrRefusedAlone(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	server := startMailServer(n, "25")
	p, daemon := n.guarded(mailing, "mailto = grey@example.org nobody@example.org\n[mail]\nserver = 127.0.0.1\ndigest = 100ms")
	p.fail(villain4, 1)
	letters := server.await(2)
	equal(t, fmt.Sprint(letters[0].To, letters[1].To), "[root@example.org] [grey@example.org]")
	contains(t, letters[1].body, villain4+" jailed")
	equal(t, daemon.Stop(), 0)
	contains(t, daemon.Stderr.String(), "grey@example.org is refused: 450", "nobody@example.org is refused: 550")
	equal(t, len(server.letters()), 2)
}

func TestMailComesFromTheFullHostName(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	server := startMailServer(n, "25")
	n.configure("[asmanager]\nenabled = no", mailing, "[mail]\nserver = 127.0.0.1")
	for i, c := range []struct{ hosts, want string }{
		{"127.0.1.1 pbx1.example.org pbx1\n", "pbx1.example.org autoban@pbx1.example.org"},
		{"127.0.1.1 pbx1\n", "[127.0.0.1] autoban@pbx1"},
	} {
		cmd := exec.Command("unshare", "-mu", "sh", "-c", `hostname pbx1 && mount --bind "$1" /etc/hosts && exec "$0" check --notify`,
			n.binary, n.write("hosts", c.hosts))
		cmd.Env = n.command().Env
		contains(t, n.Run(cmd).Stdout, "ok   notify")
		l := server.await(i + 1)[i]
		equal(t, l.Hello+" "+l.From, c.want)
	}
}

func TestAlertsCostNoWakeUps(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.binary = plainBinary(t)
	n.write("auth.log", "")
	n.configure(authLogSection, mailing, "alert_after = 100ms", newChatServer(n, "slack").keys(), "[mail]\nserver = 127.0.0.1")
	threads := fmt.Sprintf("/proc/%d/task/*/status", n.daemon().PID())
	rig.Eventually(t, "no thread wakes for two seconds", func() bool {
		before := statusFigure(t, threads, "voluntary_ctxt_switches")
		time.Sleep(2 * time.Second)
		return statusFigure(t, threads, "voluntary_ctxt_switches") == before
	})
}
