package fail2ban

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

// These come with Debian's package, which tests/packages.txt names.
const samplesDir = "/usr/lib/python3/dist-packages/fail2ban/tests/files/logs"

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type label struct {
	Match                            bool
	Host, IP4, IP6, Time, Constraint string
}

// A variant is the filter under one set of options.
type variant struct {
	*Matcher
	options map[string]any
}

// A sampleRun replays the test logs of one filter.
type sampleRun struct {
	*testing.T
	*tally
	filter   string
	common   map[string]any
	variants []variant
	matchers map[string]*Matcher
}

type tally struct {
	failures, others int      // labelled lines that name an address, and those that must not count
	wrong            []string // FILE:LINE
	timed            int
	mistimed         []string
}

var remark = regexp.MustCompile(`^#+ ?(failJSON|fileOptions|filterOptions|addFILE):(.+)$`)

func (r *sampleRun) choose(alternatives ...map[string]any) {
	r.variants = nil
	for _, own := range alternatives {
		options := map[string]any{}
		maps.Copy(options, r.common)
		maps.Copy(options, own)
		if condition, ok := options["test.condition"].(string); ok && !r.holds(condition, options) {
			continue
		}
		call := r.filter
		for _, key := range slices.Sorted(maps.Keys(options)) {
			if !strings.HasPrefix(key, "test.") {
				call += fmt.Sprintf("[%s='%v']", key, options[key])
			}
		}
		if r.matchers[call] == nil {
			d, err := NewReader(DefaultDir, nil).Filter(call, "", File)
			check(r, err)
			r.matchers[call], err = d.NewMatcher()
			check(r, err)
		}
		r.variants = append(r.variants, variant{r.matchers[call], options})
	}
}

var comparison = regexp.MustCompile(`^(?:name|opts\.get\('(\w+)'\)) ?([=!])= ?'([\w-]+)'$`)

// holds evaluates the little Python that the labels use.
func (r *sampleRun) holds(condition string, options map[string]any) bool {
	parts := comparison.FindStringSubmatch(condition)
	if parts == nil {
		r.Fatalf("cannot evaluate %s", condition)
	}
	var value any = r.filter
	if parts[1] != "" {
		value = options[parts[1]]
	}
	return (value == parts[3]) == (parts[2] == "=")
}

func (r *sampleRun) replay(name string) {
	content, err := os.ReadFile(filepath.Join(samplesDir, name))
	check(r, err)
	var want *label
	for i, line := range strings.Split(string(content), "\n") {
		found := remark.FindStringSubmatch(line)
		switch {
		case found == nil && want == nil && (strings.HasPrefix(line, "#") || strings.TrimSpace(line) == ""):
		case found == nil:
			r.judge(fmt.Sprintf("%s:%d", name, i+1), strings.TrimRight(line, "\r"), want)
			want = nil
		case found[1] == "failJSON":
			check(r, json.Unmarshal([]byte(found[2]), &want))
		case found[1] == "fileOptions":
			check(r, json.Unmarshal([]byte(found[2]), &r.common))
		case found[1] == "addFILE":
			defer r.replay(strings.Trim(found[2], ` "`))
		default:
			var alternatives []map[string]any
			check(r, json.Unmarshal([]byte("["+strings.Trim(found[2], " []\r")+"]"), &alternatives))
			r.choose(alternatives...)
		}
	}
}

func (r *sampleRun) judge(where, line string, labelled *label) {
	var want label
	if labelled != nil {
		want = *labelled
	}
	addr, _ := netip.ParseAddr(want.Host + want.IP4 + want.IP6) // A host name must not count.
	if !want.Match {
		addr = netip.Addr{}
	}
	tried, agreed := false, true
	for _, v := range r.variants {
		if want.Constraint != "" && !r.holds(want.Constraint, v.options) {
			continue
		}
		var got Failure
		if prefix, _ := v.options["test.prefix-line"].(string); v.options["logtype"] == "journal" {
			got, _ = v.Undated([]byte(prefix + line))
		} else {
			got, _ = v.Line([]byte(line))
			r.checkTime(where, v, want)
		}
		nameless := want.Match && want.Host+want.IP4+want.IP6 == ""
		if nameless && !got.Addr.IsValid() || !nameless && got.Addr != addr.Unmap() {
			r.Logf("%s %v: got %v, want %v: %s", where, v.options, got.Addr, addr, line)
			agreed = false
		}
		tried = true
	}
	switch {
	case !tried:
	case addr.IsValid():
		r.failures++
	default:
		r.others++
	}
	if !agreed {
		r.wrong = append(r.wrong, where)
	}
}

// checkTime goes by the day and the zone that the labels were written for.
func (r *sampleRun) checkTime(where string, v variant, want label) {
	if want.Time == "" || !want.Match {
		return
	}
	zone, err := time.LoadLocation("Europe/Zurich")
	check(r, err)
	v.dater.zone = zone
	got := v.dater.time(time.Date(2005, 8, 14, 12, 0, 0, 0, zone))
	r.timed++
	wanted, err := time.ParseInLocation("2006-1-2T15:04:05", want.Time, zone)
	check(r, err)
	if got.Unix() != wanted.Unix() {
		r.Logf("%s: got the time %s, want %s", where, got, want.Time)
		r.mistimed = append(r.mistimed, where)
	}
}

func TestFail2bansOwnTestLogs(t *testing.T) {
	t.Parallel()
	paths, _ := filepath.Glob(DefaultDir + "/filter.d/*.conf")
	var all tally
	for _, path := range paths {
		name := strings.TrimSuffix(filepath.Base(path), ".conf")
		if !strings.HasSuffix(name, "common") {
			r := sampleRun{T: t, tally: &all, filter: name, matchers: map[string]*Matcher{}}
			r.choose(nil)
			r.replay(name)
		}
	}
	t.Logf("%d failures with an address, %d other lines, %d times", all.failures, all.others, all.timed)
	if all.failures < 500 {
		t.Fatalf("only %d labelled failures were found: install the package fail2ban", all.failures)
	}
	// docs/fail2ban.md lists the exceptions.
	if diff := cmp.Diff([]string(nil), all.wrong); diff != "" {
		t.Errorf("lines with another verdict or address:\n%s", diff)
	}
	if diff := cmp.Diff([]string{"monit:3", "monit:5"}, all.mistimed); diff != "" {
		t.Errorf("lines with another time:\n%s", diff)
	}
}
