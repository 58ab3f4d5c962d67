package fleet

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"autoban/nftstate"
)

// fixtureClock shows the time at which testdata/v1.redis was current.
func fixtureClock() *clock {
	c := newClock()
	c.adjust(time.UnixMilli(1797868800000), c.start, c.start)
	return c
}

func fixtureLines(t testing.TB, pattern string) [][]string {
	content, err := os.ReadFile("testdata/v1.redis")
	lines := regexp.MustCompile(pattern).FindAllStringSubmatch(string(content), -1)
	if len(lines) == 0 {
		t.Fatalf("the fixture has no %s: %v", pattern, err)
	}
	return lines
}

const recordLine = `HSET autoban:1:source:(\S+) (\S+) "(.*)"`

func TestRecordsAreWrittenAsInTheFirstRelease(t *testing.T) {
	c := fixtureClock()
	for _, line := range fixtureLines(t, recordLine) {
		r, err := parseNodeElement(line[1], line[2], line[3], c)
		if got := "HSET " + sourceKey(r.Net) + " " + r.field() + ` "` + r.value(c) + `"`; err != nil || got != line[0] {
			t.Errorf("%s\nis written as\n%s (%v)", line[0], got, err)
		}
	}
}

var plainText = regexp.MustCompile(`^[\w./: -]*$`)

// checkElement holds what the kernel would be given to what it takes, and to the fleet's limits.
func checkElement(t *testing.T, e nftstate.Element) {
	if e.Net != e.Net.Masked() || e.Net.Addr().Is4In6() || e.Net.Bits() < 16 || e.Net.Addr().Is6() && e.Net.Bits() < 32 ||
		e.Set.Role > nftstate.Blacklist || len(e.Comment) > 128 || !plainText.MatchString(e.Comment+e.Set.String()) ||
		e.Left < 0 || e.Left > e.Timeout || e.Timeout != 0 && e.Left < time.Millisecond {
		t.Fatalf("accepted %+v", e)
	}
}

func FuzzSentence(f *testing.F) {
	for _, line := range fixtureLines(f, recordLine) {
		f.Add("jail " + strings.Join(line[1:], " "))
	}
	f.Add("jail 10.0.0.0/8 a:jail 1 0 1 - - -")
	f.Add("jail ::ffff:1.2.3.4 \x1b:jail:tcp/99999 8796093022207 1 -1 - - ::")
	f.Fuzz(func(t *testing.T, message string) {
		c := fixtureClock()
		r, err := parseSentence(message, c)
		if err != nil {
			if len(err.Error()) > 3000 || strings.ContainsAny(err.Error(), "\x1b\n") {
				t.Fatalf("the error is %q", err)
			}
			return
		}
		e := r.element(r.Key, nftstate.Note{Failures: r.note.Failures, Source: byFleet, Reason: r.node}, c.start)
		if checkElement(t, e); (e.Timeout == 0) != r.until.IsZero() {
			t.Fatalf("%q lasts %v", message, e.Timeout)
		}
		if again, err := parseNodeElement(strings.TrimPrefix(sourceKey(r.Net), sourcePrefix), r.field(), r.value(c), c); err != nil ||
			again.Key != r.Key || again.note != r.note || !again.until.Equal(r.until) {
			t.Fatalf("%+v is read back as %+v (%v)", r, again, err)
		}
	})
}

func FuzzOrder(f *testing.F) {
	for _, line := range fixtureLines(f, `XADD \S+ (\S+) do (\S+) sets "?(.*?)"? nets "?(.*?)"? for (\S+) by (\S+)`) {
		f.Add(line[1], line[2], line[3], line[4], line[5], line[6])
	}
	f.Add("9999999999999-1", "add", "whitelist", "0.0.0.0/0 ::/0", "4398046511103", "\n")
	f.Fuzz(func(t *testing.T, id, verb, sets, nets, length, by string) {
		c := fixtureClock()
		o, err := parseOrder(redis.XMessage{ID: id, Values: map[string]any{"do": verb, "sets": sets, "nets": nets, "for": length, "by": by}}, c, nil)
		if err != nil {
			return
		} else if o.names(nftstate.Set{Role: nftstate.Whitelist}) || o.since.After(time.Now()) || strings.ContainsAny(o.id, " \n") {
			t.Fatalf("accepted %+v", o)
		}
		for _, net := range o.nets {
			key := nftstate.Key{Net: net}
			if o.adds {
				key.Set = o.sets[0]
			}
			checkElement(t, o.element(key, nftstate.Note{Source: byFleet, Reason: o.by}, c.start))
		}
	})
}

func FuzzMember(f *testing.F) {
	for _, line := range fixtureLines(f, `HSET autoban:1:nodes (\S+) "(.*)"`) {
		f.Add(line[1], line[2])
	}
	f.Fuzz(func(t *testing.T, node, value string) {
		m, err := parseMember(node, value, fixtureClock())
		if err == nil && (!plainText.MatchString(m.Node+strings.Join(m.Policies, "")) || m.Silence < 0 || m.FleetCount < 0) {
			t.Fatalf("accepted %+v", m)
		}
	})
}

func TestASlowAnswerLeavesTheClockAsItIs(t *testing.T) {
	c := fixtureClock()
	at := func(seconds int) time.Time { return c.start.Add(time.Duration(seconds) * time.Second) }
	c.adjust(time.UnixMilli(1797868801000), at(1), at(4))
	if got := c.format(at(5)); got != "1797868805000" {
		t.Errorf("after a slow answer it shows %s", got)
	}
	c.adjust(time.UnixMilli(1797868206000), at(6), at(6))
	if got := c.format(at(7)); got != "1797868207000" {
		t.Errorf("after Redis's clock has stepped it shows %s", got)
	}
}
