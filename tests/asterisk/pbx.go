package asterisk

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kballard/go-shellquote"

	"autoban/tests/rig"
)

// A Driver is one of Asterisk's two SIP stacks.
type Driver string

// The drivers, by the names that begin their commands and files.
const (
	PJSIP   Driver = "pjsip"
	ChanSIP Driver = "sip"
)

// Port is where a PBX listens for SIP over UDP.
const Port = 5060

// Secret is the password of the manager user autoban.
const Secret = "choose-one"

// Manager is a manager.conf with the user that the README asks for.
const Manager = "[general]\nenabled = yes\nbindaddr = 127.0.0.1\n\n[autoban]\nsecret = " + Secret + "\nread = security\nwrite =\n"

// Transport is the start of a pjsip.conf. By default Asterisk ignores requests while it lags, and a Client sends none again.
const Transport = "[global]\ntype = global\ntaskprocessor_overload_trigger = none\n[udp]\ntype = transport\nprotocol = udp\nbind = 0.0.0.0\n"

// Files holds the contents of files in /etc/asterisk, by name.
type Files map[string]string

var defaults = Files{
	"asterisk.conf": "[directories]\nastetcdir = /etc/asterisk\nastmoddir = /usr/lib/asterisk/modules\n" +
		"astdatadir = /usr/share/asterisk\nastvarlibdir = /tmp\nastdbdir = /tmp\nastkeydir = /tmp\n" +
		"astspooldir = /tmp\nastrundir = /tmp\nastlogdir = /tmp\n",
	"logger.conf":     "[logfiles]\nconsole = warning,error\nmessages = notice,warning,error\nsecurity = security\n",
	"manager.conf":    Manager,
	"extensions.conf": "[default]\nexten => 600,1,Busy(1)\n",
}

// OwnUser is an asterisk.conf by which Asterisk gives up root for the user 123 and the group 456, as FreePBX's does.
var OwnUser = defaults["asterisk.conf"] + "[options]\nrunuser = pbx\nrungroup = pbx\n"

const commonModules = "pbx_config res_security_log res_rtp_asterisk res_timing_timerfd codec_ulaw res_http_websocket "

var modules = map[Driver]string{
	ChanSIP: commonModules + "res_pjproject res_sorcery_config res_crypto chan_sip",
	PJSIP: commonModules + `res_pjproject res_sorcery_config res_sorcery_memory res_sorcery_astdb res_pjsip
		res_pjsip_authenticator_digest res_pjsip_outbound_authenticator_digest res_pjsip_endpoint_identifier_ip
		res_pjsip_endpoint_identifier_user res_pjsip_endpoint_identifier_anonymous res_pjsip_registrar res_pjsip_acl
		res_pjsip_outbound_registration res_pjsip_config_wizard res_pjsip_session res_pjsip_pubsub res_pjsip_sdp_rtp
		res_pjsip_nat res_pjsip_caller_id chan_pjsip`,
}

// optionalModules are loaded for a test that brings their file.
var optionalModules = map[string]string{
	"iax.conf":                "load = res_crypto.so\nload = chan_iax2.so\n",
	"res_config_sqlite3.conf": "preload = res_config_sqlite3.so\nload = res_sorcery_realtime.so\n",
}

// A PBX is a running Asterisk.
type PBX struct {
	*rig.Process
	// Etc is the directory that it sees as /etc/asterisk.
	Etc string
	// Program is a script that acts as the asterisk command does on its host, as in asterisk -rx.
	Program string

	t    testing.TB
	host *rig.Host
	dir  string
}

// Start boots an Asterisk with one driver, whose pjsip.conf or sip.conf must be among the files.
// Unless the files say otherwise it has the README's manager user, and one number, 600, which is busy.
func Start(t testing.TB, host *rig.Host, driver Driver, files Files) *PBX {
	t.Helper()
	if driver == ChanSIP && !hasChanSIP(t) {
		t.Skip("this Asterisk has no chan_sip, which version 21 removed")
	}
	dir := t.TempDir()
	p := &PBX{Etc: filepath.Join(dir, "etc"), Program: filepath.Join(dir, "asterisk"), t: t, host: host, dir: dir}
	all := maps.Clone(defaults)
	all["modules.conf"] = "[modules]\nautoload = no\n"
	for file, lines := range optionalModules {
		if files[file] != "" {
			all["modules.conf"] += lines
		}
	}
	for module := range strings.FieldsSeq(modules[driver]) {
		all["modules.conf"] += "load = " + module + ".so\n"
	}
	maps.Copy(all, files)
	for name, content := range all {
		p.Write(name, content)
	}
	if strings.Contains(all["asterisk.conf"], "runuser") {
		rig.Check(t, os.Chown(dir, 123, 456))
		write(t, filepath.Join(dir, "accounts/passwd"), "root:x:0:0::/:\npbx:x:123:456::/tmp:\n")
		write(t, filepath.Join(dir, "accounts/group"), "root:x:0:\npbx:x:456:\n")
	}
	script := "#!/bin/sh\nexec " + shellquote.Join(command(t, dir, "/usr/sbin/asterisk").Args...) + ` "$@"` + "\n"
	// Another process writes it, since a fork of this one could still have it open for writing when it is run.
	host.MustInput(script, "install", "/dev/stdin", p.Program)

	cmd := command(t, dir, "/usr/sbin/asterisk", "-f", "-n")
	var log rig.Output
	cmd.Stdout, cmd.Stderr = &log, &log
	p.Process = host.Start(cmd)
	rig.Eventually(t, "Asterisk has booted", func() bool {
		if !p.Running() {
			t.Fatalf("Asterisk ended:\n%s", log.String())
		}
		r := host.Run(command(t, dir, "/usr/sbin/asterisk", "-rx", "core waitfullybooted"))
		return strings.Contains(r.Stdout, "fully booted")
	})
	return p
}

// Write replaces a file in /etc/asterisk.
func (p *PBX) Write(name, content string) {
	p.t.Helper()
	write(p.t, filepath.Join(p.Etc, name), content)
}

// CLI runs a command as asterisk -rx does, and returns its output.
func (p *PBX) CLI(line string) string {
	p.t.Helper()
	return p.host.Must(p.Program, "-rx", line)
}

// LogFile returns the path of the log "security" or "messages".
func (p *PBX) LogFile(name string) string { return filepath.Join(p.dir, name) }

// Events returns the lines of the security log that are about an address.
func (p *PBX) Events(addr string) []string {
	p.t.Helper()
	log, err := os.ReadFile(p.LogFile("security"))
	rig.Check(p.t, err)
	var events []string
	for line := range strings.Lines(string(log)) {
		if strings.Contains(line, `RemoteAddress="IPV4/UDP/`+addr+"/") || strings.Contains(line, `RemoteAddress="IPV6/UDP/`+addr+"/") {
			events = append(events, line)
		}
	}
	return events
}
