package addrlist

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func sample(tb testing.TB, name string) string {
	tb.Helper()
	content, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		tb.Fatal(err)
	}
	return string(content)
}

func zipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return b.String()
}

// scan returns the entries in the order of the list, with "!" for a bad one.
func scan(o Reader, list string) (found []string, err error) {
	err = o.Each(iotest.OneByteReader(strings.NewReader(list)), func(e Entry) error {
		if e.Err != nil && !e.Title {
			found = append(found, "!")
		}
		for _, net := range e.Nets {
			found = append(found, Format(net))
		}
		return nil
	})
	return found, err
}

func TestTheSamples(t *testing.T) {
	refused := map[string]string{
		"spamhaus-asndrop.json": "AS numbers", "apiban-nothing-new.json": "no address", "apiban-rate-limited.json": "no address",
	}
	for _, row := range strings.Split(strings.TrimSuffix(sample(t, "expected.tsv"), "\n"), "\n")[1:] {
		name, holds, _ := strings.Cut(row, "\t")
		want := strings.Fields(holds)
		if name == "voipbl-bad-line.txt" {
			want = append(want, "!")
		}
		slices.Sort(want)
		list := sample(t, name)
		for _, form := range []string{list, zipped(list), "\uFEFF" + strings.ReplaceAll(list, "\n", "\r\n")} {
			got, err := scan(Reader{Whole: true}, form)
			slices.Sort(got)
			if cause := refused[name]; cause != "" {
				if len(got) > 0 || !strings.Contains(fmt.Sprint(err), cause) {
					t.Errorf("%s gives %v, %v", name, got, err)
				}
			} else if err != nil || !slices.Equal(slices.Compact(got), want) {
				t.Errorf("%s gives %v, %v; want %v", name, got, err, want)
			}
		}
	}
}

// In these lists and their entries, $A, $B and $N stand for addresses. $N is never an entry.
var letters = strings.NewReplacer("$A", "192.0.2.1", "$B", "192.0.2.2", "$N", "203.0.113.9")

func TestWhatIsAnEntry(t *testing.T) {
	for list, want := range map[string]string{
		"ip,note\n$A,$N\n$B,\"from $N, twice\"":                     "$A $B",
		"date,reporter ip,IP address\n2026-12-23,$N,$A":             "$A",
		"dst_ip,src_ip,port\n$N,$A,22":                              "$A",
		"Report\n\nof today\nname;ip;count\nx #4;$A;1\n;$B;2\n;;\n": "$A $B",
		"url|address\nhttp://example.org/|$A":                       "$A",
		"ip,note\n$A,\"one\n$N\nsaid \"\"so\"\"\"\n$B,x":            "$A $B",
		"ip,note\n192.0.2.300,$N\n,$N\n$A\n":                        "! ! $A",
		"ipv4,ipv6,site\n$A,2001:db8::1,x\n,2001:db8::2,y":          "$A 2001:db8::1 2001:db8::2",
		"network,mask,site\n192.0.2.0,255.255.255.0,x":              "192.0.2.0/24",
		"start,end,country\n192.0.2.0,192.0.2.127,NL":               "192.0.2.0/25",
		"192.0.2.0\t192.0.2.255\t24\t7\n":                           "192.0.2.0/24",
		"$A,scan\n$B,$N":                                            "$A !",
		"$A,scan,$N\n$B,spam,":                                      "$A $B",
		"x,$A,scan\ny,unknown,$N":                                   "$A !",
		"23.12.2026,12:00:00,$A":                                    "$A",
		"$A\nsee # also,$N\nsee ; also,$N\nsee // also,$N":          "$A ! ! !",
		"$A, 192.0.2.300":                                           "!",
		"$A, $B, nonsense":                                          "!",
		"192.0.2,scan,$N":                                           "!",
		"$A,scan\nunknown,see,$N":                                   "$A !",
		"$A\nreported by,$N":                                        "$A !",
		"Addresses, sorted\n$A, $B, nonsense":                       "!",
		"Start;End;Netblock\n192.0.2.0;192.0.2.255;24":              "192.0.2.0/24",
		"End,Netblock,Start\n192.0.2.255,#N/A,192.0.2.0":            "192.0.2.0/24",
		"network,netmask\n192.0.2.0,255.255.255.0":                  "192.0.2.0/24",
		"$A nonsense":       "!",
		"$A\nblocked by $N": "$A !",
		"add s $A\nadd s $N nomatch\nadd s $N,tcp:80":                 "$A ! !",
		`["$A", "nonsense", "$B"]`:                                    "$A ! $B",
		`[{"note":"$N","ip":"$A","reports":[{"ip":"$N"}],"x":"$N"}]`:  "$A",
		`[{"ip":"$A","dst_ip":"$N"},{"ip":"nonsense"}]`:               "$A !",
		`{"ip":"$N","comments":["$N"],"meta":{"ip":"$N"},"a":["$A"]}`: "$A",
		`{"$A":{"seen_by":["$N"]},"$B":3}`:                            "$A $B",

		"ip,gateway\n$A,$N":                 "$A",
		"src_ip,dst_ip\n$A,$N":              "$A",
		"ip,reported_by\n$A,$N":             "$A",
		"IP address, reported by\n$A, $N":   "$A",
		"ip,gateway,site\n$A,$N\n$B":        "$A $B",
		"ip,gateway\n$A,$N,$N":              "!",
		"start,end\n192.0.2.0,192.0.2.127":  "192.0.2.0/25",
		`{"a":{"ip":"$A"},"b":{"ip":"$B"}}`: "$A $B",
		`{"ip":"$A"} {"ip":"$B"}`:           "$A $B",

		// These have always meant this.
		"IP list, comments follow\n$A, $B": "$A $B",
		"Blocked ;$N\n$A":                  "$A",
		"Blocked; by,$N\n$A":               "$A",
		"Blocked// by,$N\n$A":              "$A",
		"$A,$B\n$B,$A":                     "$A $B $B $A",
		"$A;scan;$N\n$B":                   "$A $B",
		"[Blocked]\n$A\t$B":                "$A $B",
	} {
		got, err := scan(Reader{}, letters.Replace(list))
		if err != nil || strings.Join(got, " ") != letters.Replace(want) {
			t.Errorf("%q gives %v, %v; want %s", list, got, err, want)
		}
	}
}

func TestPick(t *testing.T) {
	aws, github := sample(t, "aws-ip-ranges.json"), sample(t, "github-meta.json")
	nested := `{"values":[{"properties":{"addressPrefixes":["192.0.2.1"]},"name":"A"},{"name":"B","tags":["t"],"ips":["192.0.2.2"]}]}`
	for _, c := range []struct{ list, pick, want string }{
		{aws, "service=CLOUDFRONT", "[203.0.113.0/24] <nil>"},
		{aws, "service = cloudfront, service=EC2, region=eu-west-1", "[192.0.2.0/25 203.0.113.0/24] <nil>"},
		{aws, "ipv6_prefixes, service=AMAZON", "[2001:db8:a::/48] <nil>"},
		{aws, "service=EC2, region=us-east-1", "[] no address in the JSON matches"},
		{github, "hooks", "[192.0.2.0/25 2001:db8:a::/48] <nil>"},
		{github, "actions,hooks", "[192.0.2.0/25 2001:db8:a::/48 203.0.113.0/24] <nil>"},
		{sample(t, "spamhaus-drop_v4.json"), "rir=apnic", "[203.0.113.64/26] <nil>"},
		{sample(t, "abuseipdb.json"), "abuseConfidenceScore=100", "[192.0.2.11 2001:db8::22] <nil>"},
		{`{"ip":"192.0.2.1"}`, "ip", "[192.0.2.1] <nil>"},
		{nested, "name=A", "[192.0.2.1] <nil>"},
		{nested, "tags=t", "[192.0.2.2] <nil>"},
		{"192.0.2.1", "hooks", "[] pick needs a JSON list"},
		{aws, "service=EC2 region=x", "[] cannot pick"},
	} {
		if got := fmt.Sprintln(scan(Reader{Pick: c.pick}, c.list)); !strings.HasPrefix(got, c.want) {
			t.Errorf("%s gives %swant %s", c.pick, got, c.want)
		}
	}
}

func TestWhatIsNoList(t *testing.T) {
	drop, packed := sample(t, "spamhaus-drop_v4.json"), zipped(strings.Repeat("192.0.2.1\n", 500))
	for list, want := range map[string]string{
		"\n<!DOCTYPE html>\n192.0.2.1\n":                  "web page",
		"PK\x03\x04":                                      "unpack it",
		`{"ip":"192.0.2.1","error":"blocked"}`:            "error message",
		`{"status":429,"data":{"client_ip":"192.0.2.1"}}`: "single JSON object",
		`{"data":["192.0.2.1"`:                            "cut short",
		`["192.0.2.1"] x`:                                 "not valid",
		strings.Repeat("[", 100):                          "nested too deeply",
		strings.Split(drop, "\n")[0]:                      "cut short",
		packed[:len(packed)-4]:                            "cut short",
		"# TOTAL NETBLOCK: 3\n192.0.2.1\n":                "1 of 3 entries",
		"ip,note\n192.0.2.1,\"x\n192.0.2.2,y":             "line 2: a quote is not closed",

		zipped(strings.Repeat("#\n", 2<<20)):      "file is larger than 3 MiB",
		zipped(strings.Repeat("x", 2<<20)):        "line is larger than 1 MiB",
		zipped(`["` + strings.Repeat("x", 3<<20)): "JSON is larger than 1 MiB",
	} {
		if _, err := scan(Reader{Whole: true, MaxSize: 3 << 20, MaxLine: 1 << 20}, list); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.60q gives %v, want %s", list, err, want)
		}
	}
}

func FuzzEach(f *testing.F) {
	names, _ := filepath.Glob("testdata/*.*")
	for _, name := range names {
		f.Add(sample(f, filepath.Base(name)), "")
	}
	f.Add(`[{"a":"b","ip":"::1"}]`, "a=b,ip")
	f.Add("x;ip;note\n;192.0.2.1;\"a\nb\"", "")
	f.Fuzz(func(t *testing.T, list, pick string) {
		_ = Reader{Pick: pick, MaxSize: 1 << 20}.Each(strings.NewReader(list), func(e Entry) error {
			if (e.Err == nil) == (len(e.Nets) == 0) || e.Number < 1 {
				t.Fatalf("an entry needs a place, and either networks or an error: %+v", e)
			}
			return nil
		})
	})
}
