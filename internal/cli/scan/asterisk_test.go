package scan

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

const trusting = "[autoban]\ntrusttime = 1d"

var amiEvent = regexp.MustCompile(`(?s)Event: (\w+)\r\nPrivilege: [^\r]*\r\n(.*?)\r\n\r\n`)

// asSecurityLog rewrites AMI events as the lines that Asterisk's security log has for them.
func asSecurityLog(recording string) string {
	var log strings.Builder
	for _, m := range amiEvent.FindAllStringSubmatch(recording, -1) {
		line, stamp := `SecurityEvent="`+m[1]+`"`, ""
		for field := range strings.SplitSeq(m[2], "\r\n") {
			key, value, _ := strings.Cut(field, ": ")
			line += "," + key + `="` + value + `"`
			if key == "EventTV" {
				stamp = value
			}
		}
		fmt.Fprintf(&log, "%s host1 asterisk[1]: SECURITY[2]: res_security_log.c:114 in cb: %s\n", stamp, line)
	}
	return log.String()
}

// hear returns one source's failures and verdict, which must be the same on the AMI and in the security log.
func hear(t testing.TB, conf, recording string) string {
	t.Helper()
	options := sshd(t, conf, "")
	outcome := func(filter, input string) string {
		options.Filter.Name = filter
		if sources := run(t, options, input).Sources; len(sources) > 0 {
			return fmt.Sprint(sources[0].Failures, " ", sources[0].Verdict)
		}
		return "none"
	}
	fromAMI, fromLog := outcome(AMI, recording), outcome("asterisk", asSecurityLog(recording))
	if fromAMI != fromLog {
		t.Errorf("the AMI gives %s, and the security log %s", fromAMI, fromLog)
	}
	return fromAMI
}

func recorded(t *testing.T, name string) string {
	content, err := os.ReadFile("../../../watchers/ami/testdata/" + name + ".ami")
	check(t, err)
	return string(content)
}

func TestRecordedAttemptsCountOnce(t *testing.T) {
	for _, c := range []struct{ name, conf, want string }{
		{"good-callers/pjsip-auth-username", "", "1 watch"}, // The recording ends before the last login.
		{"good-callers/pjsip-baresip-one-typo", "", "3 watch"},
		{"good-callers/pjsip-max-contacts", "", "none"},
		{"good-callers/sip-misdial", "", "none"},
		{"good-callers/pjsip-good-options-no-user-30s", trusting, "10 watch"},
		{"good-callers/pjsip-office-oldpw-10s", trusting, "109 watch"},
		{"good-callers/sip-oldpw-dials", trusting, "10 watch"},
		// Only Asterisk's configuration tells these two from a prober and a guest.
		{"good-callers/pjsip-registered-to-provider-ping-60s", "", "10 jail"},
		{"good-callers/sip-identified-trunk", "", "10 jail"},
		{"v22/pjsip-wrongpw-known", "", "2 watch"},
		{"v22/pjsip-wrongpw-known-x3", "", "3 watch"},
		{"v22/pjsip-wrongpw-unknown", "", "2 watch"},
		{"v22/pjsip-wrongpw-acl-invite", "", "2 watch"},
		{"v22/pjsip-wrongpw-unknown-in-order-slow", "", "5 watch"},
		{"v22/pjsip-baresip-typo", "", "13 jail"}, // in its third round
		{"v22/pjsip-one-nonce-guesses", "", "1 watch"},
		{"v22/pjsip-two-auth-headers", "", "1 watch"},
		{"v22/pjsip-other-realm-rightpw", "", "none"},
	} {
		if got := hear(t, c.conf, recorded(t, c.name)); got != c.want {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
	}
	rounds := strings.Split(recorded(t, "v22/pjsip-baresip-typo"), "Event: ChallengeSent")
	if got := hear(t, "", strings.Join(rounds[:3], "Event: ChallengeSent")); got != "9 watch" {
		t.Errorf("two rounds of baresip: got %s", got)
	}
}

// A caller writes the events that Asterisk raises for one address.
type caller struct {
	strings.Builder
	service string
	elapsed time.Duration
	digests int
}

// raise takes events as NAME:ACCOUNT[:ACL], in the abbreviations of the tests.
func (c *caller) raise(session int, events string) {
	for event := range strings.FieldsSeq(events) {
		short, account, _ := strings.Cut(event, ":")
		name, extra := "", ""
		switch short {
		case "CS":
			name = "ChallengeSent"
		case "IA":
			name = "InvalidAccountID"
		case "ACL":
			account, extra, _ = strings.Cut(account, ":")
			name, extra = "FailedACL", "ACLName: "+extra+"\r\n"
		case "CRF":
			c.digests++
			fallthrough
		case "AGAIN":
			name, extra = "ChallengeResponseFailed", fmt.Sprintf("Response: %d\r\n", c.digests)
		case "IP":
			name = "InvalidPassword"
		case "OK":
			name, extra = "SuccessfulAuth", "UsingPassword: 1\r\n"
		default:
			pause, _ := time.ParseDuration(short)
			c.elapsed += pause
			continue
		}
		at := time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC).Add(c.elapsed).Format("2006-01-02T15:04:05.000-0700")
		fmt.Fprintf(c, "Event: %s\r\nPrivilege: security,all\r\nEventTV: %s\r\nSeverity: Error\r\nService: %s\r\nEventVersion: 1\r\n"+
			"AccountID: %s\r\nSessionID: %d\r\nLocalAddress: IPV4/UDP/192.0.2.1/5060\r\nRemoteAddress: IPV4/UDP/198.51.100.7/5060\r\n%s\r\n",
			name, at, c.service, strings.ReplaceAll(account, "?", "<unknown>"), session, extra)
	}
}

func TestWhatEachSequenceCounts(t *testing.T) {
	const unknown, denied = "IA:9 CS:? IA:9 CRF:?", "ACL:9:not_match_endpoint_acl CS:? ACL:9:not_match_endpoint_acl CRF:?"
	for _, c := range []struct {
		what, service, conf, first string
		times                      int
		each, want                 string // N in each stands for its number
	}{
		{"nine unknown", "PJSIP", "", "", 9, unknown, "9 watch"},
		{"ten unknown", "PJSIP", "", "", 10, unknown, "10 jail"},
		{"ten denied", "PJSIP", "", "", 10, denied, "10 jail"},
		{"ten denied by chan_sip", "SIP", "", "", 10, "ACL:9:device_must_match_acl ACL:9:device_must_match_acl", "10 jail"},
		{"a prober", "PJSIP", "", "", 10, "IA:N CS:?", "10 jail"},
		{"a guest", "SIP", "", "CS:1 OK:1 IP:1 OK:1 CS:2 IP:2", 9, "ACL:N:no_extension_match", "10 jail"},
		{"a misdial", "SIP", "", "", 30, "CS:sip:1@pbx ACL:N:no_extension_match", "none"},
		{"caller IDs", "PJSIP", "", "", 30, "IA:N CS:? OK:1", "none"},
		{"caller IDs on a bad line", "PJSIP", "", "", 30, "IA:N CS:? 500ms IA:N CS:? 3s OK:1", "none"},
		{"caller IDs at the brink", "PJSIP", "", strings.Repeat("CS:1 CRF:1 ", 9) + "OK:2", 30, "IA:N CS:? 1s OK:1", "9 watch"},
		{"a typo, mended", "PJSIP", "", "", 30, "CS:1 CRF:1 OK:1", "none"},
		{"one login for two typos", "PJSIP", "", "", 5, "CS:1 CRF:1 CS:1 CRF:1 OK:1 OK:1", "5 watch"},
		{"a login as another", "PJSIP", "", "", 10, "CS:2 CRF:2 OK:1", "10 jail"},
		{"a login after a guess by caller ID", "PJSIP", "", "", 10, "IA:N CS:? CRF:2 OK:1", "10 jail"},
		{"a login after an unknown account's guess", "PJSIP", "", "", 10, "IA:1 CS:? IA:1 CRF:? OK:1", "10 jail"},
		{"a login after a call to its number", "SIP", "", "", 10, "CS:1 IP:1 CS:sip:2@pbx OK:1", "10 jail"},
		{"a login long after", "PJSIP", "", "", 1, "CS:1 CRF:1 4m CS:1 4m OK:1", "1 watch"},
		{"a guest at the registrar", "PJSIP", "", "", 10, "OK:1 ACL:1:registrar_full ACL:anonymous:registrar_no_aors", "10 jail"},
		{"keep-alives", "PJSIP", trusting, "OK:1", 3000, "IA: CS:? 100ms", "watch"},
		{"guesses behind keep-alives", "PJSIP", trusting, "OK:1", 1000, "IA: CS:? IA: CRF:?", "1000 jail"},
		{"a stale phone for hours", "PJSIP", trusting, "OK:1", 3000, "CS:2 CRF:2 4s", "3000 watch"},
		{"a deleted account for hours", "PJSIP", trusting, "OK:1", 3000, unknown + " 4s", "3000 watch"},
		{"a thousand across two watchtimes", "PJSIP", trusting, "OK:1 CS:2 CRF:2 1150s", 1000, "CS:2 CRF:2 100ms", "1001 jail"},
		{"a scan from an office", "PJSIP", trusting, "OK:1", 10, "IA:N CS:? IA:N CRF:?", "10 jail"},
		{"a scan between mended typos", "PJSIP", trusting, "OK:1 CS:1 CRF:1", 9, "CS:N CRF:N CS:1 CRF:1 OK:1", "10 jail"},
		{"an office of mended typos", "PJSIP", trusting, "", 30, "CS:N CRF:N OK:N", "none"},
	} {
		// A client chooses its sessions, so neither choice may matter.
		for _, stride := range []int{0, 1} {
			client := caller{service: c.service}
			client.raise(0, c.first)
			for i := range c.times {
				client.raise(i*stride, strings.ReplaceAll(c.each, "N", fmt.Sprint("n", i)))
			}
			if got := hear(t, c.conf, client.String()); !strings.HasSuffix(" "+got, " "+c.want) {
				t.Errorf("%s, in %d sessions: got %s, want %s", c.what, max(c.times*stride, 1), got, c.want)
			}
		}
	}
}

func TestNoShapeOfSessionsGetsFiftyPasswords(t *testing.T) {
	// Each guess has one wrong password. The guesser knows the password of account 1.
	guesses := []string{"CRF:2", "AGAIN:2", "CRF:3", "IA:9 CRF:?", "IA:1 AGAIN:?", "ACL:4:not_match_endpoint_acl CRF:?", "CRF:?"}
	cover := []string{"CS:1", "CS:2", "OK:1", "CRF:1", "CS:1 CRF:1", "IA:5 CS:?", "IA: CS:?", "ACL:4:not_match_endpoint_acl", "3s"}
	rapid.Check(t, func(rt *rapid.T) {
		for range 5 {
			client := caller{service: "PJSIP"}
			// Repeating one move is what would exploit a flaw.
			move := append(rapid.SliceOfN(rapid.SampledFrom(cover), 0, 4).Draw(rt, "cover"), rapid.SampledFrom(guesses).Draw(rt, "guess"))
			move = rapid.Permutation(move).Draw(rt, "order")
			sessions := rapid.SliceOfN(rapid.IntRange(0, 2), len(move), len(move)).Draw(rt, "sessions")
			stride := rapid.SampledFrom([]int{0, 1, 3}).Draw(rt, "stride")
			for i := range 45 {
				for k, events := range move {
					client.raise(i*stride+sessions[k], events)
				}
			}
			options := sshd(t, "", "")
			options.Filter.Name = AMI
			if sources := run(t, options, client.String()).Sources; len(sources) == 0 || sources[0].Verdict != Jailed {
				rt.Fatalf("45 passwords are not jailed: %+v", sources)
			}
		}
	})
}

func TestForgettingSessionsLosesNoCount(t *testing.T) {
	client := caller{service: "PJSIP"}
	for i := range 10 {
		client.raise(0, "CRF:2")
		for other := range 9000 {
			client.raise(i*9000+other+1, "CS:1")
		}
	}
	options := sshd(t, "", "")
	options.Filter.Name = AMI
	if got := run(t, options, client.String()).Sources[0]; got.Failures != 10 || got.Verdict != Jailed {
		t.Errorf("got %+v", got)
	}
}

func TestNoticesInferTheChallenges(t *testing.T) {
	notice := func(second int, cause string) string {
		return fmt.Sprintf("[2026-03-02 00:00:%02d] NOTICE[1] res_pjsip/pjsip_distributor.c: Request 'REGISTER' from '<sip:9@pbx>' "+
			"failed for '198.51.100.7:5060' (callid: one) - %s\n", second, cause)
	}
	wrong, unknown := notice(0, "Failed to authenticate"), notice(0, "No matching endpoint found")
	options := sshd(t, "", "")
	options.Filter.Name = "asterisk"
	for log, want := range map[string]int64{
		strings.Repeat(wrong, 15) + strings.Repeat(notice(45, "Failed to authenticate"), 15): 9,
		strings.Repeat(unknown+unknown+wrong, 10):                                            10,
		unknown + strings.Repeat(unknown+wrong, 15):                                          4,
		strings.Repeat(wrong, 37):                                                            10,
	} {
		if got := run(t, options, log).Failures; got != want {
			t.Errorf("got %d failures, want %d, in:\n%.600s", got, want, log)
		}
	}
}
