package filter

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"autoban/watchers"
)

// A form is a message as its program's format string has it: @ is the client's address, and each % is text
// that the client chose. Its first character says what must come of it, whatever that text is:
//
//	!  a failure of the client
//	?  that or nothing
//	+  a success of the client, or nothing
//	-  nothing
var forms = map[string][]string{
	"sshd": {
		`!refused connect from % (@)`,
		`!administratively prohibited connection for root from @ port 4`,
		`?administratively prohibited connection for invalid user % from @ port 4`,
		`!Failed password for invalid user % from @ port 4 ssh2`,
		`!Failed keyboard-interactive/pam for invalid user % from @ port 4 ssh2`,
		`!Invalid user % from @ port 4`,
		`!Invalid user % from @`,
		`!Connection closed by invalid user % @ port 4 [preauth]`,
		`!Disconnected from invalid user % @ port 4 [preauth]`,
		`!error: maximum authentication attempts exceeded for invalid user % from @ port 4 ssh2 [preauth]`,
		`?Disconnecting invalid user % @ port 4: Change of username or service not allowed: (%,ssh-connection) -> (%,ssh-connection) [preauth]`,
		`!Disconnecting authenticating user root @ port 4: Change of username or service not allowed: (root,ssh-connection) -> (%,ssh-connection) [preauth]`,
		`?Received disconnect from @ port 4:11: % [preauth]`,
		`?Received disconnect from @: 11: % [preauth]`,
		`!Bad protocol version identification '%' from @ port 4`,
		`!Unable to negotiate with @ port 4: no matching cipher found. Their offer: % [preauth]`,
		`-error: PAM: Authentication failure for illegal user % from @`,
		`-Failed publickey for root from @ port 4 ssh2: RSA-CERT ID % (serial 1)`,
		`-input_userauth_request: invalid user % [preauth]`,
		`-error: kex_exchange_identification: client sent invalid protocol identifier "%"`,
		`+Accepted publickey for root from @ port 4 ssh2: RSA-CERT ID % (serial 1)`,
	},
	"asterisk": {
		`!WARNING[7][C-00000001] Ext. s: "Rejecting unknown SIP connection from @:4"`,
		`-WARNING[7][C-00000001] Ext. %: Friendly Scanner from @`,
		"!\x1b[1;33mNOTICE\x1b[0m[7]: \x1b[1;37mchan_sip.c\x1b[0m:\x1b[1;37m9\x1b[0m \x1b[1;37mf\x1b[0m: Registration from '%' failed for '@:4' - Wrong password",
		`!SECURITY[7] res_security_log.c: SecurityEvent="InvalidAccountID",EventTV="1-1",Service="PJSIP",AccountID="%",SessionID="%",LocalAddress="IPV4/UDP/192.0.2.1/5060",RemoteAddress="IPV4/UDP/@/4"`,
		`?SECURITY[7] res_security_log.c: SecurityEvent="ChallengeResponseFailed",EventTV="1-1",Service="PJSIP",AccountID="%",SessionID="%",LocalAddress="IPV4/UDP/192.0.2.1/5060",RemoteAddress="IPV4/UDP/@/4",Challenge="%",Response="%",ExpectedResponse=""`,
		`-SECURITY[7] res_security_log.c: SecurityEvent="ChallengeSent",EventTV="1-1",Service="SIP",AccountID="%",SessionID="%",LocalAddress="IPV4/UDP/192.0.2.1/5060",RemoteAddress="IPV4/UDP/@/4",Challenge=""`,
		`+SECURITY[7] res_security_log.c: SecurityEvent="SuccessfulAuth",EventTV="1-1",Service="PJSIP",AccountID="100",SessionID="%",LocalAddress="IPV4/UDP/192.0.2.1/5060",RemoteAddress="IPV4/UDP/@/4",UsingPassword="1"`,
		`?NOTICE[7] res_pjsip/pjsip_distributor.c: Request 'REGISTER' from '%' failed for '@:4' (callid: %) - Failed to authenticate`,
		`!NOTICE[7] chan_sip.c: Registration from '%' failed for '@:4' - Wrong password`,
		`-NOTICE[7][C-00000001] chan_sip.c: Failed to authenticate device % for INVITE, code = -1`,
		`NOTICE[7][C-00000002] chan_sip.c: Call from '' (@:4) to extension '%' rejected because extension not found in context 'none'.`,
		`!NOTICE[7] manager.c: @ failed to authenticate as '%'`,
		`!NOTICE[7] chan_iax2.c: No registration for peer '%' (from @)`,
		`!NOTICE[7] chan_iax2.c: Host @:4 failed to authenticate as %`,
	},
	"postfix": {
		`!warning: Connection rate limit exceeded: 21 from unknown[@] for service smtp`,
		`!NOQUEUE: reject: EHLO from unknown[@]: 504 5.5.2 <%>: Helo command rejected: Invalid name; proto=SMTP helo=<%>`,
		`!BARE NEWLINE from [@]:4 after %`,
		`!timeout after AUTH from unknown[@]`,
		`-249FACE2DA: reject: header Subject: % from unknown[@]; from=<%>: 5.7.1 no`,
		`!warning: unknown[@]: SASL LOGIN authentication failed: (reason unavailable), sasl_username=%`,
		`!warning: non-SMTP command from unknown[@]: %`,
		`?NOQUEUE: reject: RCPT from unknown[@]: 554 5.7.1 <%>: Relay access denied; from=<%> to=<%> proto=ESMTP helo=<%>`,
		`!improper command pipelining after EHLO from unknown[@]: %`,
		`!PREGREET 20 after 0 from [@]:4: %`,
		`-249FACE2DA: message-id=%`,
		`-249FACE2DA: warning: header Subject: % from unknown[@]; from=<%>`,
		`+249FACE2DA: client=unknown[@], sasl_method=PLAIN, sasl_username=alice, sasl_sender=%`,
	},
	"dovecot": {
		`!imap-login: Disconnected: Connection closed (proxy dest auth failed): user=<%>, method=PLAIN, rip=@, lip=192.0.2.1`,
		`!imap-login: Login aborted: Logged out (proxy dest authentication failure to b, 1/1 successful auths in 2 secs, last failure: no) (proxy_dest_auth_failed): user=<%>, method=PLAIN, rip=@, lip=192.0.2.1`,
		`!pop3-login: Disconnected (tried to use disallowed plaintext auth): user=<%>, rip=@, lip=192.0.2.1`,
		`?imap-login: proxy(%): Login failed: user=<%>, method=PLAIN, rip=@, lip=192.0.2.1`,
		`+imap-login: proxy(alice,192.0.2.2:143): Started proxying to 192.0.2.2 (0.009 secs): user=<alice>, method=PLAIN, rip=@, lip=192.0.2.1`,
		`!imap-login: Disconnected (auth failed, 1 attempts in 2 secs): user=<%>, method=PLAIN, rip=@, lip=192.0.2.1, session=<a>`,
		`!imap-login: Info: Disconnected (tried to use unsupported auth mechanism): user=<>, method=%, rip=@, lip=192.0.2.1, session=<a>`,
		`-imap-login: Info: Authenticate % failed: Unsupported authentication mechanism.: user=<>, method=%, rip=@, lip=192.0.2.1`,
		`-auth: Info: plain(?,@,<a>): Username character disallowed by auth_username_chars: 0x3e (username: %)`,
		`-lmtp(alice)<9><a>: msgid=%: saved mail to INBOX`,
		`+imap-login: Login: user=<alice>, method=PLAIN, rip=@, lip=192.0.2.1, mpid=9, session=<a>`,
	},
	// In these two, ~ is a name of basic authentication, which ends at its first colon.
	"nginx": {
		`![error] 4#4: *7 PAM: user '~' - not authenticated: Authentication failure, client: @, server: a, request: "GET /% HTTP/1.1"`,
		`-[info] 4#4: *7 client sent invalid header line: "a_b: %" while reading client request headers, client: @, server: a`,
		`![error] 4#4: *7 user "~" was not found in "/etc/htpasswd", client: @, server: a, request: "GET /% HTTP/1.1", host: "a", referrer: "%"`,
		`![error] 4#4: *7 user "alice": password mismatch, client: @, server: a, request: "GET /% HTTP/1.1", host: "a", referrer: "%"`,
		`?[info] 4#4: *7 client login failed: "No" while in http auth state, client: @ using starttls, server: 192.0.2.1:143, login: "%"`,
		`?[error] 4#4: *7 upstream sent invalid response: "-ERR [AUTH] No" while reading response from upstream, client: @, server: 192.0.2.1:110, login: "%", upstream: 192.0.2.2:110`,
		`-[info] 4#4: *7 client logged in, client: @, server: 192.0.2.1:143, login: "%", upstream: 192.0.2.2:143`,
		`![error] 4#4: *7 access forbidden by rule, client: @, server: a, request: "GET /% HTTP/1.1"`,
		`-[error] 4#4: *7 open() "/srv/%" failed (2: No such file or directory), client: @, server: a, request: "GET / HTTP/1.1"`,
	},
	"apache": {
		`![auth_basic:error] [pid 4:tid 5] [client @:4] AH01618: user ~ not found: /%, referer: %`,
		`![auth_basic:error] [pid 4:tid 5] [client @:4] AH01617: user alice: authentication failure for "/%": Password Mismatch, referer: %`,
		`![error] [pid 4] mod_auth_basic.c(406): [client @:4] AH01618: user ~ not found: /%`,
		`?[auth_basic:error] [agent %] [client @:4] [%] AH01618: user ~ not found: /%`,
		`![error] [client @] user ~ not found: /%`,
		`-[core:info] [pid 4:tid 5] [client @:4] AH00128: File does not exist: /srv/%`,
	},
	"exim": {
		`?SMTP protocol error in "%" H=(%) [@] AUTH command used when not advertised`,
		`-SMTP protocol error in "%" U=alice AUTH command used when not advertised`,
		`?SMTP protocol synchronization error (next input sent too soon: pipelining was not advertised): rejected "%" H=(%) [@] next input="%"`,
		`-[1/2] SMTP protocol synchronization error (next input sent too soon: pipelining was not advertised): rejected "%`,
		`-[2\2] %`,
		`-[2/2] %`,
		`-  exim: %`,
		`- %`,
		`?H=(%) [@] rejected MAIL <%>: no`,
		`!refused connection from [@] (host_reject_connection)`,
		`?plain authenticator failed for (%) [@]:4: 535 Incorrect authentication data (set_id=%)`,
		`!plain authenticator failed for client.example [@]: 535 Incorrect authentication data (set_id=%)`,
		`?H=(%) [@] F=<%> rejected RCPT <%>: relay not permitted`,
		`?SMTP call from (%) [@] dropped: too many unrecognized commands (last was "%")`,
		`-1xff1c-00001V-8E <= "%"AT.example H=(%) [@] P=esmtp S=234 T="%"`,
		`-1xff1c-00001V-8E <= alice H=(%) [@] P=esmtp S=234 T="%"`,
		`-1xff1c-00001V-8E <= alice H=(a) [@] U=% P=esmtp S=234`,
		`+1xff1c-00001V-8E <= alice H=(%) [@] P=esmtpa A=plain:alice S=234 T="%"`,
	},
	"vsftpd": {
		`?[pid 4] [%] FAIL LOGIN: Client "@", "User is not in the allow user list."`,
		`-[pid 4] [%] OK DOWNLOAD: Client "@", "%", 4 bytes, 1.00Kbyte/sec`,
		`?[pid 4] [%] FAIL LOGIN: Client "@"`,
		`?[pid 4] [%] FTP response: Client "@", "530 Permission denied."`,
		`-[pid 4] [%] FTP command: Client "@", "%"`,
		`-[pid 4] [ftp] OK LOGIN: Client "@", anon password "%"`,
		`+[pid 4] [alice] OK LOGIN: Client "@"`,
	},
	"http": {
		`!@ - a^ [21/Dec/2026:12:00:00 +0000] "GET /^ HTTP/1.1" 401 5 "^" "^"`,
		`!a.example:443 @ - a^ [21/Dec/2026:12:00:00 +0000] "GET /^ HTTP/1.1" 401 5 "^" "^" "^"`,
		`-@ - - [21/Dec/2026:12:00:00 +0000] "PUT /^ HTTP/1.1" 401 5 "^" "^"`,
		`-@ - a^ [21/Dec/2026:12:00:00 +0000] "GET /^ HTTP/1.1" 200 5 "^" "^"`,
		`-@ - - [21/Dec/2026:12:00:00 +0000] "GET /a?^ HTTP/1.1" 404 5 "^" "^"`,
	},
	"kamailio": {
		`!NOTICE: <script>: auth failed from @ code -2 user %`,
		`?NOTICE: {1 1 REGISTER %} <script>: auth failed from @ code -2 user %`,
		`-NOTICE: {1 1 REGISTER %} <script>: auth failed from @ code -5 user %`,
		`?ALERT: {1 1 OPTIONS %} <script>: ALERT: pike blocking OPTIONS from % (IP:@:4)`,
		`?WARNING: {1 1 OPTIONS %} pike [pike_funcs.c:136]: pike_check_ipaddr(): PIKE - BLOCKing ip @, node=0x7f`,
		`-ERROR: <core> [core/parser/msg_parser.c:793]: parse_msg(): ERROR: parse_msg: message=<%>`,
		`!ERROR: <core> [core/receive.c:380]: receive_msg(): core parsing of SIP message failed (@:4/1)`,
		`+NOTICE: {1 1 REGISTER %} <script>: auth succeeded from @ user alice`,
	},
}

const client, bystander = "198.51.100.7", "203.0.113.9"

func prefixesOf(f *Filter) []string {
	tag := f.Identifiers()[0]
	prefixes := []string{
		"", "2026-12-21 12:00:00 ", "Dec 21 12:00:00 host1 " + tag + "[42]: ",
		"2026-12-21 12:00:00.123456789  ", "@400000006b29154f075bcd15 ", "2026-12-21T12:00:00Z 2026-12-21 12:00:00 ",
		"\x1b[32m2026-12-21 12:00:00\x1b[0m \x1b[1m", "Dec 21 12:00:00 [" + tag + "] ", "auth.info: Dec 21 12:00:00 " + tag + "[42]: ",
		"Dec 21 12:00:00 [info] host1 " + tag + "[42] ", "Dec 21 12:00:00 host1 " + tag + "[42]: [ID 1 auth.info] ",
		"2026-12-21T12:00:00Z host1 " + tag + " 42 - - ", "déc. 21 12:00:00 host1 " + tag + "[42]: ", "[21.12.2026 12:00:00] ",
		"2026-12-21T12:00:00Z host1 [Mon Dec 21 12:00:00 2026] ", "Dec 21 12:00:00 host1 " + tag + "[42]:",
	}
	if !f.program.quotesMail {
		prefixes = append(prefixes, "Dec 21 12:00:00 host1 "+tag+"[42]:  ")
	}
	switch tag {
	case "nginx":
		return append(prefixes, "Dec 21 12:00:00 host1 nginx[42]: host1 nginx: 2026/12/21 12:00:00 ")
	case "postfix":
		return append(prefixes, "Dec 21 12:00:00 host1 submission/smtpd[42]: ")
	}
	return prefixes
}

func fill(form, addr string, chosen func() string) string {
	var line strings.Builder
	for _, c := range form[1:] {
		switch c {
		case '@':
			line.WriteString(addr)
		case '%':
			line.WriteString(chosen())
		case '~':
			line.WriteString(strings.ReplaceAll(chosen(), ":", ""))
		case '^': // Access logs escape quotes.
			line.WriteString(strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(chosen()))
		default:
			line.WriteRune(c)
		}
	}
	return line.String()
}

// checkBlame reads the line as the first of a stream, and holds the result against the form's promise.
func checkBlame(t *testing.T, f *Filter, form, line string) {
	t.Helper()
	f.grammar = f.program.newGrammar()
	event, ok := f.Line([]byte(line))
	longest := maxSyslogLine
	if f.program.name == "sshd" && strings.Contains(form, "invalid user %") && strings.HasSuffix(form, "[preauth]") {
		longest = maxSSHText
	}
	switch promise := form[0]; {
	case !ok && promise == '!' && len(line) <= longest:
		t.Fatalf("not counted: %s", line)
	case ok && (promise == '-' || event.Addr != netip.MustParseAddr(client) || (event.Kind == watchers.Success) != (promise == '+')):
		t.Fatalf("%v of %v: %s", event.Kind, event.Addr, line)
	}
}

// The client's text is made of pieces of the program's own lines about a bystander, the likeliest to mislead.
func TestNoChoiceOfTextBlamesAnotherAddress(t *testing.T) {
	t.Parallel()
	token := regexp.MustCompile(`[\w.]+|.`)
	for _, name := range Names() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFilter(t, Spec{Name: name + ":aggressive"})
			random := rand.New(rand.NewPCG(1, 2))
			var donors [][]string
			for _, form := range forms[name] {
				for _, prefix := range prefixesOf(f) {
					donors = append(donors, token.FindAllString(prefix+fill(form, bystander, func() string { return "a" }), -1))
				}
				// With honest text, a success is seen too.
				honest := fill(form, client, func() string { return "a" })
				if _, ok := newFilter(t, Spec{Name: name + ":aggressive"}).Line([]byte(honest)); !ok && (form[0] == '!' || form[0] == '+') {
					t.Errorf("not counted: %s", honest)
				}
			}
			pieces := func() (text string) {
				for range random.IntN(3) {
					donor := donors[random.IntN(len(donors))]
					from := random.IntN(len(donor))
					text += strings.Join(donor[from:min(len(donor), from+1+random.IntN(len(donor)))], "")
				}
				return text
			}
			prefixes := prefixesOf(f)
			for _, form := range forms[name] {
				for i := range 1000 { // The fuzz tests go further.
					checkBlame(t, f, form, prefixes[i%len(prefixes)]+fill(form, client, pieces))
				}
			}
		})
	}
}

// sshd escapes a byte as four characters, and older versions as five. Then it cuts the message, and syslog trims it.
func TestANameThatSSHDCutsShortBlamesNobody(t *testing.T) {
	t.Parallel()
	f := newFilter(t, Spec{Name: "sshd:aggressive"})
	for form, longestName := range map[string]int{
		"Connection closed by invalid user %s @ port 4":                                    187,
		"Disconnected from invalid user %s @ port 4":                                       187,
		"Disconnecting invalid user %s @ port 4: Too many authentication failures":         187,
		"fatal: ssh_dispatch_run_fatal: Connection from invalid user %s @ port 4: timeout": 187,
		"error: maximum authentication attempts exceeded for invalid user %s from @ ssh2":  100,
	} {
		for _, forged := range []string{" from " + bystander, " " + bystander + " port 4"} {
			room := longestName - len(forged)
			for n := range room {
				for _, escape := range []string{`\303`, `\\303`} {
					escapes, spaces := strings.Repeat(escape, n), strings.Repeat(" ", room-n)
					for _, name := range []string{escapes + forged + spaces, "a" + forged + escapes} {
						text := fmt.Sprintf(strings.ReplaceAll(form, "@", client)+" [preauth]", name)
						checkBlame(t, f, "?", "sshd[1]: "+strings.TrimRight(text[:min(len(text), 500)], " "))
					}
				}
			}
		}
	}
}

// fuzzFilter gives the filter any lines at all, and its own lines with any text of the client's.
func fuzzFilter(f *testing.F, name string) {
	for _, file := range recordings(f, name+"/*.log") {
		lines := readLines(f, file)
		for i := 0; i < len(lines); i += 1 + len(lines)/8 {
			f.Add(string(lines[i]), uint8(i))
		}
	}
	stream, single := newFilter(f, Spec{Name: name + ":aggressive"}), newFilter(f, Spec{Name: name + ":aggressive"})
	prefixes := prefixesOf(single)
	for i, form := range forms[name] {
		line := fill(form, bystander, func() string { return "a" })
		f.Add(line, uint8(i))
		f.Add(prefixes[i%len(prefixes)]+line, uint8(i))
	}
	f.Fuzz(func(t *testing.T, text string, n uint8) {
		for line := range strings.SplitSeq(text, "\n") {
			stream.Recognises([]byte(line))
			if e, ok := stream.Line([]byte(line)); ok && (!e.Addr.IsValid() || e.Addr.Is4In6() || e.Count < 1 || e.Count > maxRepeats) {
				t.Fatalf("%+v from %q", e, line)
			}
		}
		form := forms[name][int(n)%len(forms[name])]
		chosen := strings.ReplaceAll(text, "\n", "?")
		for _, prefix := range prefixesOf(single) {
			checkBlame(t, single, form, prefix+fill(form, client, func() string { return chosen }))
		}
	})
}

func FuzzSSHD(f *testing.F)     { fuzzFilter(f, "sshd") }
func FuzzAsterisk(f *testing.F) { fuzzFilter(f, "asterisk") }
func FuzzPostfix(f *testing.F)  { fuzzFilter(f, "postfix") }
func FuzzDovecot(f *testing.F)  { fuzzFilter(f, "dovecot") }
func FuzzNginx(f *testing.F)    { fuzzFilter(f, "nginx") }
func FuzzApache(f *testing.F)   { fuzzFilter(f, "apache") }
func FuzzHTTP(f *testing.F)     { fuzzFilter(f, "http") }
func FuzzExim(f *testing.F)     { fuzzFilter(f, "exim") }
func FuzzVsftpd(f *testing.F)   { fuzzFilter(f, "vsftpd") }
func FuzzKamailio(f *testing.F) { fuzzFilter(f, "kamailio") }
