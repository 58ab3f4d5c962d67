package filter

import (
	"bytes"
	"net/netip"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"autoban/watchers"
)

func newFilter(t testing.TB, spec Spec) *Filter {
	t.Helper()
	f, err := New(spec)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func readLines(t testing.TB, file string) [][]byte {
	t.Helper()
	data, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	lines := bytes.Split(bytes.TrimSuffix(data, []byte("\n")), []byte("\n"))
	for i := range lines {
		lines[i] = bytes.TrimSuffix(lines[i], []byte("\r"))
	}
	return lines
}

// counts holds a number for each source: 198.51.100 is left off, and an IPv6 /64 is "good6" or "bad6".
type counts map[string]int

func (c counts) with(more counts) counts {
	sum := counts{}
	for _, part := range []counts{c, more} {
		for source, n := range part {
			sum[source] += n
		}
	}
	return sum
}

func shorten(addr netip.Addr) string {
	switch text := addr.String(); {
	case strings.HasPrefix(text, "2001:db8:bad:1:"):
		return "bad6"
	case strings.HasPrefix(text, "2001:db8:600d:"):
		return "good6"
	default:
		return strings.TrimPrefix(text, "198.51.100")
	}
}

func count(t *testing.T, name, file string) (failures, successes counts) {
	t.Helper()
	f := newFilter(t, Spec{Name: name})
	failures, successes = counts{}, counts{}
	for _, line := range readLines(t, file) {
		var event watchers.Event
		var ok bool
		if strings.HasSuffix(file, ".jsonl") {
			entry, err := ParseEntry(line)
			if err != nil {
				t.Fatal(err)
			}
			event, ok = f.Entry(entry)
		} else {
			event, ok = f.Line(line)
		}
		if !ok {
			continue
		}
		if event.Time.IsZero() {
			t.Errorf("no time in %s", line)
		}
		if source := shorten(event.Addr); event.Kind == watchers.Success {
			successes[source] += event.Count
		} else if event.Part != watchers.Answer {
			failures[source] += event.Count
		}
	}
	return failures, successes
}

// The numbers follow from what each client did: see testdata/README.md.
func TestRecordings(t *testing.T) {
	t.Parallel()
	var (
		guesses  = counts{".41": 3, ".42": 2, "bad6": 1}
		logins   = counts{".40": 2, ".43": 1}
		sip      = counts{".11": 12, ".16": 10, "bad6": 12, ".21": 2, ".23": 2, ".24": 2}
		pjsip    = sip.with(counts{".12": 3, ".13": 12, ".15": 11, ".17": 4, ".18": 4, ".19": 11, ".22": 3})
		chanSIP  = sip.with(counts{".12": 3, ".15": 11, ".18": 4})
		phones   = counts{".10": 15, "good6": 3, ".21": 1, "127.0.0.1": 1}
		iax      = each(".43 .44 .48 .49 .50 .54 .56 .57").with(counts{".41": 3, ".42": 2})
		exim     = guesses.with(counts{".43": 1, ".44": 2, ".45": 1, ".51": 1})
		postfix  = guesses.with(counts{".43": 1, ".44": 3, ".45": 1})
		smtpJunk = each(".46 .47 .48 .49 .50 .51 .52 .53 .54 .55")
		web      = guesses.with(counts{".43": 1, ".44": 3, ".45": 1})
		scans    = counts{".50": 1, ".54": 3}
		vsftpd   = guesses.with(counts{".43": 1, ".44": 3, ".50": 1})
	)
	tested := 0
	for _, c := range []struct {
		glob                         string
		failures, successes, hostile counts
	}{
		{"sshd/[aj]*", counts{".31": 5, ".32": 3, "bad6": 2}.with(each(".33 .34 .35 .36")), counts{".30": 2, ".33": 1}, each(".37")},
		{"sshd/8.4-*", guesses.with(each(".43 .44 .48 .50")), logins, each(".46 .47 .49")},
		{"sshd/10.0-*", guesses.with(each(".43 .44 .48 .50")), logins, each(".46 .47 .49 .51")},
		{"asterisk/pjsip-security.log", pjsip, phones, nil},
		{"asterisk/pjsip-messages.log", pjsip.with(counts{".20": 11, ".26": 11}), nil, nil},
		{"asterisk/chan_sip-security.log", chanSIP.with(counts{".17": 4}), phones.with(each(".25")), nil},
		{"asterisk/chan_sip-messages.log", chanSIP, nil, nil},
		{"asterisk/16-chan_sip-messages.log", iax.with(each(".51 .53")), nil, nil},
		{"asterisk/16-chan_sip-syslog.log", iax.with(each(".51 .52 .53")), nil, nil},
		{"asterisk/16-pjsip-*", iax.with(counts{".51": 1, ".52": 1, ".55": 1}), nil, each(".46 .53")},
		{"postfix/3.5-*", postfix, logins, smtpJunk},
		{"postfix/3.10-*", postfix.with(counts{".41": -1}), logins, smtpJunk},
		{"dovecot/*", guesses.with(counts{".44": 3, ".50": 1, ".52": 1}), logins, each(".45 .46 .47 .49 .51")},
		{"exim/4.94-*", exim, logins, each(".46 .48 .49 .50 .54 .55")},
		{"exim/4.98-[ms]*", exim, logins, each(".46 .48 .49 .50 .52 .54 .54 .55")},
		{"exim/*-reject.log", exim, nil, each(".46 .48 .50 .54 .55")},
		{"nginx/*-error.log", guesses.with(counts{".43": 1, ".44": 3, ".45": 1}), nil, each(".46 .48 .49 .50 .51 .51")},
		{"nginx/*-mail.log", counts{".41": 3, ".43": 3}.with(each(".42 bad6 .45 .46 .48")), nil, each(".47")},
		{"apache/*-layouts.log", counts{".41": 6, "bad6": 6}, nil, nil},
		{"nginx/*-syslog.log", guesses.with(counts{".43": 1, ".44": 4, ".45": 1}), nil, each(".48 .51 .51")},
		{"nginx/*-access.log", nil, nil, nil},
		{"apache/*-http2.log", each(".41"), nil, nil},
		{"apache/*-error.log", guesses.with(counts{".43": 1, ".44": 4, ".45": 1, ".52": 2}), nil, each(".48 .49 .50")},
		{"http/*-combined.log", web, logins, scans},
		{"http/caddy-*", web, logins, scans},
		{"http/haproxy-*-syslog.log", web, logins, scans},
		{"http/haproxy-*-stock.log", nil, nil, scans},
		{"vsftpd/*[3g].log", vsftpd, logins, nil},
		{"vsftpd/*-protocol.log", vsftpd, logins, each(".46 .48")},
		{"kamailio/5.4-*", guesses.with(each(".43 .44 .45")), logins, counts{".46": 1, ".51": 7}},
		{"kamailio/6.0-*", guesses.with(each(".43 .44")), logins, counts{".46": 1, ".51": 7}},
	} {
		name := path.Dir(c.glob)
		for _, file := range recordings(t, c.glob) {
			tested++
			failures, successes := count(t, name, file)
			aggressive, _ := count(t, name+":aggressive", file)
			want := []counts{c.failures.with(nil), c.successes.with(nil), c.failures.with(c.hostile)}
			if diff := cmp.Diff(want, []counts{failures, successes, aggressive}); diff != "" {
				t.Errorf("%s: failures, successes, aggressive failures (-want +got):\n%s", file, diff)
			}
		}
	}
	if all := len(recordings(t, "*/*.*")); tested != all {
		t.Errorf("%d recordings tested, of %d", tested, all)
	}
}

// reported holds lines that were written after public reports, and are no recordings.
const reported = "testdata/reported/"

func TestReportedLines(t *testing.T) {
	t.Parallel()
	for _, row := range readLines(t, reported+"expected.tsv")[1:] {
		cells := strings.Split(string(row), "\t")
		file, name, source, want := reported+cells[0], cells[1], shorten(netip.MustParseAddr(cells[2])), cells[3]
		if failures, _ := count(t, name, file); strconv.Itoa(failures[source]) != want {
			t.Errorf("%s finds %v in %s, want %s of %s: %s", name, failures, file, want, source, cells[4])
		}
		if mild, ok := strings.CutSuffix(name, ":aggressive"); ok {
			if failures, _ := count(t, mild, file); len(failures) > 0 {
				t.Errorf("%s finds %v in %s", mild, failures, file)
			}
		}
	}
}

func each(sources string) counts {
	c := counts{}
	for source := range strings.FieldsSeq(sources) {
		c[source]++
	}
	return c
}

func recordings(t testing.TB, glob string) []string {
	t.Helper()
	files, err := filepath.Glob("testdata/" + glob)
	files = slices.DeleteFunc(files, func(file string) bool { return strings.HasPrefix(file, reported) })
	if err != nil || len(files) == 0 {
		t.Fatalf("no recording is %s: %v", glob, err)
	}
	return files
}

func TestNoFilterCountsAnotherProgramsLog(t *testing.T) {
	t.Parallel()
	for _, file := range recordings(t, "*/*.*") {
		for _, name := range Names() {
			if name == filepath.Base(filepath.Dir(file)) || name == "http" && strings.Contains(file, "access") {
				continue
			}
			if failures, successes := count(t, name+":aggressive", file); len(failures)+len(successes) > 0 {
				t.Errorf("%s finds %v and %v in %s", name, failures, successes, file)
			}
		}
	}
}

func TestRecognisesOnlyItsOwnLog(t *testing.T) {
	t.Parallel()
	for _, file := range recordings(t, "*/*.log") {
		lines := readLines(t, file)
		for _, name := range Names() {
			own := name == filepath.Base(filepath.Dir(file)) && !strings.Contains(file, "access") ||
				name == "http" && strings.Contains(file, "access") ||
				name == "dovecot" && strings.Contains(file, "postfix") // It checked the passwords.
			if got := slices.ContainsFunc(lines, newFilter(t, Spec{Name: name}).Recognises); got != own {
				t.Errorf("%s recognises %s: %v", name, file, got)
			}
		}
	}
}

func TestLinesCostNoAllocation(t *testing.T) {
	var lines [][]byte
	for _, file := range recordings(t, "*/*.log") {
		lines = append(lines, readLines(t, file)...)
	}
	lines = append(lines, []byte(`{"log":"GET / \u003c\n","stream":"stdout","time":"2026-12-21T12:00:00.1Z"}`))
	for _, prefix := range prefixesOf(newFilter(t, Spec{Name: "sshd"})) {
		lines = append(lines, []byte(prefix+"Starting session"))
	}
	specs := []Spec{{Match: []string{`no such text from <ADDR>`}, Contains: []string{"no such text"}},
		{Address: "request.remote_ip", Failure: []string{"status=418"}}}
	for _, name := range Names() {
		specs = append(specs, Spec{Name: name})
	}
	for _, spec := range specs {
		f, forgetful := newFilter(t, spec), newFilter(t, spec)
		quiet := slices.DeleteFunc(slices.Clone(lines), func(line []byte) bool {
			if forgetful.program != nil {
				forgetful.grammar = forgetful.program.newGrammar()
			}
			_, counted := f.Line(line)
			_, alone := forgetful.Line(line)
			return counted || alone
		})
		if n := testing.AllocsPerRun(3, func() {
			for _, line := range quiet {
				f.Line(line)
			}
		}); n > 0 {
			t.Errorf("%+v: %v allocations for %d lines that do not match", spec, n, len(quiet))
		}
	}
}

func BenchmarkRecordings(b *testing.B) {
	for _, name := range Names() {
		var lines [][]byte
		for _, file := range recordings(b, name+"/*.log") {
			lines = append(lines, readLines(b, file)...)
		}
		b.Run(name, func(b *testing.B) {
			f := newFilter(b, Spec{Name: name})
			for i := 0; b.Loop(); i++ {
				f.Line(lines[i%len(lines)])
			}
		})
	}
}

func TestAFreshSecurityLogIsRecognised(t *testing.T) {
	banner := readLines(t, "testdata/asterisk/16-chan_sip-messages.log")[0]
	if !newFilter(t, Spec{Name: "asterisk"}).Recognises(banner) {
		t.Errorf("%s is not recognised", banner)
	}
}
