package notices_test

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

func forEachFormat(t *testing.T, formats []string, test func(*testing.T, *rig.Node, *chatServer)) {
	for _, format := range formats {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			test(t, n, newChatServer(n, format))
		})
	}
}

func TestChatQuotesAClientInertlyAndGathersAStorm(t *testing.T) {
	t.Parallel()
	forEachFormat(t, chatFormats, func(t *testing.T, n *rig.Node, s *chatServer) {
		p, daemon := n.Guarded("[autoban]\nmaxcount = 1\nwebhook_digest = 1h", s.keys())
		p.Send(rig.Failure(rig.Villain4, "😀``` *bold* <!channel> @everyone [a](https://example.org) {{DATE(x)}}"))
		first := s.await(n, rig.Villain4+" jailed for 20m by policy default: ami InvalidPassword, account 😀")
		rig.Contains(t, first.text, "*bold*", "[at]everyone")
		rig.Lacks(t, first.text, "<", "@", "://", "{{")
		rig.Lacks(t, first.markup, "bold", "everyone", "x)}}")

		p.Send(rig.Failure(rig.Other4, strings.Repeat("<", 300)))
		n.Await("jail", rig.Other4)
		sendStorm(p, 0, 299)
		n.Await("jail", stormAddr(298))
		rig.Equal(t, daemon.Stop(), 0)
		rig.Equal(t, len(s.messages()), 2)
		digest := s.await(n, ": 300 jailings").text
		more, err := strconv.Atoi(regexp.MustCompile(`And (\d+) more`).FindStringSubmatch(digest)[1])
		rig.Check(t, err)
		rig.Equal(t, strings.Count(digest, " jailed for ")+more, 300)
	})
}

func TestWebhooksWaitAsLongAsTheyAreTold(t *testing.T) {
	t.Parallel()
	forEachFormat(t, []string{"json", "slack", "discord", "telegram"}, func(t *testing.T, n *rig.Node, s *chatServer) {
		s.with(func() { s.throttles = 1 })
		p, daemon := n.Guarded("[autoban]\nmaxcount = 1\nwebhook_digest = 100ms", s.keys())
		p.Fail(rig.Villain4, 1)
		daemon.AwaitLog("asks autoban to wait")
		p.Fail(rig.Other4, 1)
		s.await(n, rig.Villain4)
		s.await(n, rig.Other4)
		s.with(func() { rig.Equal(t, s.tooEarly, 0) })
	})
}

func TestChatKeepsANoticeThatIsThrottledWithoutATime(t *testing.T) {
	t.Parallel()
	forEachFormat(t, []string{"teams", "ntfy"}, func(_ *testing.T, n *rig.Node, s *chatServer) {
		s.with(func() { s.throttles = 1 })
		p, daemon := n.Guarded("[autoban]\nmaxcount = 1\nwebhook_digest = 700ms", s.keys())
		p.Fail(rig.Villain4, 1)
		daemon.AwaitLog("429 Too Many Requests")
		s.await(n, rig.Villain4)
	})
}

func TestRefusalsGiveTheirReasonAndNoSecret(t *testing.T) {
	t.Parallel()
	reasons := map[string]string{
		"json": "Cannot POST ***", "slack": "no_service", "discord": "Unknown Webhook",
		"teams": "AuthorizationFailed", "telegram": "chat not found", "ntfy": "forbidden",
	}
	forEachFormat(t, append([]string{"json"}, chatFormats...), func(t *testing.T, n *rig.Node, s *chatServer) {
		settings := "[autoban]\nmaxcount = 1\nwebhook_digest = 100ms\n" + s.keys()
		n.Configure(rig.NewPBX(n).Section(), settings)
		n.Autoban("check")
		rig.Equal(t, len(s.messages()), 0)
		rig.Contains(t, n.Autoban("check", "--notify"), "ok   notify "+s.host)
		rig.Equal(t, len(s.messages()), 1)
		s.await(n, "a test notice")

		s.with(func() { s.revoked = true })
		check := n.Try("check", "--notify")
		rig.Equal(t, check.Code, 1)
		rig.Contains(t, check.Stdout, "FAIL notify "+s.host, reasons[s.format])
		p, daemon := n.Guarded(settings)
		p.Fail(rig.Villain4, 1)
		daemon.AwaitLog(reasons[s.format])
		n.AwaitStatus(1, "was not taken")
		rig.Lacks(t, check.Stdout+check.Stderr+n.Try("status").Stdout+daemon.Stderr.String(), "s3cret", "123456:")

		s.with(func() { s.revoked = false })
		p.Fail(rig.Other4, 1)
		s.await(n, rig.Other4)
		n.AwaitStatus(0, "All is well")
	})
}

func TestCheckNotifiesByMail(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	server := rig.StartMailServer(n, "25")
	const quiet = "[asmanager]\nenabled = no\n[mail]\nserver = 127.0.0.1"
	n.Configure(quiet)
	rig.Contains(t, n.Try("check", "--notify").Stdout, "FAIL notify: there is nobody to tell")
	n.Configure(quiet, mailing, "[policy.other]\nmailto = ops@example.org nobody@example.org")
	r := n.Try("check", "--notify")
	rig.Equal(t, r.Code, 1)
	rig.Contains(t, r.Stdout, "ok   notify root@example.org", "FAIL notify ops@example.org, nobody@example.org: 127.0.0.1:25: nobody@example.org is refused: 550")
	rig.Contains(t, server.Await(2)[0].Header.Get("Subject"), "a test notice")
}

func TestPeopleAreToldOfADeafSourceAndAStaleFeed(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	mail, chat := rig.StartMailServer(n, "25"), newChatServer(n, "slack")
	unasked, asked := newChatServer(n, "json"), newChatServer(n, "json")
	listener := n.Listen("tcp", "127.0.0.1:0")
	p := rig.ServePBX(n, listener)
	list := n.WriteFile("list.txt", "203.0.113.77\n")
	n.Configure(p.Section(), "[mail]\nserver = 127.0.0.1\ndigest = 50ms\n[feed.own]\nfile = list.txt",
		mailing, "alert_after = 1s\nwebhook_digest = 50ms", chat.keys(),
		"[policy.unasked]", unasked.keys(), "[policy.asked]\nalerts = yes", asked.keys())
	daemon := n.Daemon()
	daemon.AwaitLog("listening to Asterisk")
	daemon.AwaitLog("loaded a feed")

	rig.Check(t, os.Remove(list))
	rig.Equal(t, n.Try("feed", "update").Code, 1)
	rig.Contains(t, chat.await(n, "feed.own has been failing since").text, "it is stale")
	n.WriteFile("list.txt", "203.0.113.78\n")
	n.Autoban("feed", "update")
	chat.await(n, "feed.own no longer fails")

	rig.Check(t, listener.Close())
	p.With(func() { _ = p.Conn.Close() })
	chat.await(n, "ami has been failing since")
	type post struct{ Event, Part string }
	rig.Equal(t, rig.Decode[post](t, asked.await(n, "ami has been").text), post{"down", "ami"})
	mailed := func(text string) {
		rig.Eventually(t, "a mail says "+text, func() bool { return strings.Contains(fmt.Sprint(mail.Letters()), text) })
	}
	mailed("it is stale")
	mailed("ami has been failing")
	rig.Equal(t, daemon.Stop(), 0)

	rig.ServePBX(n, n.Listen("tcp", listener.Addr().(*net.TCPAddr).String()))
	daemon = n.Daemon()
	chat.await(n, "ami no longer fails")
	asked.await(n, "ami no longer fails")
	mailed("ami no longer fails")
	rig.Equal(t, daemon.Stop(), 0)
	rig.Equal(t, len(unasked.messages()), 0)

	events := map[string]string{}
	for _, m := range asked.messages() {
		alert := rig.Decode[post](t, m.text)
		events[alert.Part] += alert.Event
	}
	rig.Equal(t, events["feed.own"], "downup")
	// On a busy machine, a login or the stop may take longer than alert_after. Even so, no alert comes twice in a row.
	rig.Lacks(t, events["ami"], "downdown", "upup")
}

func TestAFailingAccountIsToldOnceEvenOverARestart(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	s := newChatServer(n, "json")
	p, daemon := n.Guarded("[autoban]\ntrusttime = 1d\nalerts = yes", s.keys())
	failOften := func(account string, times int) {
		for range times {
			p.Send(rig.Failure(rig.Other4, account))
			p.Settle()
		}
	}
	p.Send(rig.Success(rig.Other4, "100"))
	failOften("typo", 3)
	failOften("101", 7)
	type post struct{ Event, Addr, Account string }
	rig.Equal(t, rig.Decode[post](t, s.await(n, "keeps failing").text), post{"failing", rig.Other4, "101"})
	rig.Equal(t, daemon.Stop(), 0)

	daemon = n.Daemon()
	daemon.AwaitLog("listening to Asterisk")
	failOften("101", 6)
	failOften("102", 6)
	s.await(n, `"102"`)
	rig.Equal(t, len(s.messages()), 2)
}

func TestEachRecipientIsAcceptedOrRefusedAlone(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	server := rig.StartMailServer(n, "25")
	p, daemon := n.Guarded(mailing, "mailto = grey@example.org nobody@example.org\n[mail]\nserver = 127.0.0.1\ndigest = 100ms")
	p.Fail(rig.Villain4, 1)
	letters := server.Await(2)
	rig.Equal(t, fmt.Sprint(letters[0].To, letters[1].To), "[root@example.org] [grey@example.org]")
	rig.Contains(t, letters[1].Body, rig.Villain4+" jailed")
	rig.Equal(t, daemon.Stop(), 0)
	rig.Contains(t, daemon.Stderr.String(), "grey@example.org is refused: 450", "nobody@example.org is refused: 550")
	rig.Equal(t, len(server.Letters()), 2)
}

func TestMailComesFromTheFullHostName(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	server := rig.StartMailServer(n, "25")
	n.Configure("[asmanager]\nenabled = no", mailing, "[mail]\nserver = 127.0.0.1")
	for i, c := range []struct{ hosts, want string }{
		{"127.0.1.1 pbx1.example.org pbx1\n", "pbx1.example.org autoban@pbx1.example.org"},
		{"127.0.1.1 pbx1\n", "[127.0.0.1] autoban@pbx1"},
	} {
		cmd := exec.Command("unshare", "-mu", "sh", "-c", `hostname pbx1 && mount --bind "$1" /etc/hosts && exec "$0" check --notify`,
			n.Binary, n.WriteFile("hosts", c.hosts))
		cmd.Env = n.Command().Env
		rig.Contains(t, n.Run(cmd).Stdout, "ok   notify")
		l := server.Await(i + 1)[i]
		rig.Equal(t, l.Hello+" "+l.From, c.want)
	}
}

func TestAlertsCostNoWakeUps(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.Binary = rig.PlainBinary(t)
	n.WriteFile("auth.log", "")
	n.Configure(rig.AuthLogSection, mailing, "alert_after = 100ms", newChatServer(n, "slack").keys(), "[mail]\nserver = 127.0.0.1")
	threads := fmt.Sprintf("/proc/%d/task/*/status", n.Daemon().PID())
	rig.Eventually(t, "no thread wakes for two seconds", func() bool {
		before := rig.StatusFigure(t, threads, "voluntary_ctxt_switches")
		time.Sleep(2 * time.Second)
		return rig.StatusFigure(t, threads, "voluntary_ctxt_switches") == before
	})
}
