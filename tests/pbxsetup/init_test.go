package pbxsetup_test

import (
	"context"
	"io"
	"strings"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

func TestFreePBXIsGuardedAfterOneCommand(t *testing.T) {
	t.Parallel()
	s := newSite(t, freePBX)
	clients := s.callers()
	s.Sh("cd /etc/asterisk; mkdir www; mv manager.conf manager_custom.conf www; ln -s www/manager.conf www/manager_custom.conf .;" +
		"chown 123:456 www/*; chmod 664 www/*")
	session, err := s.DialContext(context.Background(), "tcp", "127.0.0.1:5038")
	rig.Check(t, err)
	defer session.Close()
	var heard rig.Output
	go func() { _, _ = io.Copy(&heard, session) }()
	ask := func(action, answer string) {
		_, err := io.WriteString(session, "Action: "+action+"\r\n\r\n")
		rig.Check(t, err)
		rig.Eventually(t, "FreePBX's own session hears "+answer, func() bool { return strings.Contains(heard.String(), answer) })
	}
	ask("Login\r\nUsername: admin\r\nSecret: 4dmin", "accepted")

	said := s.Sh("autoban init --asterisk 2>&1")
	rig.Contains(t, said, "Guarding Asterisk", "as user autoban", "events arrive", "manager_custom.conf.before-autoban")
	ask("Ping", "Pong")
	rig.Equal(t, len(s.secret()), 26)
	rig.Lacks(t, said+s.Sh("autoban check || true"), s.secret())
	rig.Equal(t, s.publicWith(s.secret()), "")
	rig.Equal(t, s.Sh("cd /etc/asterisk; readlink manager_custom.conf; ls www; stat -Lc '%u:%g %a' manager_custom.conf manager_autoban.conf"),
		"www/manager_custom.conf\nmanager.conf\nmanager_custom.conf\n123:456 664\n123:456 660\n")
	rig.Equal(t, s.Sh("cat /etc/asterisk/manager.conf"), freePBX["manager.conf"])
	rig.Equal(t, s.Sh("cat /etc/asterisk/manager_custom.conf.before-autoban"), freePBX["manager_custom.conf"])
	rig.Contains(t, s.CLI("manager show user autoban"), "read perm: security\n", "write perm: <none>")

	// Asterisk listens on every address, and the right secret is of no use from another host.
	outside, err := clients.DialContext(context.Background(), "tcp", rig.Server4+":5038")
	rig.Check(t, err)
	defer outside.Close()
	_, err = io.WriteString(outside, "Action: Login\r\nUsername: autoban\r\nSecret: "+s.secret()+"\r\n\r\nAction: Logoff\r\n\r\n")
	rig.Check(t, err)
	answer, _ := io.ReadAll(outside)
	rig.Contains(t, string(answer), "Authentication failed")

	s.Start(s.Shell("exec autoban run")).AwaitLog("listening to Asterisk")
	guesser := asterisk.Dial(t, clients, rig.Attacker, rig.Server4)
	guesser.Dropped = func() bool { return len(s.Members("jail")) > 0 }
	for i := range 10 {
		guesser.Register("100", asterisk.Guess(i))
	}
	s.Await("jail", rig.Attacker)
}

func TestTheUserGoesWhereTheDistributionKeepsThem(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		layout             asterisk.Files
		prepare            string
		file, access, user string
	}{
		"Debian":          {debian, "chown 123:456 manager.conf; chmod 640 manager.conf", "manager.d/autoban.conf", "123:456 640", "autoban"},
		"private FreePBX": {freePBX, "chown 7:8 manager_custom.conf; chmod 660 manager_custom.conf", "manager_custom.conf", "7:8 660", "autoban"},
		"plain":           {plain, "chown 123:456 manager.conf; chmod 600 manager.conf", "manager.conf", "123:456 600", "autoban"},
		"plain and public": {
			plain, "groupadd -g 4567 asterisk; useradd -l -g asterisk asterisk", "manager_autoban.conf", "0:4567 640", "autoban",
		},
		"the sample, switched off": {asterisk.Files{"manager.conf": sample}, "chmod 640 manager.conf", "manager.conf", "0:0 640", "autoban"},
		"the sample, public":       {asterisk.Files{"manager.conf": sample}, "chmod 644 manager.conf", "manager_autoban.conf", "0:0 640", "autoban"},
		"no manager.conf":          {asterisk.Files{"manager.conf": ""}, "rm manager.conf", "manager.conf", "0:0 640", "autoban"},
		"IPv6 and another port": {
			asterisk.Files{"manager.conf": "[general]\nenabled = yes\nbindaddr = ::1\nport = 5100\n"}, "chmod 640 manager.conf", "manager.conf", "0:0 640", "autoban",
		},
		"the name is taken": {
			asterisk.Files{"manager.conf": general + "[AutoBan]\nsecret = x\nread = call\n"}, "chmod 640 manager.conf", "manager.conf", "0:0 640", "autoban2",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, c.layout)
			s.Sh("cd /etc/asterisk; " + c.prepare)
			rig.Contains(t, s.Sh("autoban init --asterisk"), "as user "+c.user+",")
			rig.Equal(t, s.Sh("grep -rl "+s.secret()+" /etc/asterisk | xargs stat -c '%n %u:%g %a'"), "/etc/asterisk/"+c.file+" "+c.access+"\n")
			s.assertHeard()
			if c.layout["manager.conf"] != freePBX["manager.conf"] {
				rig.Lacks(t, s.CLI("manager show settings"), "0.0.0.0:5038")
			}

			before := s.allFiles()
			rig.Contains(t, s.Sh("autoban init --asterisk"), "Nothing is missing", "events arrive")
			rig.Equal(t, s.allFiles(), before)
		})
	}
}

func TestAFailureLeavesAllAsItWas(t *testing.T) {
	t.Parallel()
	deaf := "sed -i 's/^read = security/read = call/' /etc/asterisk/manager.d/*.conf"
	for name, c := range map[string]struct {
		layout        asterisk.Files
		prepare       func(site)
		command, says string
	}{
		"Asterisk is down":     {plain, func(s site) { s.Kill() }, "", "start Asterisk"},
		"the reload fails":     {freePBX, func(s site) { s.intercept("echo refused; exit 1") }, "", "reload the manager"},
		"the reload is missed": {plain, func(s site) { s.intercept("exit 0") }, "", "login refused"},
		"no events come":       {debian, func(s site) { s.intercept(deaf) }, "", "no events arrive"},
		"an include is missing": {
			freePBX, func(s site) { s.Sh("rm /etc/asterisk/manager_additional.conf") }, "", "manager_additional.conf: no such file",
		},
		"a file is read-only": {
			freePBX, func(s site) { s.Sh("cd /etc/asterisk; mount --bind -o ro manager_custom.conf manager_custom.conf") }, "", "read-only",
		},
		"a link leads nowhere": {
			freePBX, func(s site) { s.Sh("ln -sf nowhere /etc/asterisk/manager_custom.conf") }, "", "manager_custom.conf",
		},
		"the configuration cannot be written": {debian, func(site) {}, "autoban init --asterisk /proc/autoban.conf", "back as it was"},
		"the same, with the manager off": {
			asterisk.Files{"manager.conf": sample}, func(site) {}, "autoban init --asterisk /proc/autoban.conf", "back as it was",
		},
		"switched off, with users": {asterisk.Files{"manager.conf": sample + admin}, func(site) {}, "", "would let its users in"},
		"not root":                 {plain, func(site) {}, "setpriv --reuid 65534 autoban init --asterisk", "run this as root"},
		"no country":               {plain, func(site) {}, "autoban init --asterisk --calls XX", "not a country"},
		"calls alone":              {plain, func(site) {}, "autoban init --calls DE", "needs --asterisk"},
		"only printing":            {plain, func(site) {}, "autoban init --asterisk -", "changing none"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, c.layout)
			c.prepare(s)
			before := s.allFiles()
			if c.command == "" {
				c.command = "autoban init --asterisk"
			}
			s.Fails(c.command, c.says)
			rig.Equal(t, s.allFiles(), before)
			if s.Running() {
				rig.Lacks(t, s.CLI("manager show users"), "autoban")
			}
			if strings.HasPrefix(c.layout["manager.conf"], sample) {
				rig.Lacks(t, s.Must("ss", "-ltn"), ":5038")
			}
		})
	}
}

func TestAnInterruptPutsTheFilesBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, plain)
	before := s.allFiles()
	s.intercept("if mkdir /run/once; then kill -INT $PPID; exec sleep 4; fi")
	s.Fails("autoban init --asterisk", "interrupt", "back as it was")
	rig.Equal(t, s.allFiles(), before)
}

func TestASecondRunAddsWhatIsMissing(t *testing.T) {
	t.Parallel()
	s := newSite(t, freePBX)
	before := s.files("/etc/asterisk")
	rig.Contains(t, s.Sh("autoban init"), "autoban init --asterisk")
	s.Fails("autoban init", "exists")
	rig.Equal(t, s.files("/etc/asterisk"), before)
	s.Fails("autoban check", "FAIL asterisk", "nothing at all is guarded")

	s.Sh("sed -i 's/^maxcount = 10/maxcount = 4 ; mine/' " + config)
	mine, _, _ := strings.Cut(s.Sh("cat "+config), "; To use Asterisk")
	rig.Contains(t, s.Sh("autoban init --asterisk"), "Added what was missing")
	rig.Contains(t, s.Sh("cat "+config), mine, "[asmanager]\nserver")
	rig.Lacks(t, s.Sh("cat "+config), "[asmanager]\nenabled = no")
	s.assertHeard()

	secret := s.secret()
	s.Sh("autoban init --asterisk --calls de")
	rig.Contains(t, s.CLI("manager show user autoban"), "read perm: call,security\n", "write perm: <none>")
	s.assertHeard("can only alert")
	s.Sh("autoban init --asterisk --calls FR")
	rig.Equal(t, s.Sh("grep ^country "+config), "country = DE\n")

	// An upgrade of the PBX has lost the user.
	s.Write("manager_custom.conf", "")
	s.CLI("manager reload")
	s.Sh("autoban init --asterisk")
	s.assertHeard("can only alert")
	rig.Equal(t, s.secret(), secret)
	rig.Equal(t, s.publicWith(secret), "")
}

func TestKeysOfTheUsersOwnStay(t *testing.T) {
	t.Parallel()
	s := newSite(t, asterisk.Files{"manager.conf": general + "[ears]\nsecret = 3ars\nread = security\n"})
	for mine, says := range map[string]string{
		"[asmanager]\nusername = ears\nsecret = other\n":     "another secret",
		"[asmanager]\nusername = ears\nsecret = 3ars\n":      "lacks read = call",
		"[asmanager]\nusername = new\nsecret = choose-one\n": "anybody can guess",
		"[autoban]\nmaxcount = many\n":                       "maxcount",
	} {
		s.Put(config, mine)
		before := s.allFiles()
		s.Fails("autoban init --asterisk --calls DE", says)
		rig.Equal(t, s.allFiles(), before)
	}

	const mine = "[asmanager]\nenabled = no\nusername = old"
	s.Put(config, mine)
	s.Sh("autoban init --asterisk --calls DE")
	rig.Contains(t, s.Sh("cat "+config), mine+"\n", "[asmanager.local]", "secret_file", "asmanager = local")
	rig.Equal(t, s.Sh("stat -c %a "+config), "644\n")
	rig.Equal(t, s.publicWith(strings.TrimSpace(s.Sh("cat /etc/autoban/asmanager.secret"))), "")
	s.assertHeard("can only alert")
}

func TestATerminalIsAsked(t *testing.T) {
	t.Parallel()
	s := newSite(t, debian)
	before := s.files("/etc/asterisk")
	for _, c := range [][2]string{{"n\n", ""}, {"", ""}, {"y\n", "--asterisk=false"}} {
		r := s.typed(c[0], c[1])
		rig.Contains(t, r.Stdout, "Wrote", "autoban init --asterisk")
		rig.Equal(t, strings.Contains(r.Stdout, "Go ahead?"), c[1] == "")
		rig.Equal(t, s.files("/etc/asterisk"), before)
		s.Sh("rm " + config)
	}

	rig.Contains(t, s.typed("\nno\n", "").Stdout, "add the user autoban to /etc/asterisk/manager.d/autoban.conf", "country", "events arrive")
	rig.Lacks(t, s.Sh("cat "+config), "[calls]")
	s.assertHeard()

	said := s.typed("Germany\nde\n", "").Stdout
	rig.Contains(t, said, "not a country", "only alerts")
	rig.Lacks(t, said, "Go ahead?", s.secret())
	s.assertHeard("can only alert")
}

// Asterisk is the witness that those who are passed over would not have done.
func TestOnlyAUserThatHearsFailuresIsBorrowed(t *testing.T) {
	t.Parallel()
	s := newSite(t, asterisk.Files{"acl.conf": "[lan]\ndeny = 0.0.0.0/0\npermit = 10.0.0.0/8\n[here]\ndeny = 0.0.0.0/0\npermit = 127.0.0.0/8\n"})
	clients := s.callers()
	guesser := asterisk.Dial(t, clients, rig.Attacker, rig.Server4)
	for keys, hears := range map[string]bool{
		"deny = 0.0.0.0/0.0.0.0\npermit = 10.0.0.0/255.0.0.0":      false,
		"permit = 127.0.0.1\ndeny = 0.0.0.0/0":                     false,
		"permit = 0.0.0.0/0,!127.0.0.1":                            false,
		"acl = lan":                                                false,
		"acl = unknown":                                            false,
		"eventfilter = Event: Successful":                          false,
		"eventfilter = !Severity: Error":                           false,
		"permit = 10.0.0.0/8":                                      true,
		"deny = 0.0.0.0/0.0.0.0\npermit = 127.0.0.1/255.255.255.0": true,
		"acl = here":                                               true,
		"eventfilter = !Event: RTCP":                               true,
		"eventfilter = Privilege: security":                        true,
	} {
		s.Write("manager.conf", general+"[crm]\nsecret = crm\nread = security\n"+keys+"\n")
		s.CLI("manager reload")
		if borrowed := strings.Contains(s.Sh("autoban init -"), `username = "crm"`); borrowed != hears {
			t.Errorf("borrowed is %v for a user with:\n%s", borrowed, keys)
		}
		session, err := s.DialContext(context.Background(), "tcp", "127.0.0.1:5038")
		rig.Check(t, err)
		var heard rig.Output
		go func() { _, _ = io.Copy(&heard, session) }()
		_, err = io.WriteString(session, "Action: Login\r\nUsername: crm\r\nSecret: crm\r\n\r\n")
		rig.Check(t, err)
		rig.Eventually(t, "the login is answered", func() bool { return strings.Contains(heard.String(), "Message: Authentication") })
		if strings.Contains(heard.String(), "accepted") {
			guesser.Register("100", "wrong")
			guesser.Register("101", asterisk.RightPassword)
			rig.Eventually(t, "the later login is heard", func() bool { return hasLoginOf(heard.String(), "101") })
		}
		if strings.Contains(heard.String(), "ChallengeResponseFailed") != hears {
			t.Errorf("with %q Asterisk sent:\n%s", keys, heard.String())
		}
		rig.Check(t, session.Close())
	}
}

func hasLoginOf(events, account string) bool {
	for event := range strings.SplitSeq(events, "\r\n\r\n") {
		if strings.HasPrefix(event, "Event: SuccessfulAuth") && strings.Contains(event, "AccountID: "+account) {
			return true
		}
	}
	return false
}
