package asterisk_test

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

func TestAsteriskIsHeardOnceManagerConfIsMended(t *testing.T) {
	t.Parallel()
	l := newLivePBX(t, asterisk.PJSIP)
	l.Sh("autoban init")
	l.Write("manager.conf", strings.Replace(asterisk.Manager, "read = security", "read = call", 1))
	l.CLI("manager reload")
	l.Start(l.Shell("exec autoban run")).AwaitLog("read = security")

	l.Write("manager.conf", asterisk.Manager)
	l.CLI("manager reload")
	mended := time.Now()
	c := l.caller("the guesser")
	rig.Eventually(t, "a failure counts", func() bool {
		c.Register("100", "wrong")
		return len(l.Members("watch")) > 0 || c.jailed()
	})
	if deaf := time.Since(mended); deaf > 15*time.Second {
		t.Errorf("autoban stayed deaf for %v", deaf)
	}
	l.settle()
}

var managerAction = regexp.MustCompile(`Running action '(\w+)'`)

func TestAsteriskTakesMD5LoginsAndPings(t *testing.T) {
	t.Parallel()
	l := newLivePBX(t, asterisk.PJSIP)
	l.Write("logger.conf", "[logfiles]\nmessages = debug,verbose\nsecurity = security\n")
	l.CLI("logger reload")
	l.CLI("core set debug 3")
	l.protect(`/^\[asmanager\]/a auth = md5\nkeepalive = 1s`)
	// A second ping on one connection shows that the answer to the first was understood. A late answer ends a connection.
	rig.Eventually(t, "Asterisk has had a challenge, a login and two pings in a row", func() bool {
		var actions strings.Builder
		for _, m := range managerAction.FindAllStringSubmatch(rig.FileText(t, l.LogFile("messages")), -1) {
			actions.WriteString(m[1] + " ")
		}
		return strings.Contains(actions.String(), "Challenge Login Ping Ping ")
	})
	c := l.caller("the guesser")
	rig.Eventually(t, "the guesser is dropped", func() bool { return c.Register("100", "wrong").Status == 0 && c.jailed() })
}
