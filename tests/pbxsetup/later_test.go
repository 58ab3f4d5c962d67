package pbxsetup_test

import (
	"strings"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

func TestALaterRunTrustsTheRegisteredPhones(t *testing.T) {
	t.Parallel()
	s := newSite(t, debian)
	office := asterisk.Dial(t, s.callers(), rig.Attacker, rig.Server4)
	office.Register("101", asterisk.RightPassword)

	s.Put(config, "[autoban]\nmaxcount = 5\n")
	rig.Lacks(t, s.Sh("autoban init --asterisk 2>&1"), "Trusted", "warning")

	s.Put(config, "[autoban]\ntrusttime = 2h\nstrangers = strict\n[asmanager]\nenabled = no\n")
	rig.Contains(t, s.Sh("autoban init --asterisk"), "Trusted", "Remembered 1 login")
	s.Await("trust", rig.Attacker)
	rig.Contains(t, s.Sh("autoban why "+rig.Attacker+" || true"), "of 2h")
}

func TestInitLeavesTheRightToEndCallsToTheAdmin(t *testing.T) {
	t.Parallel()
	s := newSite(t, debian)
	s.Put(config, "[asmanager]\nusername = autoban\nsecret = m1ne\n[calls]\ncountry = DE\naction = stop\n")
	rig.Contains(t, s.Sh("autoban init --asterisk"), "Added what was missing", "takes write = call")
	rig.Contains(t, s.CLI("manager show user autoban"), "write perm: <none>")
	rig.Contains(t, s.Sh("autoban init --asterisk"), "Nothing was added", "takes write = call")

	s.Sh("sed -i 's/^write =/write = call/' /etc/asterisk/manager.d/autoban.conf")
	rig.Lacks(t, s.Sh("autoban init --asterisk"), "write = call")
}

func TestTheLogCountsNothingTwiceBesideAManagerOnTheLAN(t *testing.T) {
	t.Parallel()
	s := newSite(t, debian)
	clients := s.callers()
	s.Write("manager.conf", strings.Replace(debian["manager.conf"], "127.0.0.1", rig.Server4, 1))
	s.Put(config, "[log.asterisk]\nfile = "+s.LogFile("messages")+"\nfilter = asterisk\n")
	rig.Contains(t, s.Sh("autoban init --asterisk; cat "+config), "server = "+rig.Server4)
	s.Start(s.Shell("exec autoban run")).AwaitLog("listening to Asterisk")

	guesser := asterisk.Dial(t, clients, rig.Attacker, rig.Server4)
	for i := range 4 {
		guesser.Register("100", asterisk.Guess(i))
	}
	// Only the log tells of this one, so the guesses have been read once it is watched.
	s.Sh(`echo "[$(date '+%b %e %T')] NOTICE[1] chan_iax2.c: Host 203.0.113.9 failed to authenticate as admin" >> ` + s.LogFile("messages"))
	s.Await("watch", "203.0.113.9")
	s.Until("autoban why "+rig.Attacker+" || true", "after 4 failures")
}
