package pbxsetup_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestCheckNotesWhatIsOpenAndStillPasses(t *testing.T) {
	t.Parallel()
	s := newSite(t, freePBX)
	s.Sh("autoban init --asterisk; printf '[anonymous]\\ntype = endpoint\\n' >> /etc/asterisk/pjsip.conf")
	s.assertHeard("note asterisk manager: It is open to the network", "note asterisk anonymous endpoint", "note asterisk rtp_timeout")
	s.Until("autoban check --json", `"detail": "note: It is open`)
}

func TestCheckTellsOfAnAsteriskThatNobodyHears(t *testing.T) {
	t.Parallel()
	m := rig.NewInitMachine(t)
	const off = "[asmanager]\nenabled = no\n"
	m.Put("/var/log/some.log", "")
	m.Put(config, off)
	rig.Lacks(t, m.Sh("autoban check"), "no source hears it")

	m.Put("/etc/asterisk/manager.conf", general)
	m.Fails("autoban check", "FAIL asterisk", "nothing at all is guarded", "autoban init --asterisk")
	m.Put(config, off+"[log.ssh]\nfile = /var/log/some.log\nfilter = sshd\n")
	rig.Contains(t, m.Sh("autoban check"), "warn asterisk: warning: this host has an Asterisk, and no source hears it")
	m.Put("/var/log/list", rig.Attacker+"\n")
	m.Put(config, off+"[feed.bad]\nfile = /var/log/list\n")
	rig.Contains(t, m.Sh("autoban check"), "warn asterisk")
	m.Put(config, "[asmanager]\nserver = 192.0.2.9\n")
	m.Fails("autoban check", "warn asterisk") // That is another PBX, and there is no way to it.
	m.Put(config, off+"[log.pbx]\nfile = /var/log/some.log\nfilter = asterisk\n")
	rig.Lacks(t, m.Sh("autoban check"), "no source hears it")

	m.Put("/etc/asterisk/manager.conf", general+"[crm]\nsecret = crm\nread = security\neventfilter = !Event: Invalid\n")
	m.Put(config, "[asmanager]\nusername = crm\nsecret = crm\n")
	m.Fails("autoban check", "warning: the eventfilter of [crm]")
}
