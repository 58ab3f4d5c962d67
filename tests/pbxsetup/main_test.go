// Package pbxsetup_test tests init and check beside a live Asterisk. FreePBX is its layout of files, rebuilt.
package pbxsetup_test

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const (
	config  = "/etc/autoban/autoban.conf"
	general = "[general]\nenabled = yes\nbindaddr = 127.0.0.1\n"
	admin   = "[admin]\nsecret = 4dmin\ndeny=0.0.0.0/0.0.0.0\npermit=127.0.0.1/255.255.255.0\nread = system,call\nwrite = system,call\n"
	sample  = "[general]\nenabled = no\nport = 5038\nbindaddr = 0.0.0.0\n"
)

var (
	plain   = asterisk.Files{"manager.conf": general + strings.TrimSpace(admin)}
	debian  = asterisk.Files{"manager.conf": general + "#include \"manager.d/*.conf\" \n", "manager.d/README.conf": "; Users go here.\n"}
	freePBX = asterisk.Files{
		"manager.conf":            "[general]\nenabled = yes\nbindaddr = 0.0.0.0\n" + admin + "#include manager_additional.conf\n#include manager_custom.conf\n",
		"manager_additional.conf": "",
		"manager_custom.conf":     "[crm]\nsecret = crm\nread = call\n",
	}
)

// A site is a machine with a live Asterisk, where autoban is installed and not yet set up.
type site struct {
	*rig.Machine
	*asterisk.PBX
}

func newSite(t *testing.T, layout asterisk.Files) site {
	files := asterisk.Files{"pjsip.conf": asterisk.Accounts(asterisk.PJSIP)}
	maps.Copy(files, layout)
	s := site{Machine: rig.NewInitMachine(t)}
	s.PBX = asterisk.Start(t, s.Host, asterisk.PJSIP, files)
	s.Sh(fmt.Sprintf("mkdir /etc/asterisk; mount --bind '%s' /etc/asterisk; ln -sf '%s' /usr/local/bin/asterisk", s.Etc, s.Program))
	return s
}

// callers returns another host, with a cable to this one.
func (s site) callers() *rig.Host {
	callers := rig.NewHost(s.T)
	rig.Connect(s.Host, []string{rig.Server4}, callers, []string{rig.Attacker})
	return callers
}

// files describes all in some directories: names, owners, modes, links and contents.
func (s site) files(dirs string) string {
	return s.Sh("find " + dirs + " -printf '%p %U:%G %m %l\\n' -type f -exec sha256sum {} \\; 2>/dev/null | sort")
}

func (s site) allFiles() string { return s.files("/etc/asterisk /etc/autoban") }

func (s site) secret() string {
	return strings.TrimSpace(s.Sh(`sed -n 's/^secret = "\(.*\)"/\1/p' ` + config))
}

// publicWith lists the files that hold a text and that everybody can read.
func (s site) publicWith(text string) string {
	return s.Sh("find -L /etc/asterisk /etc/autoban -type f -perm -o=r -exec grep -l " + text + " {} + || true")
}

// typed runs init at a terminal.
func (s site) typed(input, flags string) rig.Result {
	cmd := s.Shell("exec script --quiet --return --command 'autoban init " + flags + "' /dev/null")
	cmd.Stdin = strings.NewReader(input)
	return s.Run(cmd)
}

// intercept runs a script before each asterisk -rx 'manager reload'.
func (s site) intercept(script string) {
	s.Sh("rm /usr/local/bin/asterisk")
	install := s.Shell("install /dev/stdin /usr/local/bin/asterisk")
	install.Stdin = strings.NewReader("#!/bin/sh\nif [ \"$2\" = 'manager reload' ]; then " + script + "; fi\nexec " + s.Program + " \"$@\"\n")
	rig.Equal(s.T, s.Run(install).Code, 0)
}

func (s site) assertHeard(more ...string) {
	s.T.Helper()
	s.Until("autoban check", "ok   ami") // It gives Asterisk only two seconds.
	for _, text := range more {
		s.Until("autoban check", text)
	}
}
