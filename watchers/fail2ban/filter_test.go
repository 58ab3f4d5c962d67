package fail2ban

import (
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// A tree is a configuration directory named /f.
type tree map[string]string

func (t tree) ReadOptional(path string) (string, error) {
	if text, ok := t[strings.TrimPrefix(path, "/f/")]; ok {
		return text, nil
	}
	return "", fs.ErrNotExist
}

func (t tree) Glob(dir, pattern string) (paths []string, _ error) {
	for _, name := range slices.Sorted(maps.Keys(t)) {
		path := inDir("/f", name)
		if fits, _ := filepath.Match(filepath.Join(dir, pattern), path); fits {
			paths = append(paths, path)
		}
	}
	return paths, nil
}

func (t tree) matcher(call string) (*Matcher, error) {
	d, err := NewReader("/f", t).Filter(call, "/f", File)
	if err != nil {
		return nil, err
	}
	return d.NewMatcher()
}

func app(definition string) tree { return tree{"filter.d/app.conf": "[Definition]\n" + definition} }

// blamed returns whom each line blames, or -.
func blamed(m *Matcher, lines string) string {
	var all []string
	for line := range strings.SplitSeq(lines, "\n") {
		verdict := "-"
		if failure, _ := m.Line([]byte(line)); failure.Addr.IsValid() {
			verdict = failure.Addr.String()
		}
		all = append(all, verdict)
	}
	return strings.Join(all, " ")
}

func TestMatching(t *testing.T) {
	for name, c := range map[string]struct{ definition, lines, want string }{
		"forms of address": {
			`failregex = ^bad <HOST>(?::\d+)?$`,
			"bad 192.0.2.1\nbad [2001:db8::5]:51234\nbad ::ffff:192.0.2.2\nbad 2001:db8:0:0:0:0:0:1\nbad localhost\nbad 192.0.2.1.example.net\nbad 192.0.2.300",
			"192.0.2.1 2001:db8::5 192.0.2.2 2001:db8::1 - - -",
		},
		"a colon after IPv6":  {`failregex = from <ADDR>`, "from 2001:db8::1: no", "2001:db8::1"},
		"the date is cut out": {`failregex = ^\[\] bad <ADDR>`, "[2026-01-02 03:04:05] bad 192.0.2.1\n[x] bad 192.0.2.1", "192.0.2.1 -"},
		"only the first date": {
			`failregex = ^ bad <ADDR>`, "x 2026-01-02 03:04:05\nJan  2 03:04:05 bad 192.0.2.1 2026-01-02 03:04:05", "- 192.0.2.1",
		},
		"a year after the same time": {`failregex = ^ bad <ADDR>`, "Jan  2 03:04:05 bad 192.0.2.1\nJan  2 03:04:05 2026 bad 192.0.2.2", "192.0.2.1 192.0.2.2"},
		"no dates":                   {"failregex = ^03:04:05 <ADDR>\ndatepattern = {NONE}", "03:04:05 192.0.2.1", "192.0.2.1"},
		"ignoreregex":                {"failregex = bad <ADDR>\nignoreregex = monitor$", "bad 192.0.2.1 monitor\nbad 192.0.2.1", "- 192.0.2.1"},
		"Unicode words":              {`failregex = ^\w+ from <ADDR>`, "jürgen from 192.0.2.1", "192.0.2.1"},
		"Unicode when backtracking":  {`failregex = ^(?!ok)\S+ from <ADDR>`, "jü\xffrgen from 192.0.2.1\nok from 192.0.2.1", "192.0.2.1 -"},
		"numbered references":        {`failregex = ^(?P<a>x)(['"])<ADDR>\2`, "x'192.0.2.1'\nx'192.0.2.1\"", "192.0.2.1 -"},
		"Python's spellings":         {`failregex = (?i)^a{,2}[[\]]{b}(?#c)\101 <ADDR>\s\Z`, "AA[{B}a 192.0.2.1\naaa[{b}a 192.0.2.1", "192.0.2.1 -"},
		"long repeats":               {`failregex = ^.{0,2000}bad <ADDR>`, "so bad 192.0.2.1", "192.0.2.1"},
		"an id is no address":        {`failregex = ^<F-ID>\S+</F-ID> at <ADDR>`, "bob at 192.0.2.1", "-"},
		"a window": {
			"failregex = ^open (?P<n>\\d) <ADDR>$<SKIPLINES>^fail (?P=n)$\nmaxlines = 3",
			"open 1 192.0.2.1\nopen 2 192.0.2.2\nfail 1\nfail 2\nfail 2\nopen 3 192.0.2.3\na\nb\nfail 3", "- - 192.0.2.1 192.0.2.2 - - - - -",
		},
		"connections": {
			"prefregex = ^<F-MLFID>\\d+</F-MLFID> <F-CONTENT>.+</F-CONTENT>$\n" +
				"failregex = ^<F-NOFAIL>from</F-NOFAIL> <ADDR>\n ^wrong\n ^<F-MLFGAINED>in</F-MLFGAINED>\n ^<F-NOFAIL><F-MLFFORGET>bye</F-MLFFORGET></F-NOFAIL>",
			"1 from 192.0.2.1\n2 wrong\n1 wrong\n2 from 192.0.2.2\n1 bye\n1 wrong\n3 wrong\n3 in\n3 from 192.0.2.3", "- - 192.0.2.1 192.0.2.2 - - - - -",
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, err := app(c.definition).matcher("app")
			check(t, err)
			if got := blamed(m, c.lines); got != c.want {
				t.Errorf("got %s, want %s", got, c.want)
			}
		})
	}
}

func TestLayersOfFiles(t *testing.T) {
	files := tree{
		"filter.d/base.conf":  "[DEFAULT]\nword = stock\n",
		"filter.d/base.local": "[DEFAULT]\nword: mine ; a remark\n",
		"filter.d/app.conf": "[INCLUDES]\nbefore = base.conf\n  absent.conf\n  app.conf\n[Definition]\nre-a = a\nre-b = b,c\n" +
			"failregex = %(word)s <re-<mode>> 5%% <HOST>\n# a remark\n\n  %(__name__)s <HOST>\n[Init]\nmode = a\n",
		"filter.d/app.local": "[Definition]\nFailRegex = %(known/failregex)s\n\tmore <HOST>\n",
		"elsewhere/own.conf": "[INCLUDES]\nbefore = base.conf\n[Definition]\nfailregex = %(word)s <HOST>",
	}
	for call, want := range map[string]string{
		"app":                            "mine a 5% <HOST>|Definition <HOST>|more <HOST>",
		`app[mode=b][ word = "x, [y]" ]`: "x, [y] b,c 5% <HOST>|Definition <HOST>|more <HOST>",
		"elsewhere/own.conf":             "mine <HOST>",
	} {
		d, err := NewReader("/f", files).Filter(call, "/f", File)
		check(t, err)
		if got := strings.Join(d.Fail, "|"); got != want {
			t.Errorf("%s: got %s, want %s", call, got, want)
		}
	}
}

func TestFaultsOfFiltersAreNamed(t *testing.T) {
	growing := "failregex = <a>\na = <a><a><a><a>" + strings.Repeat("x", 1000)
	for definition, want := range map[string]string{
		"":                                     "no failregex",
		"failregex = bad":                      "has no <HOST>",
		"failregex = <HOST>\n^other":           "app.conf:3",
		"failregex = 5% <HOST>":                "write %% for a percent sign",
		"failregex = %(gone)s <HOST>":          "%(gone)s is not set",
		"failregex = %(failregex)s":            "refers to itself",
		growing:                                "refers to itself",
		"failregex = (<HOST>":                  "never closed",
		"failregex = [z-a]<HOST>":              "failregex `[z-a]<HOST>`",
		"failregex = <HOST>\n <mdre-agresive>": "<mdre-agresive> is not set",
		"failregex = <HOST>\nmaxlines = many":  "maxlines",
		"failregex = <HOST>\ndatepattern=%%Q":  `"%Q" stands for no part`,
	} {
		if _, err := app(definition).matcher("app"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", definition, err, want)
		}
	}
	for call, want := range map[string]string{"other": "/f/filter.d/other.conf", "app[mode": "key=value", "": "name a filter"} {
		if _, err := app("").matcher(call); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", call, err, want)
		}
	}
}

func TestASlowLineIsSkipped(t *testing.T) {
	m, err := app(`failregex = ^(?!x)(?:a|aa)+b <ADDR>`).matcher("app")
	check(t, err)
	if _, err := m.Line([]byte(strings.Repeat("a", 60) + "!b 192.0.2.1")); !errors.Is(err, ErrTooSlow) {
		t.Errorf("got %v", err)
	}
	if got := blamed(m, "aab 192.0.2.1"); got != "192.0.2.1" {
		t.Errorf("the next line blames %s", got)
	}
}

func TestALineWithoutADateTakesTheLast(t *testing.T) {
	m, err := app(`failregex = bad <ADDR>`).matcher("app")
	check(t, err)
	blamed(m, "2026-01-02T03:04:05.5+01:00 trouble")
	failure, err := m.Line([]byte("bad 192.0.2.1"))
	check(t, err)
	if want := time.Date(2026, 1, 2, 2, 4, 5, 5e8, time.UTC); !failure.Time.Equal(want) {
		t.Errorf("got %v", failure.Time)
	}
}

func FuzzFilter(f *testing.F) {
	f.Add("failregex = ^<a> <HOST>$\na = %(b)s\nb = x\ndatepattern = ^%%Y(%%m)", "app[b='y']", "202601x 192.0.2.1")
	f.Add("prefregex = ^<F-MLFID>\\d</F-MLFID><F-CONTENT>.+</F-CONTENT>$\nfailregex = (?!a)<SUBNET>\ndatepattern = {LEPOCH}", "app", "1::1/64")
	f.Add("failregex = a<SKIPLINES>(b)?(?(2)<ADDR>|c)\nmaxlines = 3\ndatepattern = {NONE}", "app", "a\nx\nb192.0.2.1")
	f.Fuzz(func(t *testing.T, definition, call, lines string) {
		m, err := app(definition).matcher(call)
		if err != nil {
			return
		}
		for line := range strings.SplitSeq(lines, "\n") {
			if failure, err := m.Line([]byte(line)); err != nil && failure.Addr.IsValid() {
				t.Errorf("%v is blamed in spite of %v", failure.Addr, err)
			}
		}
	})
}

// Looking for the literals first must never lose a match.
func FuzzLiterals(f *testing.F) {
	f.Add(`a(?:bc|d)+e?f{0,2}(?i:g)$`, "xadbcG")
	f.Add(`(?<!b)(a)(?!c)(?(1)d|e)\1`, "ada")
	f.Fuzz(func(t *testing.T, python, text string) {
		e, err := compile(python, false)
		sketch := sketchOf([]byte(text))
		if err != nil || sketch.covers(&e.sketch) && e.literals.allIn([]byte(text)) {
			return
		}
		e, err = compileFor(python, false, false)
		if err != nil {
			return
		}
		e.literals = nil
		if m, _ := e.find([]byte(text)); m != nil {
			t.Error("the text matches without the literals")
		}
	})
}
