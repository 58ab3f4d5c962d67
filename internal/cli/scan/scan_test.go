package scan

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"
	encodings "golang.org/x/text/encoding/unicode"

	"autoban/internal/base/lines"
	"autoban/internal/modules"
	"autoban/watchers/filter"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func sshd(t testing.TB, conf, policy string) Options {
	t.Helper()
	c, err := modules.Parse("autoban.conf", conf, nil)
	check(t, err)
	p, err := c.FindPolicy(policy)
	check(t, err)
	return Options{Filter: filter.Spec{Name: "sshd"}, Config: &c.Settings, Policy: p}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func try(t testing.TB, options Options, readers ...io.Reader) (*Report, error) {
	t.Helper()
	s, err := New(options)
	check(t, err)
	var inputs []Input
	for i, r := range readers {
		inputs = append(inputs, Input{fmt.Sprint("log", i), r})
	}
	return s.Run(t.Context(), inputs)
}

func run(t testing.TB, options Options, logs ...string) *Report {
	t.Helper()
	var readers []io.Reader
	for _, log := range logs {
		readers = append(readers, strings.NewReader(log))
	}
	report, err := try(t, options, readers...)
	check(t, err)
	return report
}

func logged(minute int, format string, args ...any) string {
	at := time.Date(2026, 3, 2, 0, minute, 0, 0, time.UTC)
	return at.Format(time.RFC3339) + " host1 sshd[1]: " + fmt.Sprintf(format, args...) + "\n"
}

func failures(addr string, minutes ...int) (log string) {
	for _, minute := range minutes {
		log += logged(minute, "Failed password for root from %s port 4 ssh2", addr)
	}
	return log
}

func verdicts(r *Report) string {
	var all []string
	for _, s := range r.Sources {
		all = append(all, fmt.Sprintf("%s %d %s%s", s.Addr, s.Failures, s.Verdict, sentences(s.Sentences)))
	}
	return strings.Join(all, "; ")
}

func gzipped(t testing.TB, text string) string {
	t.Helper()
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, err := io.WriteString(w, text)
	check(t, err)
	check(t, w.Close())
	return b.String()
}

func TestLadderRunsOnTheLogsClock(t *testing.T) {
	t.Parallel()
	const a = "198.51.100.7"
	for _, c := range []struct{ name, conf, policy, log, want string }{
		{name: "too slow", log: failures(a, 0, 20, 40, 60), want: a + " 4 watch"},
		{name: "each failure renews the watch", log: failures(a, 0, 19, 38), want: a + " 3 jail 20m"},
		{name: "nothing counts in jail", log: failures(a, 0, 0, 0, 1, 19), want: a + " 5 jail 20m"},
		{name: "parole", log: failures(a, 0, 0, 0, 21, 142, 863), want: a + " 6 jail 20m, 2h, 12h, 3d"},
		{name: "forgotten", log: failures(a, 0, 0, 0, 41, 41, 41), want: a + " 6 jail 20m, 20m"},
		{name: "the clock steps back", log: failures(a, 60, 0, 1), want: a + " 3 jail 20m"},
		{name: "no times", log: strings.Repeat("Failed password for a from "+a+" port 4 ssh2\n", 3), want: a + " 3 jail 20m"},
		{name: "one /64", log: failures("2001:db8::1", 0, 0) + failures("2001:db8::2", 0), want: "2001:db8::/64 3 jail 20m"},
		{name: "ipv6prefix", conf: "ipv6prefix = 128", log: failures("2001:db8::1", 0, 0) + failures("2001:db8::2", 0),
			want: "2001:db8::1 2 watch; 2001:db8::2 1 watch"},
		{name: "never jailed", conf: "whitelist = 198.51.100.0/24", log: failures(a, 0, 0, 0) + failures("127.0.0.1", 0, 0, 0),
			want: "127.0.0.1 3 spared; " + a + " 3 whitelist"},
		{name: "part of a /64 is listed", conf: "whitelist = 2001:db8::1", log: failures("2001:db8::1", 0, 0) + failures("2001:db8::2", 0),
			want: "2001:db8::/64 3 watch"},
		{name: "trusted", conf: "trusttime = 1d", log: logged(0, "Accepted password for a from %s port 3 ssh2", a) + failures(a, 1, 2, 3),
			want: a + " 3 watch"},
		{name: "then", policy: "ssh", log: failures(a, 0, 100, 200),
			conf: "[policy.ssh]\nmaxcount = 1\nthen = again\n[policy.again]\nwatchtime = 1d\njailtime = forever",
			want: a + " 3 jail 20m, 20m, 20m, forever in again"},
		{name: "many sentences", conf: "repeatmult = 1", log: failures(a, 0, 0, 0, 21, 42, 63, 84, 105, 126, 147),
			want: a + " 10 jail 20m, 20m, 20m, 20m, 20m, 2 more, 20m"},
	} {
		if got := verdicts(run(t, sshd(t, "[autoban]\nmaxcount = 3\n"+c.conf, c.policy), c.log)); got != c.want {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
	}
}

// This also holds the batches and the merge against one plain stream.
func TestInputsMayComeInAnyOrder(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	var whole strings.Builder
	var parts [5]strings.Builder
	for minute := range 10_000 {
		line := failures(fmt.Sprint("198.51.100.", random.IntN(15)), minute)
		whole.WriteString(line)
		parts[(minute/2500+random.IntN(2))%len(parts)].WriteString(line)
	}
	options := sshd(t, "", "")
	want := run(t, options, whole.String())
	got := run(t, options, parts[3].String(), gzipped(t, parts[0].String()), "", parts[4].String(), parts[2].String(), parts[1].String())
	if diff := cmp.Diff(want, got); diff != "" || want.Failures != 10_000 || len(want.Sources[0].Sentences) < 2 {
		t.Errorf("%s (-want +got):\n%s", verdicts(want), diff)
	}
}

func TestLogsAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"auth-iso-time.log", "journal.jsonl"} {
		data, err := os.ReadFile("../../../watchers/filter/testdata/sshd/" + name)
		check(t, err)
		clean := string(data)
		crlf := strings.ReplaceAll(clean, "\n", "\r\n")
		utf16 := func(order encodings.Endianness) string {
			text, err := encodings.UTF16(order, encodings.UseBOM).NewEncoder().String(crlf)
			check(t, err)
			return text
		}
		want := run(t, sshd(t, "", ""), clean)
		for form, log := range map[string]string{
			"BOM": "\ufeff" + clean, "CRLF": crlf, "no last line end": strings.TrimSpace(clean),
			"UTF-16LE": utf16(encodings.LittleEndian), "UTF-16BE": utf16(encodings.BigEndian),
			"gzip": gzipped(t, utf16(encodings.LittleEndian)), "Latin-1": strings.ReplaceAll(clean, "oracle", "caf\xe9"),
		} {
			got, err := try(t, sshd(t, "", ""), iotest.HalfReader(strings.NewReader(log)))
			if diff := cmp.Diff(want, got); err != nil || diff != "" || want.Failures != 14 {
				t.Errorf("%s as %s: %v (-want +got):\n%s", name, form, err, diff)
			}
		}
	}
}

func TestBadInput(t *testing.T) {
	t.Parallel()
	log := failures("198.51.100.7", 0)
	long := run(t, sshd(t, "", ""), strings.Repeat("x", lines.Max+1)+"\n"+log)
	if long.Lines != 2 || long.Failures != 1 || long.Skipped["too_long"] != 1 {
		t.Errorf("after a long line: %+v", long)
	}
	entry := `{"__CURSOR":"a","_UID":"0","SYSLOG_IDENTIFIER":"sshd","MESSAGE":"Invalid user a from 198.51.100.8"}` + "\n"
	if got := run(t, sshd(t, "", ""), log+entry, entry+log); got.Failures != 2 || got.Skipped["not_json"] != 1 {
		t.Errorf("a log and a journal that hold each other's lines: %+v", got)
	}
	packed := gzipped(t, log)
	for want, r := range map[string]io.Reader{
		"read log1: the compressed data is cut short": strings.NewReader(packed[:len(packed)-9]),
		"read log1: it is neither text nor gzip":      strings.NewReader("\xfd7zXZ\x00"),
		"read log1: timeout":                          iotest.TimeoutReader(strings.NewReader(log)),
	} {
		if _, err := try(t, sshd(t, "", ""), strings.NewReader(strings.Repeat(log, 50_000)), r); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want %q", err, want)
		}
	}
}

func FuzzMatchesCannotSteerATerminal(f *testing.F) {
	f.Add("\x1b[2J\x1b]0;title\a")
	f.Add("\x9b2J \u009b2J \x7f \r \u202e é")
	options := sshd(f, "", "")
	options.Filter = filter.Spec{Match: []string{`(?s)^<ADDR> (?P<user>.*)`}}
	f.Fuzz(func(t *testing.T, text string) {
		var shown []string
		options.Matched = func(m *Match) {
			m.Input = text
			asJSON, err := json.Marshal(m)
			check(t, err)
			shown = append(shown, m.String(), string(asJSON))
		}
		run(t, options, "198.51.100.7 "+text)
		if len(shown) == 0 && len(text) < 1000 {
			t.Fatal("no match")
		}
		if all := strings.Join(shown, " "); !utf8.ValidString(all) || slices.ContainsFunc([]rune(all), func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Fatalf("%q", all)
		}
	})
}
