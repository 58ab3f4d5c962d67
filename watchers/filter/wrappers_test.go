package filter

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"autoban/watchers/fail2ban"
)

const engineTime = "2026-03-02T12:08:27.5Z"

func inDocker(stream, text string) string {
	quoted, _ := json.Marshal(text)
	return fmt.Sprintf(`{"log":%s,"stream":"%s","time":"%s"}`, quoted, stream, engineTime)
}

func failregex(patterns ...string) Spec {
	return Spec{Name: "fail2ban:app", Fail2ban: &fail2ban.Definition{Name: "app", Fail: patterns, MaxLines: 1}}
}

func TestEveryFilterSeesThroughWrappers(t *testing.T) {
	t.Parallel()
	const plain = `WARN bad "a" on 192.0.2.1 from 198.51.100.7`
	const coloured = "\x1b[1;33mWARN\x1b[0m bad \"a\" on 192.0.2.1 from \x1b[1m198.51.100.7\x1b[m"
	for _, c := range []struct {
		spec  Spec
		lines []string
	}{
		{failregex(`^WARN bad "\w+" on \S+ from <HOST>$`), []string{plain, coloured}},
		{Spec{Match: []string{`^WARN bad "\w+" on \S+ from <ADDR>$`}}, []string{plain, coloured}},
		{Spec{Login: []string{`^WARN bad "\w+" on \S+ from <ADDR>$`}}, []string{plain, coloured}},
		{Spec{Contains: []string{` bad "`}}, []string{plain, coloured}},
		{Spec{Address: "ip", Failure: []string{"a=b"}}, []string{`{"a":"b","ip":"198.51.100.7"}`, "\x1b[31m{\"a\":\"b\",\"ip\":\"198.51.100.7\"}\x1b[0m"}},
		{Spec{Name: "http"}, []string{`198.51.100.7 - a [21/Dec/2026:12:00:00 +0000] "GET / HTTP/1.1" 401 5`}},
	} {
		for _, line := range c.lines {
			for _, record := range []string{line, inDocker("stdout", line+"\n"), engineTime + " stderr F " + line} {
				f := newFilter(t, c.spec)
				e, _ := f.Line([]byte(record))
				if e.Addr.String() != client || !f.Recognises([]byte(record)) || record != line && e.Time.UTC().Format(time.RFC3339Nano) != engineTime {
					t.Errorf("%+v reads %q as %+v", c.spec, record, e)
				}
			}
			if c.spec.Name == "" {
				if e, _ := newFilter(t, c.spec).Entry(Entry{message: []byte(line)}); e.Addr.String() != client {
					t.Errorf("%+v reads the entry %q as %+v", c.spec, line, e)
				}
			}
		}
	}
	if e, _ := newFilter(t, failregex(`^WARN .* from <HOST>$`)).Entry(Entry{message: []byte(coloured)}); e.Addr.String() != client {
		t.Errorf("fail2ban's filter reads a coloured entry as %+v", e)
	}
}

func TestKubernetesTimesOfEveryLength(t *testing.T) {
	t.Parallel()
	for digits := range len(".123456789") + 1 {
		for _, zone := range []string{"Z", "+01:00"} {
			stamp := "2026-03-02T12:08:27" + strings.TrimSuffix(".123456789"[:digits], ".") + zone
			if line, written := new(wrappers).unwrap([]byte(stamp + " stdout F ::::: a")); string(line) != "::::: a" || string(written) != stamp {
				t.Errorf("after %s: got %q at %s", stamp, line, written)
			}
		}
	}
}

func TestFiltersForTheRawLineGoOnWorking(t *testing.T) {
	t.Parallel()
	record := inDocker("stderr", "bad \"a\" from 198.51.100.7\n")
	for pattern, line := range map[string]string{
		`^\{"log":"bad .* from <ADDR>\\n","stream":"stderr"`: record,
		`from <ADDR>\\n"`:           record,
		`stderr F bad from <ADDR>$`: engineTime + " stderr F bad from 198.51.100.7",
		`\[31mbad from <ADDR>`:      "\x1b[31mbad from 198.51.100.7\x1b[0m",
	} {
		for _, spec := range []Spec{failregex(pattern), {Match: []string{pattern}}} {
			if got := events(newFilter(t, spec), line); !strings.HasPrefix(got, "failure 1 .7 ") {
				t.Errorf("%s, as %q, reads %q as %q", pattern, spec.Name, line, got)
			}
		}
	}
	if got := events(newFilter(t, failregex(`bad \\"\w+\\" from <HOST>`)), record); got != "failure 1 .7  failregex" {
		t.Errorf("a filter for escaped quotes finds %q", got)
	}
	forged := inDocker("stdout", `GET /from 203.0.113.9\n","stream"`+"\n")
	if got := events(newFilter(t, failregex(`from <HOST>\\n","stream"`)), forged); got != "" {
		t.Errorf("a client's copy of Docker's JSON counts as %q", got)
	}
}

func TestIgnoreSeesTheLineWithAndWithoutItsWrappers(t *testing.T) {
	t.Parallel()
	for _, spec := range []Spec{failregex(`from <HOST>`), {Match: []string{`from <ADDR>`}}} {
		for ignore, want := range map[string]bool{`^bad from`: false, ` stdout F `: false, `\[31m`: false, `good`: true} {
			spec.Ignore = []string{ignore}
			if _, ok := newFilter(t, spec).Line([]byte(engineTime + " stdout F \x1b[31mbad\x1b[0m from 198.51.100.7")); ok != want {
				t.Errorf("%+v: counted %v", spec, ok)
			}
		}
	}
}

// inPieces cuts a line as Docker and as Kubernetes do, with a line of the other stream after each piece.
func inPieces(line string) (dockers, kubernetes string) {
	for ; len(line) >= dockerPiece; line = line[dockerPiece:] {
		dockers += inDocker("stdout", line[:dockerPiece]) + "\n" + inDocker("stderr", "other\n") + "\n"
		kubernetes += engineTime + " stdout P " + line[:dockerPiece] + "\n" + engineTime + " stderr F other\n"
	}
	return dockers + inDocker("stdout", line+"\n"), kubernetes + engineTime + " stdout F " + line
}

func TestPiecesAreReadAsOneLine(t *testing.T) {
	t.Parallel()
	const access = `%s - a [21/Dec/2026:12:00:00 +0000] "GET / HTTP/1.1" 401 5 `
	own, forged := fmt.Sprintf(access, client), fmt.Sprintf(access, bystander)
	short := engineTime + " stdout P a\n" + engineTime + " stdout F " + forged
	if got := events(newFilter(t, Spec{Match: []string{`^<ADDR> - `}}), short); got != "" {
		t.Errorf("a last piece reads as %q", got)
	}
	for _, spec := range []Spec{{Name: "http"}, {Match: []string{`^<ADDR> - `}}, failregex(`^<HOST> - `)} {
		for size, want := range map[int]int{dockerPiece: 2, 3 * dockerPiece: 2, 5 * dockerPiece: 1} {
			dockers, kubernetes := inPieces(own + strings.Repeat("x", size-len(own)) + forged)
			for _, records := range []string{dockers, kubernetes} {
				got := events(newFilter(t, spec), records+"\n"+inDocker("stdout", own+"\n"))
				if strings.Count(got, "failure 1 .7 ") != want || strings.Contains(got, bystander) {
					t.Errorf("%+v reads %d bytes in %.30s as %q", spec, size, records, got)
				}
			}
		}
	}
}

func FuzzWrappers(f *testing.F) {
	f.Add("\x1b[1m\x1b[2J\x1b", uint16(dockerPiece-2))
	f.Add(engineTime+" stdout P a", uint16(0))
	f.Fuzz(func(t *testing.T, text string, padding uint16) {
		new(wrappers).unwrap([]byte(text))
		if plain := new(Filter).withoutColours([]byte(text)); !strings.Contains(text, "\x1b[") && string(plain) != text {
			t.Fatalf("%q became %q", text, plain)
		}
		want := strings.Repeat("x", int(padding)/2) + strings.Map(func(r rune) rune { return max(r%128, 14) }, text[:min(len(text), 1000)])
		dockers, kubernetes := inPieces(want)
		for _, records := range []string{dockers, kubernetes} {
			var w wrappers
			var got []byte
			for record := range strings.SplitSeq(records, "\n") {
				got, _ = w.unwrap([]byte(record))
			}
			if string(got) != want {
				t.Fatalf("%q became %q", want, got)
			}
		}
	})
}
