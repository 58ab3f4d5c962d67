package filter

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"
)

const sshdFailure = "Failed password for root from 198.51.100.7 port 22 ssh2"

func TestSyslogLayouts(t *testing.T) {
	for prefix, counts := range map[string]bool{
		"Dec 21 12:00:00 h sshd:  ":                        true,
		"Dec 21 12:00:00 h  sshd[1]:  ":                    true,
		"Dec 21 12:00:00 h sshd[1]:":                       true,
		"2026-12-21T12:00:00Z h sshd - - - ":               true,
		"2026-12-21T12:00:00Z 2001:db8::1 sshd 1 ID - ":    true,
		`2026-12-21T12:00:00Z h sshd 1 - [a b="c] d"][e] `: true,
		"2026-12-21T12:00:00Z h app 1 - - ":                false,
		"2026-12-21T12:00:00Z h app 1 - - h sshd 1 - - ":   false,
		"2026-12-21T12:00:00Z Invalid sshd a - - ":         false,
		"Dec 21 12:00:00 h app[1]:sshd[1]: ":               false,
		"Dec 21 12:00:00 h app: Dec 21 12:00:00 ":          false,
		"Dec 21 12:00:00 app: Dec 21 12:00:00 ":            false,
		"user 21 12:00:00 h sshd[1]: ":                     false,
	} {
		if _, ok := newFilter(t, Spec{Name: "sshd"}).Line([]byte(prefix + sshdFailure)); ok != counts {
			t.Errorf("%q counts: %v", prefix, ok)
		}
	}
	repeated := "Dec 21 12:00:00 h sshd[1]:  message repeated 3 times: [ " + sshdFailure + "]"
	if e, _ := newFilter(t, Spec{Name: "sshd"}).Line([]byte(repeated)); e.Count != 3 {
		t.Errorf("%s counts %d", repeated, e.Count)
	}
}

// The names are those of glibc's locales.
func TestMonthsInOtherLanguages(t *testing.T) {
	for _, year := range []string{
		"janv.,févr.,mars,avril,mai,juin,juil.,août,sept.,oct.,nov.,déc.",
		"Jän,Feb,Mär,Apr,Mai,Jun,Jul,Aug,Sep,Okt,Nov,Dez",
		"ene,feb,mar,abr,may,jun,jul,ago,sep,oct,nov,dic",
		"gen,feb,mar,apr,mag,giu,lug,ago,set,ott,nov,dic",
		"de gen.,de febr.,de març,d’abr.,de maig,de juny,de jul.,d’ag.,de set.,d’oct.,de nov.,de des.",
		"jaan ,veebr,märts,apr  ,mai  ,juuni,juuli,aug  ,sept ,okt  ,nov  ,dets ",
		"Oca,Şub,Mar,Nis,May,Haz,Tem,Ağu,Eyl,Eki,Kas,Ara",
		"янв,фев,мар,апр,мая,июн,июл,авг,сен,окт,ноя,дек",
		"Ιαν,Φεβ,Μαρ,Απρ,Μαΐ,Ιουν,Ιουλ,Αυγ,Σεπ,Οκτ,Νοε,Δεκ",
		" 1月, 2月, 3月, 4月, 5月, 6月, 7月, 8月, 9月,10月,11月,12月",
	} {
		for i, name := range strings.Split(year, ",") {
			e, ok := newFilter(t, Spec{Name: "sshd"}).Line([]byte(name + " 05 06:07:08 h sshd[1]: " + sshdFailure))
			if want := fmt.Sprintf("%02d-05 06:07:08", i+1); !ok || e.Time.Format("01-02 15:04:05") != want {
				t.Errorf("%q is %v, %v", name, e.Time, ok)
			}
		}
	}
	for _, name := range []string{"lip", "ธ.ค."} { // June in Croatian and July in Polish; Thai
		if e, ok := newFilter(t, Spec{Name: "sshd"}).Line([]byte(name + " 05 06:07:08 h sshd[1]: " + sshdFailure)); !ok || !e.Time.IsZero() {
			t.Errorf("%q is %v, %v", name, e.Time, ok)
		}
	}
}

func asteriskJSON(date, level, message string) string {
	text, _ := json.Marshal(message + "\n")
	return fmt.Sprintf(`{"hostname":"","timestamp":%q,"identifiers":{"lwp":7,"callid":""},"logmsg":{"location":`+
		`{"filename":"chan_sip.c","function":"f","line":1},"level":%q,"message":%s}}`, date, level, text)
}

func TestAsterisksDateFormats(t *testing.T) {
	const refusal = "Registration from '<sip:1@a>' failed for '198.51.100.7:5060' - Wrong password"
	at := time.Date(2025, 12, 23, 6, 7, 8, 0, time.Local)
	for date, want := range map[string]time.Time{
		"23.12.2025 06:07:08":          at,
		"23.12.2025 06:07:08.250":      at.Add(250 * time.Millisecond),
		"23/12/2025 06:07:08":          at,
		"12/23/2025 06:07:08":          at,
		"23-Dec-2025 06:07:08":         at,
		"23 déc. 2025 06:07:08":        at,
		"2025-12-23 06:07:08 CET":      at,
		"23/Dec/2025:06:07:08 +0100":   time.Date(2025, 12, 23, 5, 7, 8, 0, time.UTC),
		"11/12/2025 06:07:08":          {},
		"12/23/25 06:07:08 AM":         {},
		"Tuesday, 23 December, 06:07h": {},
	} {
		for _, line := range []string{"[" + date + "] NOTICE[7] chan_sip.c: " + refusal, asteriskJSON(date, "NOTICE", refusal)} {
			if e, ok := newFilter(t, Spec{Name: "asterisk"}).Line([]byte(line)); !ok || !e.Time.Equal(want) || e.Account != "1" {
				t.Errorf("%s: got %+v, %v", line, e, ok)
			}
		}
	}
}

// Every line of the recordings, were it written as JSON, counts as it does now.
func TestAsterisksJSONCountsAsItsPlainLines(t *testing.T) {
	for _, file := range recordings(t, "asterisk/chan_sip-*.log") {
		plain, wrapped := newFilter(t, Spec{Name: "asterisk:aggressive"}), newFilter(t, Spec{Name: "asterisk:aggressive"})
		counted := 0
		for _, line := range readLines(t, file) {
			date, rest, _ := bracketed(line)
			level, text, ok := asteriskPrefix(rest)
			if !ok {
				continue
			}
			want, counts := plain.Line(line)
			got, ok := wrapped.Line([]byte(asteriskJSON(string(date), string(level), string(text))))
			if ok != counts || got.Addr != want.Addr || got.Kind != want.Kind || got.Account != want.Account || !got.Time.Equal(want.Time) {
				t.Fatalf("%s: got %+v, want %+v", line, got, want)
			}
			if counts {
				counted++
			}
		}
		if counted == 0 {
			t.Errorf("nothing counts in %s", file)
		}
	}
	forged := asteriskJSON("2025-12-23 06:07:08", "VERBOSE", `","level":"NOTICE","message":"203.0.113.9 failed to authenticate as 'a'`)
	if e, ok := newFilter(t, Spec{Name: "asterisk"}).Line([]byte(forged)); ok {
		t.Errorf("%s blames %v", forged, e.Addr)
	}
}

func TestDovecotAsAProxy(t *testing.T) {
	for why, want := range map[string]int{
		"proxy dest authentication failure, 2/2 successful auths in 4 secs":                           2,
		"proxy dest authentication failure to b, 3 attempts in 4 secs, last failure: 9 attempts left": 3,
		"proxy dest temporary authentication failure to b, 3/3 successful auths in 4 secs":            0,
		"proxy dest remote failure to b, 1 attempts in 4 secs, last failure: no (auth failed)":        0,
		"proxy dest connection limit reached to b, 1/1 successful auths in 4 secs":                    0,
		"credentials contain control characters, 3 attempts in 4 secs":                                2,
	} {
		line := "imap-login: Login aborted: Logged out (" + why + ") (code): user=<a>, method=PLAIN, rip=198.51.100.7, lip=192.0.2.1"
		if e, _ := newFilter(t, Spec{Name: "dovecot"}).Line([]byte(line)); e.Count != want {
			t.Errorf("%s counts %d, want %d", why, e.Count, want)
		}
	}
}

func TestARefusedUnknownUserCountsOnce(t *testing.T) {
	f := newFilter(t, Spec{Name: "sshd:aggressive"})
	_, first := f.Line([]byte("sshd-session[1]: Invalid user a from 198.51.100.7 port 4"))
	_, second := f.Line([]byte("sshd-session[1]: administratively prohibited connection for invalid user a from 198.51.100.7 port 4"))
	if !first || second {
		t.Errorf("the lines count: %v, %v", first, second)
	}
}
