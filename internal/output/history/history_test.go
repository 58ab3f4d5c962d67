package history

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"autoban/internal/base/duration"
	"autoban/internal/core/judge"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(t *testing.T) Store {
	return Store{Dir: filepath.Join(t.TempDir(), "history"), MaxAge: 30 * duration.Day, MaxSize: 1e6}
}

func jailing(n int) Record {
	const odd = "a\tb\n%41,\xff\x1b[2J é."
	now := time.Now().Truncate(time.Millisecond)
	return Record{
		Time: now, Action: Jailed, Nets: []netip.Prefix{netip.MustParsePrefix(fmt.Sprintf("10.0.%d.%d/32", n/256, n%256))},
		Sets: []string{"jail"}, Term: time.Hour, Failures: n, Accounts: []string{odd, "101"}, Note: odd,
		Evidence: []judge.Line{{Time: now, Reason: "password", Account: odd, Text: odd}},
	}
}

func holds(t *testing.T, s Store, want ...Record) {
	t.Helper()
	got, _, err := s.Find(Query{}, 0)
	check(t, err)
	if diff := cmp.Diff(want, got, cmpopts.IgnoreUnexported(Record{}), cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Prefix{}, netip.Addr{})); diff != "" {
		t.Fatal(diff)
	}
}

func TestARecordTornAtAnyByteLosesNoOther(t *testing.T) {
	first, torn, next := jailing(1), jailing(2), jailing(3)
	for lost := int64(2); lost < int64(len(row{}.record(&torn))); lost++ {
		s := newStore(t)
		check(t, s.Append(first, torn))
		segments, _ := s.segments()
		rows, err := os.Stat(segments[0].path + rowsSuffix)
		check(t, err)
		check(t, os.Truncate(segments[0].path+rowsSuffix, rows.Size()-lost))
		holds(t, s, first)
		check(t, s.Append(next))
		holds(t, s, first, next)
	}
}

func TestLostEvidenceIsNotTakenFromAnotherRecord(t *testing.T) {
	s, first, next := newStore(t), jailing(1), jailing(2)
	next.Evidence[0].Reason = "different"
	check(t, s.Append(first))
	segments, _ := s.segments()
	check(t, os.Truncate(segments[0].path+evidenceSuffix, 0))
	check(t, s.Append(next))
	first.Evidence = nil
	holds(t, s, first, next)
}

func TestTheOldestGoFirstBySizeAndByAge(t *testing.T) {
	s := newStore(t)
	var records []Record
	for i := range 20000 {
		records = append(records, jailing(i))
	}
	check(t, s.Append(records...))
	segments, _ := s.segments()
	var size int64
	for _, seg := range segments {
		size += seg.size
	}
	if size > s.MaxSize || size < s.MaxSize*3/4 {
		t.Errorf("it takes %d bytes of %d", size, s.MaxSize)
	}
	_, total, _ := s.Find(Query{}, 1)
	holds(t, s, records[len(records)-total:]...)

	old := time.Now().Add(-s.MaxAge - time.Minute)
	check(t, os.Chtimes(segments[0].path+rowsSuffix, old, old))
	check(t, s.Prune())
	if files, _ := filepath.Glob(filepath.Join(s.Dir, "*.v1.*")); len(files) != 2*(len(segments)-1) {
		t.Errorf("of %d segments, these are left: %v", len(segments), files)
	}
}

func TestSecretsAreRemoved(t *testing.T) {
	const sum = "cde9bb966327bb1cc5730e4ef895789f"
	filler := strings.Repeat("x", 500) + " ("
	for line, want := range map[string]string{
		`Challenge="1797/ab",Response="zz",ExpectedResponse="",ReceivedHash="y z",A="1"`: `Challenge="#",Response="#",ExpectedResponse="",ReceivedHash="#",A="1"`,
		"failed MD5 authentication for 'alice' (" + sum + " != " + sum + ")":             "failed MD5 authentication for 'alice' (# != #)",
		`{"log":"Response=\"abc\",To=1"}`:                                                `{"log":"Response=\"#",To=1"}`,
		"Password mismatch (given password: open) sesame)":                               "Password mismatch (given password: #",
		`"GET /in?user=al&password=x%20y&to=1 HTTP/1.1" 401`:                             `"GET /in?user=al&password=#&to=1 HTTP/1.1" 401`,
		"Authorization: Basic YTpi":                                                      "Authorization: #",
		"CRYPT(x) != '$6$salt$abc/def' {SSHA}abc=":                                       "CRYPT(x) != '#' #",
		filler + sum[:10]: filler + "#",
		"12:03:08 sshd[1]: Failed password for root from 2001:db8::1 port 4 ssh2": "12:03:08 sshd[1]: Failed password for root from 2001:db8::1 port 4 ssh2",
	} {
		if got := strings.ReplaceAll(redact(line), redacted, "#"); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestATallyAgreesWithAMap(t *testing.T) {
	var got tally[int]
	want := map[string]int{}
	for range 50000 {
		key := rand.IntN(1 + rand.IntN(9000))
		got.add(key, func(key int) string { return fmt.Sprint(key) })
		want[fmt.Sprint(key)]++
	}
	var counts []int
	for _, n := range want {
		counts = append(counts, -n)
	}
	slices.Sort(counts)
	if got.distinct != len(want) || len(got.ranks()) != topSize {
		t.Errorf("%d keys, want %d; ranks: %v", got.distinct, len(want), got.ranks())
	}
	for i, r := range got.ranks() {
		if r.Bans != want[r.Name] || r.Bans != -counts[i] {
			t.Errorf("rank %d is %v, want %d bans", i, r, -counts[i])
		}
	}
}

func TestDaysStartAtMidnightWhenTheClocksChange(t *testing.T) {
	zone, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Skip(err)
	}
	since := time.Date(2026, 10, 20, 15, 0, 0, 0, zone)
	days := periods(since, since.AddDate(0, 0, 9), duration.Day)
	if len(days) != 10 || slices.ContainsFunc(days, func(p Period) bool { return p.Start.Hour() != 0 }) {
		t.Error(days)
	}
}
