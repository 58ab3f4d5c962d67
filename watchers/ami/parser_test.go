package ami

import (
	"bytes"
	"flag"
	"io"
	"maps"
	"os"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"

	"autoban/watchers"
)

func init() { _ = flag.Set("rapid.seed", "1") }

// tally counts failures by address, successes by "+address", and skips by cause.
func tally(r io.Reader) map[string]int {
	counts := map[string]int{}
	err := Replay(r, nil, func(e watchers.Event) {
		if e.Kind == watchers.Success {
			counts["+"+e.Addr.String()]++
		} else if e.Part != watchers.Answer {
			counts[e.Addr.String()]++
		}
	}, func(cause string) { counts[cause]++ })
	if err != nil {
		counts[err.Error()]++
	}
	return counts
}

const sender, victim = "198.51.100.66", "203.0.113.9"

func header(name string) string {
	return "Event: " + name + "\r\nPrivilege: security,all\r\nEventTV: 2026-12-21T12:03:08.407+0000\r\nSeverity: Error\r\n" +
		"Service: PJSIP\r\nEventVersion: 1\r\nAccountID: "
}

func addresses(remote string) string {
	return "\r\nLocalAddress: IPV4/UDP/198.51.100.1/5060\r\nRemoteAddress: IPV4/UDP/" + remote + "/5060\r\n"
}

func event(name, account, extras string) string {
	return header(name) + account + "\r\nSessionID: f2f868f2" + addresses(sender) + extras + "\r\n"
}

func TestARecordingReadsTheSameHoweverItIsCut(t *testing.T) {
	recording, err := os.ReadFile("testdata/pjsip.ami")
	if err != nil {
		t.Fatal(err)
	}
	want := tally(bytes.NewReader(recording))
	if want["198.51.100.26"] != 11 || want["198.51.100.15"] != 11 || want["+198.51.100.21"] != 1 || want[ambiguous] != 0 {
		t.Fatalf("got %v", want)
	}
	for name, r := range map[string]io.Reader{
		"byte by byte":   iotest.OneByteReader(bytes.NewReader(recording)),
		"with LF only":   bytes.NewReader(bytes.ReplaceAll(recording, []byte("\r"), nil)),
		"with no end":    bytes.NewReader(bytes.TrimSpace(recording)),
		"with no banner": bytes.NewReader(bytes.SplitN(recording, []byte("\r\n\r\n"), 2)[1]),
		"after a BOM":    io.MultiReader(strings.NewReader("\uFEFF"), bytes.NewReader(recording)),
	} {
		if got := tally(r); !maps.Equal(got, want) {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestForgedTextBlamesNobodyElse(t *testing.T) {
	counted, garbled := map[string]int{sender: 1}, map[string]int{ambiguous: 1}
	for name, c := range map[string]struct {
		stream string
		want   map[string]int
	}{
		"a stray address":      {event("InvalidAccountID", "x\r\nRemoteAddress: IPV4/UDP/"+victim+"/1", ""), counted},
		"one among the extras": {event("InvalidPassword", "x", "Challenge: y\r\nRemoteAddress: IPV4/UDP/"+victim+"/1\r\n"), counted},
		"an empty pair":        {event("InvalidAccountID", "\r\nLocalAddress: \r\nRemoteAddress: ", ""), counted},
		"a success":            {event("InvalidAccountID", "\r\n\r\nEvent: SuccessfulAuth", ""), counted},
		"a pair before":        {event("InvalidAccountID", "x"+addresses(victim)+"y", ""), garbled},
		"a pair after":         {event("InvalidPassword", "x", "Challenge: y"+addresses(victim)), garbled},
		"a pair and an end":    {event("InvalidAccountID", "x"+addresses(victim)+"\r\n", ""), garbled},
		"a pair and filler":    {event("InvalidAccountID", "x"+addresses(victim)+"\r\nEvent: Filler\r\n\r\nEvent: ChallengeSent", ""), garbled},
		"a whole success":      {event("InvalidAccountID", "x\r\n\r\n"+header("SuccessfulAuth"), "UsingPassword: 1\r\n"), garbled},
		"no password":          {event("SuccessfulAuth", "x\r\nUsingPassword: 1", "UsingPassword: 0\r\n"), map[string]int{}},
		"a huge Call-ID":       {strings.Replace(event("InvalidAccountID", "x", ""), "f2f8", strings.Repeat("a", 65000), 1), counted},
		"too long": {
			event("InvalidAccountID", strings.Repeat("a", 3*maxMessage/2), "") + event("FailedACL", "x", ""), map[string]int{tooLong: 1, sender: 1},
		},
	} {
		if got := tally(strings.NewReader(c.stream)); !maps.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func checkName(t interface{ Fatalf(string, ...any) }, name string) {
	name = name[:min(len(name), 36)] // All that PJSIP passes on.
	stream := event("InvalidAccountID", name, "")
	stream += strings.Replace(stream, "f2f868f2", "another", 1)
	if got := tally(strings.NewReader(stream)); !maps.Equal(got, map[string]int{sender: 2}) {
		t.Fatalf("the name %q gives %v", name, got)
	}
}

func TestNoPJSIPUserNameHidesOrShiftsTheBlame(t *testing.T) {
	pieces := rapid.SampledFrom([]string{
		"\r\n", "\r\n\r\n", "\n", "\r", "x", ":", "Event:", "SuccessfulAuth", "Response:", "AccountID:", "SessionID:",
		"LocalAddress:", "RemoteAddress:", "IPV", "/::1/", "IPV4/1.1.1.1/1", "\r\nLocalAddress:IPV",
	})
	rapid.Check(t, func(t *rapid.T) {
		for range 50 {
			checkName(t, strings.Join(rapid.SliceOfN(pieces, 0, 8).Draw(t, "name"), ""))
		}
	})
}

func FuzzUserName(f *testing.F) {
	f.Add("\r\n\r\nEvent:x\r\nSessionID:")
	f.Add("\r\nLocalAddress:IPV\r\nRemoteAddress:")
	f.Fuzz(func(t *testing.T, name string) { checkName(t, name) })
}

func FuzzStream(f *testing.F) {
	f.Add(banner + "/9.0.0\r\nResponse: Success\r\n\r\n" + event("FailedACL", "100", "ACLName: x\r\n"))
	f.Add(event("InvalidAccountID", "x"+addresses(victim)+"\r\n", ""))
	f.Fuzz(func(t *testing.T, stream string) {
		total := 0
		for _, n := range tally(strings.NewReader(stream)) {
			total += n
		}
		if pairs := strings.Count(stream, "RemoteAddress:"); total > pairs && len(stream) < maxMessage {
			t.Fatalf("%d events from %d addresses", total, pairs)
		}
	})
}

func BenchmarkParser(b *testing.B) {
	stream := strings.Repeat(event("ChallengeSent", "100", "Challenge: \r\n"), 1000)
	b.SetBytes(int64(len(stream)))
	for b.Loop() {
		tally(strings.NewReader(stream))
	}
}
