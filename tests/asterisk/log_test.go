package asterisk_test

import (
	"encoding/binary"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
	"autoban/watchers/filter"
)

// withLog takes the manual's recipes for IAX2 and guests.
func withLog(t *testing.T, driver asterisk.Driver, keys string) *livePBX {
	t.Parallel()
	files := asterisk.Files{
		"logger.conf": "[logfiles]\nmessages = notice,warning,error,security\nsecurity = security\n",
		"iax.conf":    "[general]\nauthdebug = yes\ncalltokenoptional = 0.0.0.0/0.0.0.0\n",
	}
	l := newLivePBXWith(t, driver, files)
	l.protect(notStrict, `$a [log.asterisk]\nfile = `+l.LogFile("messages")+`\nfilter = asterisk:aggressive\n`+keys)
	return l
}

// guessIAX2 asks to register as a peer that does not exist (RFC 5456).
func (c *caller) guessIAX2(call uint16) {
	conn, err := c.pbx.callers.DialFrom("udp", c.addr, rig.Server4, 4569, rig.Patience)
	rig.Check(c.pbx.T, err)
	defer conn.Close()
	frame := binary.BigEndian.AppendUint16(nil, 0x8000|call)
	frame = append(frame, 0, 0, 0, 0, 0, 1, 0, 0, 6, 13, 6, 5)
	_, err = conn.Write(append(frame, "admin"...))
	rig.Check(c.pbx.T, err)
}

// settleLog returns once the log has been read, since a later guesser whom only it shows has been jailed.
func (l *livePBX) settleLog() {
	l.T.Helper()
	last := l.caller("the guesser over IAX2")
	for call := range uint16(20) { // Each guess is two requests.
		last.guessIAX2(call + 1)
	}
	last.awaitDropped()
}

func (c *caller) guesses(times int) {
	for i := range times {
		c.refused(c.Register("100", asterisk.Guess(i)))
	}
}

func TestAsteriskTheLogBesideTheAMICountsOnce(t *testing.T) {
	t.Parallel()
	for _, driver := range []asterisk.Driver{asterisk.PJSIP, asterisk.ChanSIP} {
		t.Run(string(driver), func(t *testing.T) {
			l := withLog(t, driver, "")
			c := l.caller("the guesser")
			c.guesses(9)
			l.settle()
			l.settleLog()
			c.assertAnswered()
			c.Register("100", "the tenth")
			c.awaitDropped()
		})
	}
}

func TestAsteriskTheLogCountsWhileTheAMIIsDeaf(t *testing.T) {
	t.Parallel()
	for name, lines := range map[string]string{"no right": "read = call", "a filter": "read = security\neventfilter = !Failed"} {
		t.Run(name, func(t *testing.T) {
			l := withLog(t, asterisk.PJSIP, "")
			l.Write("manager.conf", strings.Replace(asterisk.Manager, "read = security", lines, 1))
			l.CLI("manager reload")
			l.Sh(`sed -i '/^\[asmanager\]/a keepalive = 19s' /etc/autoban/autoban.conf; autoban reload`) // It logs in anew.
			l.settle()
		})
	}
}

func TestAsteriskTheLogOfAnotherPBXCountsInFull(t *testing.T) {
	l := withLog(t, asterisk.PJSIP, "asmanager = no")
	c := l.caller("the guesser, whom both sources count")
	for range 5 {
		c.Register("100", "wrong")
	}
	c.awaitDropped()
}

func TestAsteriskGuestsAreJailedByTheLog(t *testing.T) {
	l := withLog(t, asterisk.PJSIP, "")
	l.Write("pjsip.conf", asterisk.Accounts(asterisk.PJSIP)+"[anonymous]\ntype = endpoint\nallow = ulaw\n")
	l.CLI("module reload res_pjsip.so")
	l.Until("asterisk -rx 'pjsip show endpoints'", "anonymous")
	guest, phone := l.caller("the guest"), l.caller("the phone that misdials")
	for i := range 9 {
		guest.gets(guest.Call("nobody", "", asterisk.Number(i)), 404)
	}
	for i := range thrice {
		phone.gets(phone.Call("101", asterisk.RightPassword, asterisk.Number(i)), 404)
	}
	l.settleLog()
	guest.assertAnswered()
	phone.assertAnswered()
	guest.Call("nobody", "", "the-tenth")
	guest.awaitDropped()
}

const relayThatLogs = `#!KAMAILIO
debug = 2
children = 1
disable_tcp = yes
auto_aliases = no
listen = udp:%s:5060
loadmodule "tm"
loadmodule "tmx"
loadmodule "pv"
loadmodule "textops"
loadmodule "xlog"
request_route {
	$du = "sip:%s";
	if (is_present_hf("Authorization")) t_on_reply("LOGIN");
	t_relay();
}
%s`

func TestAsteriskBehindKamailioAsTheManualSays(t *testing.T) {
	t.Parallel()
	l := newLivePBX(t, asterisk.PJSIP)
	route := regexp.MustCompile(`(?s)onreply_route\[LOGIN\].*?\n}\n`).FindString(rig.FileText(t, "docs/recipes.md"))
	proxy, phone, guesser := l.caller("Kamailio"), l.caller("the phone"), l.caller("the guesser")
	kamailio := asterisk.KamailioWith(t, l.callers, proxy.addr, fmt.Sprintf(relayThatLogs, proxy.addr, rig.Server4, route))
	for _, c := range []*caller{phone, guesser} {
		c.Client = asterisk.Dial(t, l.callers, c.addr, proxy.addr)
	}
	guesser.guesses(10)
	for range 12 {
		phone.gets(phone.Register("101", asterisk.RightPassword), 200)
	}
	rig.Eventually(t, "the logins are logged", func() bool { return strings.Count(kamailio.Stderr.String(), "auth succeeded") == 12 })

	reader, err := filter.New(filter.Spec{Name: "kamailio"})
	rig.Check(t, err)
	counts := map[string]int{}
	for line := range strings.SplitSeq(kamailio.Stderr.String(), "\n") {
		if event, ok := reader.Line([]byte(line)); ok {
			counts[fmt.Sprint(event.Addr, " ", event.Account, " ", event.Reason)] += event.Count
		}
	}
	rig.Equal(t, fmt.Sprint(counts), fmt.Sprint(map[string]int{guesser.addr + " 100 password": 10, phone.addr + " 101 login": 12}))
}
