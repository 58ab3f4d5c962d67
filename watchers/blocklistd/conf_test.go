package blocklistd

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"autoban/internal/base/duration"
	"autoban/nftstate"
	"autoban/watchers"
)

// contactOf reads "tcp LOCAL PEER UID".
func contactOf(text string) (c connection) {
	var protocol, local, peer string
	_, _ = fmt.Sscan(text, &protocol, &local, &peer, &c.sender)
	c.protocol = map[string]uint8{"tcp": unix.IPPROTO_TCP, "udp": unix.IPPROTO_UDP}[protocol]
	c.local, c.peer = netip.MustParseAddrPort(local), netip.MustParseAddr(peer)
	return c
}

func ruling(rules *Rules, c connection) string {
	a, found := rules.find(c)
	if !found {
		return "none"
	}
	var e watchers.Event
	a.apply(&e, c)
	return fmt.Sprint(e.Policy, " ", e.Reason, " ", duration.Term(e.Rule.Duration))
}

const (
	ssh4 = "tcp 192.0.2.1:22 203.0.113.5 0"
	ssh6 = "tcp [2001:db8:1::1]:22 2001:db8:bad::5 0"
	dns4 = "udp 192.0.2.1:53 203.0.113.5 53"
	dns6 = "udp [::]:53 2001:db8:bad::5 53"
	lo4  = "tcp 127.0.0.1:22 203.0.113.5 0"
)

func TestSelectors(t *testing.T) {
	all := []string{ssh4, ssh6, dns4, dns6, lo4}
	for selector, want := range map[string][]string{
		"* * * *":                        all,
		"*:* * * *":                      all,
		"22 * * *":                       {ssh4, ssh6, lo4},
		"ssh * * *":                      {ssh4, ssh6, lo4},
		"*:domain * * *":                 {dns4, dns6},
		"[*]:domain * * *":               {dns4, dns6},
		"192.0.2.1 * * *":                {ssh4, dns4},
		"192.0.2.1:22 * * *":             {ssh4},
		"192.0.2.2:22 * * *":             {},
		"192.0.2.77/24:* * * *":          {ssh4, dns4},
		"0.0.0.0/0 * * *":                {ssh4, dns4, lo4},
		"[2001:db8:1::1] * * *":          {ssh6},
		"[2001:db8::]/32:ssh * * *":      {ssh6},
		"[::ffff:192.0.2.1]:ssh * * *":   {ssh4},
		"lo * * *":                       {lo4},
		"lo:ssh * * *":                   {lo4},
		"lo:domain * * *":                {},
		"absent0.7:ssh * * *":            {},
		"* stream * *":                   {ssh4, ssh6, lo4},
		"* 6 * *":                        {ssh4, ssh6, lo4},
		"* DGRAM * *":                    {dns4, dns6},
		"* 2 * *":                        {dns4, dns6},
		"* * tcp *":                      {ssh4, lo4},
		"* * tcp6 *":                     {ssh6},
		"* * udp *":                      {dns4},
		"* * udp6 *":                     {dns6},
		"* dgram tcp *":                  {dns4},
		"* * 10 *":                       {ssh6, dns6},
		"* * * root":                     {ssh4, ssh6, lo4},
		"* * * 53":                       {dns4, dns6},
		"192.0.2.0/24:53 dgram udp 53":   {dns4},
		"192.0.2.0/24:53 dgram udp root": {},
	} {
		rules, _, err := ParseRules(selector + " * 3 1h")
		if err != nil {
			t.Fatal(err)
		}
		got := slices.DeleteFunc(slices.Clone(all), func(c string) bool { return ruling(rules, contactOf(c)) == "none" })
		if !slices.Equal(got, want) {
			t.Errorf("%s matches %q, want %q", selector, got, want)
		}
	}
}

func TestActions(t *testing.T) {
	const local = "ssh * * * -ssh/24 3 1h\n[remote]\n"
	for _, c := range []struct{ conf, connection, want string }{
		{"ssh * * * * 3 90", ssh4, "blocklistd blocklistd.max3 1m30s"},
		{"ssh * * * mine 0 0", ssh4, "blocklistd mine.max1 1s"},
		{"ssh * * * -ssh 3 1d2h", ssh4, "blocklistd blocklistd-ssh.max3 1d2h"},
		{"ssh * * * * 3 1h 30m # a comment", ssh4, "blocklistd blocklistd.max3 1h30m"},
		{"ssh * * * \\\n  * 3 *", ssh4, "blocklistd blocklistd.max3 forever"},
		{"ssh * * * * * 5m", ssh4, "blocklistd blocklistd 5m"},
		{"ssh * * * * * *", ssh4, "blocklistd blocklistd 1d"},
		{"ssh * * * /24 3 1h", ssh4, "blocklistd/24 blocklistd.max3 1h"},
		{"ssh * * * */24 3 1h", ssh6, "blocklistd blocklistd.max3 1h"},
		{"ssh * * * */32 3 1h", ssh4, "blocklistd blocklistd.max3 1h"},
		{"ssh * * * net/48 3 1h", ssh6, "blocklistd/48 net.max3 1h"},
		{"ssh * * * net/48 3 1h", ssh4, "blocklistd net.max3 1h"},
		{"ssh * * * " + strings.Repeat("n", 50) + " 100 1h", ssh4, "blocklistd " + strings.Repeat("n", 33) + ".max100 1h"},

		{local + "203.0.113.5 * * * * * *", ssh4, "blocklistd blocklistd 1d"},
		{local + "203.0.113.6 * * * * * *", ssh4, "blocklistd/24 blocklistd-ssh.max3 1h"},
		{local + "192.0.2.1 * * * * * *", ssh4, "blocklistd/24 blocklistd-ssh.max3 1h"},
		{local + "203.0.113.0/24:ssh = = = =/= = =", ssh4, "blocklistd/24 blocklistd-ssh.max3 1h"},
		{local + "203.0.113.0/24:smtp * * * = 9 =", ssh4, "blocklistd/24 blocklistd-ssh.max3 1h"},
		{local + "203.0.113.0/24 * * * = 9 =", ssh4, "blocklistd blocklistd-ssh.max9 1h"},
		{local + "203.0.113.0/24 * * * /16 = *", ssh4, "blocklistd/16 blocklistd-ssh.max3 forever"},
		{local + "22 * * * far = 2h", ssh4, "blocklistd far.max3 2h"},
		{local + "[2001:db8:bad::]/48:ssh * * * =/56 = =", ssh6, "blocklistd/56 blocklistd-ssh.max3 1h"},
		{local + "* * * * * 1 1h", dns4, "none"},
		{local + "[local]\ndomain * * * * 1 1h", dns4, "blocklistd blocklistd.max1 1h"},
	} {
		rules, _, err := ParseRules(c.conf)
		if err != nil {
			t.Fatal(err)
		}
		if got := ruling(rules, contactOf(c.connection)); got != c.want {
			t.Errorf("%q gives %q, want %q", c.conf, got, c.want)
		}
	}
}

func TestMostSpecificLineWinsInAnyOrder(t *testing.T) {
	ranking := []string{
		"127.0.0.1 * * *", "lo:ssh * * *", "127.0.0.0/24 * * *", "127.0.0.0/8:ssh * * *", "127.0.0.0/8 * * *",
		"ssh stream tcp root", "ssh stream tcp *", "ssh stream * root", "ssh * * root", "ssh * * *", "* stream * *", "* * * *",
	}
	for i, better := range ranking {
		for _, worse := range ranking[i+1:] {
			a, b := better+" better 1 1\n", worse+" worse 1 1\n"
			for _, conf := range []string{a + b, b + a} {
				if rules, _, err := ParseRules(conf); err != nil || !strings.Contains(ruling(rules, contactOf(lo4)), "better") {
					t.Errorf("the wrong line wins (%v) in:\n%s", err, conf)
				}
			}
		}
	}
}

func TestFaultsNameTheLine(t *testing.T) {
	for row, want := range map[string]string{
		"ssh * * * * 3":                    "seven fields",
		"[locale]":                         "neither [local]",
		"nosuchservice * * * * 3 1h":       "/etc/services",
		"65536 * * * * 3 1h":               "1 to 65535",
		"192.0.2.1: * * * * 3 1h":          "1 to 65535",
		"192.0.2:22 * * * * 3 1h":          "not an address",
		"192.0.2.0/33 * * * * 3 1h":        "not an address",
		"2001:db8::1:22 * * * * 3 1h":      "brackets",
		"lo/8:22 * * * * 3 1h":             "no mask",
		"ssh raw * * * 3 1h":               "not a type",
		"ssh * sctp * * 3 1h":              "not a proto",
		"ssh * * * x/0 3 1h":               "bad mask",
		"ssh * * * * -1 1h":                "number of failures",
		"ssh * * * * 3 soon":               "not a duration",
		"ssh * * * * 3 1h extra":           "not a duration",
		"ssh * * * * = 1h":                 "only under [remote]",
		"ssh * * * x/= 3 1h":               "only under [remote]",
		"[remote] \\\n\nlo:22 * * * * * *": "no meaning under [remote]",
	} {
		_, _, err := ParseRules("# one\n\n" + row)
		at := fmt.Sprintf("line %d: ", 3+strings.Count(row, "\n"))
		if err == nil || !strings.HasPrefix(err.Error(), at) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %s%s", row, err, at, want)
		}
	}
}

func TestDoubtfulLinesAreWarnedOf(t *testing.T) {
	for conf, want := range map[string]string{
		"ssh * * nosuchuser * 3 1h\nssh * * * * 3 1h": "line 1 is skipped: there is no user",
		"absent0:ssh * * * * 3 1h":                    "no interface",
		"ssh * tcp6 * /24 3 1h":                       "/24 has no effect",
		"192.0.2.1 * * * /64 3 1h":                    "/64 has no effect",
		"[2001:db8::1] * tcp * * 3 1h":                "never matches",
		"[remote]\n192.0.2.1 * * * * * *":             "no [local] rule",
	} {
		if _, warnings, err := ParseRules(conf); err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], want) {
			t.Errorf("%q gives %q, %v; want %s", conf, warnings, err, want)
		}
	}
}

// FuzzParseRules holds that whatever is accepted makes events that the kernel can record, and dump read back.
func FuzzParseRules(f *testing.F) {
	sample, err := os.ReadFile("testdata/blocklistd.conf")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(sample))
	f.Add("lo:22 6 2 0 a.max1/128 \\\n 0 1h 30m#\n[remote]\n[::]/0 = = = -é/= = =")
	f.Fuzz(func(t *testing.T, text string) {
		rules, _, err := ParseRules(text)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "line ") {
				t.Errorf("%v names no line", err)
			}
			return
		}
		for _, text := range []string{ssh4, ssh6, dns4, dns6, lo4} {
			c := contactOf(text)
			a, found := rules.find(c)
			if !found {
				continue
			}
			var e watchers.Event
			a.apply(&e, c)
			comment := nftstate.Note{Failures: 1, Source: "blocklistd", Reason: e.Reason}.String()
			_, limit := ParseReason(nftstate.Element{Comment: comment}.Note().Reason)
			if !slices.Contains(rules.Policies(), e.Policy) || e.Rule.Duration < 0 || limit != e.Rule.MaxCount {
				t.Errorf("%s gives %+v with %+v, and the limit is read back as %d", text, e, e.Rule, limit)
			}
		}
	})
}
