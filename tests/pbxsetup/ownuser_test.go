package pbxsetup_test

import (
	"maps"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

func TestAnAsteriskThatIsNotRootCanReadItsNewUser(t *testing.T) {
	t.Parallel()
	const account = "groupadd -g 456 pbx; useradd -l -u 123 -g pbx pbx; "
	for name, c := range map[string]struct {
		layout        asterisk.Files
		prepare, file string
	}{
		"Debian":                 {debian, "chown -R 123:456 .; chmod 640 *.conf", "manager.d/autoban.conf 123:456 640"},
		"FreePBX":                {freePBX, account + "chown -R 123:456 .; chmod 664 *.conf", "manager_autoban.conf 123:456 660"},
		"root's files":           {plain, account + "chmod 664 manager.conf", "manager_autoban.conf 0:456 640"},
		"the web server's files": {freePBX, account + "chown 33:33 manager*", "manager_autoban.conf 33:456 640"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			files := maps.Clone(c.layout)
			files["asterisk.conf"] = asterisk.OwnUser
			s := newSite(t, files)
			s.Sh("cd /etc/asterisk; " + c.prepare)
			rig.Contains(t, s.Sh("autoban init --asterisk"), "events arrive")
			rig.Equal(t, s.Sh("cd /etc/asterisk; grep -rl "+s.secret()+" * | xargs stat -c '%n %u:%g %a'"), c.file+"\n")
		})
	}
}

func TestInitSaysWhoCouldReadTheNewUser(t *testing.T) {
	t.Parallel()
	files := maps.Clone(plain)
	files["asterisk.conf"] = asterisk.OwnUser
	s := newSite(t, files) // The machine does not know Asterisk's user.
	s.Fails("autoban init --asterisk", "only user 0 and group 0 could read the new /etc/asterisk/manager_autoban.conf", "back as it was")
}
