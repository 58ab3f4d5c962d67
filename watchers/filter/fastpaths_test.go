package filter

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

// Each of these holds a fast path against the plain way to do the same.

func FuzzAddress(f *testing.F) {
	for seed := range strings.FieldsSeq(`192.0.2.1 192.0.2.01 192.0.2.256 192.0.2 192.0.2.1.1 :: ::1 1:: 1:2:3:4:5:6:7:8
		1:2:3:4:5:6:7::8 1:2:3:4:5:6:7:: ::ffff:192.0.2.1 1:2:3:4:5:6:192.0.2.1 192.0.2.1:: 1::2::3 :::1 1::2: 12345::1 2001:DB8::a a.example`) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		text, _, _ = strings.Cut(text, "%")
		want, _ := netip.ParseAddr(text)
		if got := address([]byte(text)); got != want.Unmap() {
			t.Fatalf("%q is %v, want %v", text, got, want)
		}
	})
}

func FuzzStamp(f *testing.F) {
	for i := range uint32(40) {
		f.Add(i*53_000_017, i*25_000_000, int8(i*7))
	}
	c := clock{now: time.Now} // shared, so that its memory of the last hour is tested too
	f.Fuzz(func(t *testing.T, seconds, nanos uint32, quarters int8) {
		at := time.Unix(1e9+int64(seconds), int64(nanos%1e9)).In(time.FixedZone("", int(quarters)%56*900))
		for _, layout := range []string{time.RFC3339Nano, "2006-01-02 15:04:05.000 -0700", "2006/01/02 15:04:05",
			"[Mon Jan 02 15:04:05.000000 2006]", time.ANSIC} {
			text := at.Format(layout)
			want, err := time.ParseInLocation(layout, text, time.Local)
			stamp, rest := cutStamp([]byte(text + " rest"))
			if got := c.time(stamp); err != nil || !got.Equal(want) || string(rest) != "rest" {
				t.Fatalf("%q is %v before %q, want %v (%v)", text, got, rest, want, err)
			}
		}
	})
}

func FuzzDocker(f *testing.F) {
	f.Add("plain")
	f.Add("\"quoted\" \\ <a> \x1b[2J \t é \u2028 😀")
	f.Fuzz(func(t *testing.T, text string) {
		new(docker).unwrap([]byte(`{"log":"` + text))
		if !utf8.ValidString(text) || strings.HasSuffix(text, "\r") {
			return
		}
		record, err := json.Marshal(map[string]string{"log": text + "\n"})
		if line, _ := new(docker).unwrap(record); err != nil || string(line) != text {
			t.Fatalf("%s is %q (%v)", record, line, err)
		}
	})
}

func FuzzRequiredLiteral(f *testing.F) {
	f.Add(`bad (login|user) from <ADDR>`, "bad user from 192.0.2.1")
	f.Add(`(?i)bad <ADDR>`, "BAD 192.0.2.1")
	f.Add(`(very long)?(a)+ <ADDR>|other <ADDR>`, "a ::1")
	f.Add(`\x{fffd}longer <ADDR>`, "\xfflonger ::1")
	f.Fuzz(func(t *testing.T, pattern, line string) {
		m, err := compileMatch(pattern)
		if err != nil {
			return
		}
		if m.re.MatchString(line) && !strings.Contains(line, m.literal) {
			t.Fatalf("%q matches %q, which lacks %q", pattern, line, m.literal)
		}
		newFilter(t, Spec{Match: []string{pattern}, Contains: []string{"a"}}).Line([]byte(line))
	})
}

// Whatever a client sends, a server escapes its quotes and backslashes.
func FuzzAccessLine(f *testing.F) {
	f.Add(`" 203.0.113.9 \`)
	f.Add(`[02/Mar/2026:13:08:27 +0100] "203.0.113.9`)
	f.Fuzz(func(t *testing.T, text string) {
		sourceOf([]byte(text))
		chosen := strings.NewReplacer(`"`, `\"`, `\`, `\\`).Replace(text)
		line := fill(`!@ - % [02/Mar/2026:13:08:27 +0100] "%" 401 5 "%" "%"`, client, func() string { return chosen })
		if got := sourceOf([]byte(line)); got.String() != client {
			t.Fatalf("%v from %q", got, line)
		}
	})
}

func FuzzEntry(f *testing.F) {
	for _, line := range readLines(f, "testdata/sshd/journal.jsonl")[:8] {
		f.Add(line)
	}
	f.Add([]byte(`{"MESSAGE":[27,255],"_UID":null}`))
	sshd := newFilter(f, Spec{Name: "sshd"})
	f.Fuzz(func(t *testing.T, line []byte) {
		entry, err := ParseEntry(line)
		if err != nil {
			return
		}
		if e, ok := sshd.Entry(entry); ok && !bytes.Equal(entry.uid, []byte("0")) {
			t.Fatalf("%+v from user %q", e, entry.uid)
		}
	})
}

func FuzzUsualHeader(f *testing.F) {
	f.Add("Mar  2 12:08:27 host1 sshd[1]: a", "Mar  2 12:08:28 host1 sshd[22]: b")
	f.Add("host1 auth.info sshd[]: a", "host1 auth.info sshd[1234567890]: b")
	f.Add("host1 cron[1]: a", "host1 cron[2]: b")
	f.Add("sshd[1]: a", "sshd[2] b")
	f.Fuzz(func(t *testing.T, first, second string) {
		var fast, plain message
		fast.split([]byte(first), &programs[0])
		fast.split([]byte(second), &programs[0])
		plain.split([]byte(second), &programs[0])
		fast.usual, plain.usual = nil, nil
		if !reflect.DeepEqual(fast, plain) {
			t.Fatalf("%q after %q is %+v, and alone %+v", second, first, fast, plain)
		}
	})
}

func TestConnectionsAgreeWithAMap(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	var table connections
	plain := map[connectionKey]uint16{}
	key := connectionKey{}
	for range 20_000 {
		if random.IntN(2) == 0 || !key.addr.IsValid() {
			key = connectionKey{netip.AddrFrom4([4]byte{198, 51, 100, byte(random.IntN(30))}), random.Uint32N(30)}
		}
		c := table.find(key.addr, key.id)
		if c.port != plain[key] {
			t.Fatalf("%v has %d, want %d", key, c.port, plain[key])
		}
		c.port++
		plain[key]++
	}
}
