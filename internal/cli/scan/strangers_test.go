package scan

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"autoban/internal/core/accounts"
)

// lenient jails nobody, so that each login is assessed.
const lenient = trusting + "\nmaxcount = 1000"

// assertLogins compares an account's logins, as the AMI and the security log tell of them.
func assertLogins(t *testing.T, recording, account, want string) {
	t.Helper()
	options := sshd(t, lenient, "")
	for filter, input := range map[string]string{AMI: recording, "asterisk": asSecurityLog(recording)} {
		options.Filter.Name = filter
		var got []string
		for _, l := range run(t, options, input).Logins {
			if l.Is(account) && l.Doubted.IsZero() {
				got = append(got, "good")
			} else if l.Is(account) {
				got = append(got, "doubted")
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %q, want %q", filter, got, want)
		}
	}
}

func TestRecordedGuessesEarnNoTrust(t *testing.T) {
	assertLogins(t, recorded(t, "strangers/pjsip-guess-then-success"), "103", "doubted")
	assertLogins(t, recorded(t, "strangers/sip-guess-then-success"), "103", "doubted")
}

func TestARecordedTypoThatIsMendedEarnsTrust(t *testing.T) {
	const login = "Event: SuccessfulAuth\r\nPrivilege: security,all\r\nEventTV: %s\r\nSeverity: Informational\r\nService: PJSIP\r\n" +
		"EventVersion: 1\r\nAccountID: 101\r\nSessionID: mended\r\nLocalAddress: IPV4/UDP/198.51.100.2/5060\r\n" +
		"RemoteAddress: IPV4/UDP/198.51.100.1/5060\r\nUsingPassword: 1\r\n\r\n"
	for _, name := range []string{"v22/pjsip-baresip-typo", "good-callers/pjsip-baresip-one-typo"} {
		typo := recorded(t, name)
		last, _, _ := strings.Cut(typo[strings.LastIndex(typo, "EventTV: ")+len("EventTV: "):], "\r")
		assertLogins(t, typo+fmt.Sprintf(login, last), "101", "good")
	}
}

func TestTheRecordedDistributedAttackIsJailedAtSecondAttempts(t *testing.T) {
	options := sshd(t, trusting+"\nstrangers = strict", "")
	options.Filter.Name = AMI
	report := run(t, options, recorded(t, "strangers/pjsip-distributed-one-account"))
	var table strings.Builder
	check(t, report.WriteTable(&table))
	if got, want := strings.Count(table.String(), "jail 20m (attacked)"), len(report.Sources)-4; got != want || got == 0 {
		t.Errorf("%d sources were jailed by the rule, want %d:\n%s", got, want, &table)
	}
}

func TestOnlyPacedRoundsAreOneAttempt(t *testing.T) {
	for _, c := range []struct {
		service, failure string
		pause            time.Duration
		newSessions      bool
		want             string
	}{
		{"PJSIP", "CS:101 CRF:101", 8 * time.Second, false, "good"},
		{"PJSIP", "CS:101 CRF:101", 10 * time.Minute, false, "good"},
		{"PJSIP", "CS:101 CRF:101", 7 * time.Second, false, "doubted"},
		{"PJSIP", "CS:101 CRF:101", 11 * time.Minute, false, "doubted"},
		{"PJSIP", "CS:101 CRF:101", time.Minute, true, "doubted"},
		{"SIP", "CS:101 IP:101", time.Minute, true, "good"},
		{"SIP", "CS:101 IP:101", time.Second, true, "doubted"},
		{"PJSIP", "IA: CS:", 3 * time.Second, true, "good"}, // keep-alives
		{"PJSIP", "ACL:anonymous:registrar_no_aors", time.Second, true, "doubted"},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			phone := caller{service: c.service}
			for round := range 5 {
				session := 0
				if c.newSessions {
					session = round
				}
				phone.raise(session, c.failure)
				phone.elapsed += c.pause
			}
			phone.raise(99, "CS:101 OK:101")
			assertLogins(t, phone.String(), "101", c.want)
		})
	}
}

func TestTheAnonymousEndpointIsNoAccount(t *testing.T) {
	for _, c := range []struct {
		name, events string
		session      func(i int) int
		want         string
	}{
		{"a scan", "ACL:anonymous:registrar_no_aors", func(i int) int { return i }, "40 jail"},
		{"a scan, where it has a password", "CS:anonymous CRF:anonymous", func(i int) int { return i }, "40 jail"},
		{"a scan, where it has an ACL", "ACL:anonymous:acl CS:? ACL:anonymous:acl CRF:?", func(i int) int { return i }, "40 jail"},
		{"a scan of a domain", "ACL:anonymous@example.org:registrar_no_aors", func(i int) int { return i }, "40 jail"},
		{"keep-alives, where it has an ACL", "ACL:anonymous:acl CS:?", func(i int) int { return i }, "40 watch"},
		{"a deleted extension", "ACL:anonymous:registrar_no_aors", func(int) int { return 0 }, "40 watch"},
	} {
		office := caller{service: "PJSIP"}
		office.raise(99, "CS:101 OK:101")
		for i := range 40 {
			office.elapsed += 30 * time.Second
			office.raise(c.session(i), c.events)
			office.elapsed -= 20 * time.Second
		}
		if got := hear(t, trusting, office.String()); got != c.want {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
	}
	guest := caller{service: "PJSIP"}
	guest.raise(1, "CS:anonymous OK:anonymous")
	assertLogins(t, guest.String(), "anonymous", "")
	assertLogins(t, guest.String(), "", "")
}

func TestChanSIPsCallIsALoginOfTheCaller(t *testing.T) {
	phone := caller{service: "SIP"}
	phone.raise(1, "CS:sip:101@pbx OK:600")
	assertLogins(t, phone.String(), "101", "good")
	assertLogins(t, phone.String(), "600", "")
}

func TestFiltersTellKeysAndUnknownNames(t *testing.T) {
	const addr = "203.0.113.5"
	for _, c := range []struct{ filter, line, want string }{
		{"sshd", "sshd[1]: Accepted password for al from %s port 1 ssh2", "success al"},
		{"sshd", "sshd[1]: Accepted keyboard-interactive/pam for al from %s port 1 ssh2", "success al"},
		{"sshd", "sshd[1]: Accepted publickey for al from %s port 1 ssh2: ED25519 SHA256:x", "success al passwordless"},
		{"sshd", "sshd[1]: Invalid user al from %s port 1", "failure al unknown"},
		{"sshd", "sshd[1]: Failed password for al from %s port 1 ssh2", "failure al"},
		{"postfix", "postfix/smtpd[1]: A1: client=x[%s], sasl_method=PLAIN, sasl_username=al", "success al"},
		{"postfix", "postfix/smtpd[1]: A1: client=x[%s], sasl_method=GSSAPI, sasl_username=al", "success al passwordless"},
		{"postfix:aggressive", "postfix/smtpd[1]: NOQUEUE: reject: RCPT from x[%s]: 550 5.1.1 <a@b>: Recipient address rejected: User unknown; from=<>", "failure "},
		{"dovecot", "dovecot: imap-login: Login: user=<al>, method=PLAIN, rip=%s, lip=192.0.2.1", "success al"},
		{"dovecot", "dovecot: imap-login: Login: user=<al>, method=EXTERNAL, rip=%s, lip=192.0.2.1", "success al passwordless"},
		{"kamailio", "kamailio[1]: NOTICE: <script>: auth failed from %s code -3 user al", "failure al unknown"},
		{"kamailio", "kamailio[1]: NOTICE: <script>: auth succeeded from %s user al", "success al"},
	} {
		options, got := sshd(t, "", ""), ""
		options.Filter.Name = c.filter
		options.Matched = func(m *Match) {
			got = fmt.Sprint(m.Kind, " ", m.Account)
			if m.Unknown {
				got += " unknown"
			}
			if m.Passwordless {
				got += " passwordless"
			}
		}
		run(t, options, "Dec 21 12:00:00 host "+fmt.Sprintf(c.line, addr)+"\n")
		if got != c.want {
			t.Errorf("%s: got %q, want %q", c.line, got, c.want)
		}
	}
}

func TestKamailiosPacedRoundsAreOneAttempt(t *testing.T) {
	for format, doubted := range map[string]bool{"12:0%d:00": false, "12:00:0%d": true} {
		line := func(i int, text string) string {
			return "Dec 21 " + fmt.Sprintf(format, i) + " host kamailio[1]: NOTICE: <script>: auth " + text + " user 101\n"
		}
		const failed = "failed from 203.0.113.5 code -2"
		options := sshd(t, lenient, "")
		options.Filter.Name = "kamailio"
		logins := run(t, options, line(0, failed)+line(1, failed)+line(2, failed)+line(3, "succeeded from 203.0.113.5")).Logins
		if len(logins) != 1 || logins[0].Doubted.IsZero() == doubted {
			t.Errorf("%s: got %v", format, logins)
		}
	}
}

func TestARuleIsNotNamedForARelapse(t *testing.T) {
	const line = "Dec 21 12:%02d:00 host sshd[1]: Failed password for root from 203.0.113.5 port 1 ssh2\n"
	got := run(t, sshd(t, trusting+"\nstrangers = strict", ""), fmt.Sprintf(line, 0)+fmt.Sprintf(line, 21)).Sources[0].Sentences
	if len(got) != 2 || got[0].Strict != accounts.Bait || got[1].Strict != "" {
		t.Errorf("got %v", got)
	}
}
