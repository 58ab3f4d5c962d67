package setup

import (
	"io/fs"
	"slices"
	"strings"
	"time"
)

// A service is a server that has a built-in filter.
type service struct {
	name, filter string
	programs     []string // any of which shows that it is installed
	logs         []string // best first
	journal      bool     // it logs there too
	on           bool     // others are written with enabled = no: a ban hits their users, or a proxy before them
}

var mailLogs = []string{"/var/log/mail.log", "/var/log/maillog"}

var services = []service{
	{
		name: "ssh", filter: "sshd", programs: []string{"sshd"}, journal: true, on: true,
		logs: []string{"/var/log/auth.log", "/var/log/secure"},
	},
	{name: "postfix", filter: "postfix", programs: []string{"postfix"}, logs: mailLogs, journal: true},
	{name: "dovecot", filter: "dovecot", programs: []string{"dovecot"}, logs: mailLogs, journal: true},
	{name: "exim", filter: "exim", programs: []string{"exim4", "exim"}, logs: []string{"/var/log/exim4/mainlog", "/var/log/exim/main.log"}},
	{name: "nginx", filter: "nginx", programs: []string{"nginx"}, logs: []string{"/var/log/nginx/error.log"}},
	{name: "apache", filter: "apache", programs: []string{"apache2", "httpd"}, logs: []string{"/var/log/apache2/error.log", "/var/log/httpd/error_log"}},
	{name: "vsftpd", filter: "vsftpd", programs: []string{"vsftpd"}, logs: []string{"/var/log/vsftpd.log"}},
	{name: "kamailio", filter: "kamailio", programs: []string{"kamailio"}, journal: true},
}

// asteriskLog is offered where the manager interface cannot be used. It is off, since a client can forge lines there.
var asteriskLog = service{name: "asterisk", filter: "asterisk", programs: []string{"asterisk"}, logs: []string{
	"/var/log/asterisk/security.log", "/var/log/asterisk/security",
	"/var/log/asterisk/messages.log", "/var/log/asterisk/messages", "/var/log/asterisk/full.log", "/var/log/asterisk/full",
}}

func (d *Draft) addService(h host, s service) {
	installed := slices.ContainsFunc(s.programs, h.hasProgram)
	if !installed && !s.on {
		return
	}
	var lines []string
	log, live := h.findLog(s.logs)
	switch {
	case !live && installed && s.journal && h.hasJournal():
		log, lines = "the journal", []string{"[journal." + s.name + "]"}
		d.Logs = append(d.Logs, Log{Filter: s.filter})
	case log != "":
		lines = []string{"[log." + s.name + "]", "file = " + log}
		d.Logs = append(d.Logs, Log{s.filter, log})
	default:
		if installed {
			d.tell("Found %s, but not its log: add a [log.%s] section.", s.filter, s.name)
		}
		return
	}
	d.hasSource = true
	lines = append(lines, "filter = "+s.filter)
	switch {
	case slices.Contains(d.jailed, s.filter):
		lines = append(lines, "; A jail in [fail2ban] guards it.", "enabled = no")
	case s.on:
		d.guards = true
		d.tell("Guarding %s, from %s.", s.filter, log)
	default:
		lines = append(lines, "enabled = no")
		d.tell("Found %s: to guard it, set enabled = yes in %s.", s.filter, lines[0])
	}
	d.section(lines...)
}

// A host is a root directory, asked about by absolute paths.
type host struct{ root fs.FS }

func (h host) stat(path string) (fs.FileInfo, bool) {
	info, err := fs.Stat(h.root, strings.TrimPrefix(path, "/"))
	return info, err == nil
}

func (h host) hasProgram(name string) bool {
	return slices.ContainsFunc([]string{"/usr/sbin", "/usr/bin", "/sbin", "/bin", "/usr/local/sbin", "/usr/local/bin"}, func(dir string) bool {
		_, ok := h.stat(dir + "/" + name)
		return ok
	})
}

func (h host) hasJournal() bool {
	_, running := h.stat("/run/systemd/journal/socket")
	return running && h.hasProgram("journalctl")
}

// findLog returns the first file that is being written, or else the first that exists. An upgrade that drops
// syslog leaves its last files behind.
func (h host) findLog(paths []string) (log string, live bool) {
	const quiet = 48 * time.Hour
	for _, path := range paths {
		info, ok := h.stat(path)
		if ok && time.Since(info.ModTime()) < quiet {
			return path, true
		} else if ok && log == "" {
			log = path
		}
	}
	return log, false
}
