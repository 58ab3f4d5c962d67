package addrlist

import (
	"fmt"
	"strings"
	"testing"
)

func TestListsAsPeopleSaveThem(t *testing.T) {
	const want = "[192.0.2.1/32 198.51.100.0/24 2001:db8::1/128]"
	for _, file := range []string{
		"192.0.2.1\n198.51.100.0/24\n2001:db8::1",
		"\uFEFFIPv4 or IPv6 address\r\n192.0.2.1 # caf\xe9\r\n\r\n198.51.100.77/24 ; see 203.0.113.1\r\n[2001:DB8::1]\r\n",
		`"::ffff:192.0.2.1","198.51.100.0/255.255.255.0",	"2001:db8::1%eth0",`,
		"192.0.2.1;198.51.100.0 - 198.51.100.255;2001:db8::1;\n; 203.0.113.1\n;203.0.113.2",
		"192.0.2.1\r198.51.100.0 255.255.255.0 // office\r2001:db8::1 / 128",
	} {
		if got, err := Read(strings.NewReader(file)); fmt.Sprint(got) != want {
			t.Errorf("%q gives %v, %v", file, got, err)
		}
	}
}

func TestAnErrorNamesLineAndText(t *testing.T) {
	for file, want := range map[string]string{
		"192.0.2.300\n192.0.2.1":        `line 1: "192.0.2.300"`,
		"host.example.org\n192.0.2.1":   `line 1: "host.example.org"`,
		"192.0.2.1\n\nnonsense":         `line 3: "nonsense"`,
		"nonsense":                      `line 1: "nonsense"`,
		"192.0.2.0/255.0.255.0":         "bad mask",
		"192.0.2.9-192.0.2.1":           "lower address first",
		"192.0.2.1\n192.000.002.010":    "line 2",
		"192.0.2.1\n::ffff:1.2.3.4/64":  "bad mask",
		"192.0.2.1\n\x1b[2J192.0.2.300": `"\x1b[2J`,
	} {
		if _, err := Read(strings.NewReader(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %s", file, err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add("addr\n192.0.2.1, 10.0.0.0 255.0.0.0 ; x\n2001:db8::1-2001:db8::9")
	f.Fuzz(func(t *testing.T, file string) {
		nets, _ := Read(strings.NewReader(file))
		for _, net := range nets {
			if again, err := Parse(Format(net)); !net.IsValid() || net != net.Masked() || err != nil || len(again) != 1 {
				t.Fatalf("%v comes back as %v, %v", net, again, err)
			}
		}
	})
}
