package filter

import (
	"os/user"
	"time"
)

// A program is a server that has a built-in filter.
type program struct {
	name        string
	identifiers []string // its names in syslog and the journal
	accounts    []string // the users other than root that it logs as, on the usual distributions
	units       []string // how the names of its systemd units begin
	quotesMail  bool     // it logs a refused mail's headers, on lines that start with a space
	sharesTag   bool     // it writes another log under the same name, so its tag alone does not show that this is the right one
	newGrammar  func() grammar
}

var programs = []program{
	{
		name:        "sshd",
		identifiers: []string{"sshd", "sshd-session", "sshd-auth"},
		newGrammar:  func() grammar { return new(sshd) },
	},
	{
		name:        "asterisk",
		identifiers: []string{"asterisk"},
		accounts:    []string{"asterisk"},
		units:       []string{"asterisk"},
		newGrammar:  func() grammar { return &asterisk{clock: clock{now: time.Now}} },
	},
	{
		name:        "postfix",
		identifiers: []string{"postfix"},
		accounts:    []string{"postfix"},
		units:       []string{"postfix"},
		newGrammar:  func() grammar { return new(postfix) },
	},
	{
		name:        "dovecot",
		identifiers: []string{"dovecot"},
		newGrammar:  func() grammar { return new(dovecot) },
	},
	{
		name:        "nginx",
		identifiers: []string{"nginx"},
		accounts:    []string{"nginx"},
		units:       []string{"nginx"},
		newGrammar:  func() grammar { return new(nginx) },
	},
	{
		name:        "apache",
		identifiers: []string{"apache2", "httpd"},
		units:       []string{"apache2", "httpd"},
		newGrammar:  func() grammar { return new(apache) },
	},
	{
		name:        "exim",
		identifiers: []string{"exim", "exim4"},
		accounts:    []string{"Debian-exim", "exim"},
		units:       []string{"exim"},
		quotesMail:  true,
		newGrammar:  func() grammar { return new(exim) },
	},
	{
		name:        "vsftpd",
		identifiers: []string{"vsftpd"},
		units:       []string{"vsftpd"},
		newGrammar:  func() grammar { return new(vsftpd) },
	},
	{
		name:        "kamailio",
		identifiers: []string{"kamailio"},
		accounts:    []string{"kamailio"},
		units:       []string{"kamailio"},
		newGrammar:  func() grammar { return &kamailio{clock: clock{now: time.Now}} },
	},
	{
		name:        "http",
		identifiers: []string{"nginx", "apache2", "httpd", "caddy", "haproxy", "traefik"},
		accounts:    []string{"nginx", "caddy", "haproxy", "traefik"},
		units:       []string{"nginx", "apache2", "httpd", "caddy", "haproxy", "traefik"},
		sharesTag:   true,
		newGrammar:  func() grammar { return new(web) },
	},
}

// logsAs reports whether a syslog tag is the program's. Anything may follow a slash or a dot, as in
// postfix/relay/smtpd and Alpine's sshd.pam.
func (p *program) logsAs(tag []byte) bool {
	for _, id := range p.identifiers {
		if rest, ok := after(tag, id); ok && (len(rest) == 0 || rest[0] == '/' || rest[0] == '.') {
			return true
		}
	}
	// A second Postfix instance is postfix-NAME, and syslog_name can put anything before the daemon's name.
	return p.name == "postfix" && (starts(tag, "postfix-") || ends(tag, "/smtpd") || ends(tag, "/postscreen"))
}

// userIDs returns the ids of root and of the program's accounts on this host.
func (p *program) userIDs() []string {
	ids := []string{"0"}
	for _, name := range p.accounts {
		if u, err := user.Lookup(name); err == nil {
			ids = append(ids, u.Uid)
		}
	}
	return ids
}

// A grammar says what a message means. If part of a repeated message was counted before, it lowers m.times.
type grammar interface {
	read(m *message) outcome
}

type outcome uint8

const (
	foreign outcome = iota // not understood
	nothing                // understood, and nothing to count
	success
	failure
	hostile // no failed login, but a failure to an aggressive filter
)

// The reasons that built-in filters give.
const (
	reasonLogin    = "login"        // a success
	reasonPassword = "password"     // a wrong password, or a failed login whose cause is not logged
	reasonUser     = "unknown_user" // no such account
	reasonGaveUp   = "gave_up"      // named a user, and left with no attempt logged
	reasonDenied   = "denied"       // refused by an access rule
	reasonProbe    = "probe"        // never tried to log in
	reasonProtocol = "protocol"     // spoke something else, or out of turn
	reasonFlood    = "flood"        // went over the server's own rate limit
	reasonRelay    = "relay"        // tried to send mail or a call through the server
)
