package modules

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func parsed(t *testing.T, content string, environ ...string) *Config {
	t.Helper()
	c, err := Parse("/etc/autoban/autoban.conf", content, environ)
	if err != nil || len(c.Warnings) > 0 {
		t.Fatalf("%v %v", err, c.Warnings)
	}
	return c
}

func TestAnEmptyFileMeansAutoBansDefaults(t *testing.T) {
	c := parsed(t, "")
	client, p := All[AMI](c)[0].Client, c.Policies[0]
	got := fmt.Sprintln(client.Address, client.Username, client.Secret, p.MaxCount, p.WatchTime, p.JailTime, p.RepeatMult, c.StateFile)
	if want := "localhost:5038 phpagi phpagi 10 20m0s 20m0s 6 /etc/nftables.d/autoban.nft\n"; got != want {
		t.Errorf("got %s", got)
	}
}

func TestSecretsAsPeopleWriteThem(t *testing.T) {
	for line, want := range map[string]string{
		`secret = a#b # c`: "a#b # c", `secret = #a`: "#a", `secret=abc;note`: "abc", `Secret => "a;b" ; note`: "a;b",
		`secret	=	'a"b'`: `a"b`, `secret = "a\"b"`: `a"b`, `secret = a\;b`: "a;b", `secret: it's`: "it's",
		`secret = " a "`: " a ", "secret = caf\xe9": "caf\xe9", `secret = "a\"`: `a\`, `secret =`: "",
	} {
		if got := All[AMI](parsed(t, "[ASManager]\n"+line))[0].Client.Secret; got != want {
			t.Errorf("%s gives %q, want %q", line, got, want)
		}
	}
}

func TestTheEnvironmentWinsAndMakesSections(t *testing.T) {
	file := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(file, []byte("from a file\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	c := parsed(t, "[asmanager]\nsecret = old\n[autoban]\nwhitelist = 192.0.2.1\n[policy.my-ssh]\nmaxcount = 3",
		"AUTOBAN_ASMANAGER_SECRET=a;b", "AUTOBAN_ASMANAGER_PBX_2_SECRET_FILE="+file, "AUTOBAN_JAILTIME=1h 30m",
		"AUTOBAN_AUTOBAN_WHITELIST=192.0.2.2", "AUTOBAN_POLICY_MY_SSH_MAXCOUNT=4", "DOCKER_NFT_DIR=/var/nft")
	ssh := c.Policies[1]
	got := fmt.Sprintln(All[AMI](c)[0].Client.Secret, All[AMI](c)[1].Name, All[AMI](c)[1].Client.Secret, c.Whitelist, ssh.Name, ssh.MaxCount, ssh.JailTime, c.StateFile)
	if want := "a;b ami.pbx_2 from a file [192.0.2.2/32] my-ssh 4 1h30m0s /var/nft/autoban.nft\n"; got != want {
		t.Errorf("got %s", got)
	}
}

func TestPoliciesInheritAllButTheSequel(t *testing.T) {
	c := parsed(t, "[policy.worst]\njailtime = forever\nports = all\n[autoban]\nwatchtime = 1d\nports = tcp/25,465 udp/53\nthen = worst")
	first, worst := c.Policies[0], c.Policies[1]
	if first.Then != worst || worst.Then != nil || worst.WatchTime != 24*time.Hour || worst.JailTime != 0 ||
		fmt.Sprint(first.Ports, worst.Ports) != "[tcp/25 tcp/465 udp/53] []" {
		t.Errorf("got %+v and %+v", first, worst)
	}
}

func TestAnErrorNamesFileLineAndForm(t *testing.T) {
	for content, want := range map[string]string{
		"[autoban]\n\nmaxcount = ten":                `a.conf:3: [autoban] maxcount: "ten" is not a whole number of at least 1`,
		"[autoban]\nwatchtime = 20x":                 "a.conf:2: [autoban] watchtime: \"20x\" is not a time: write seconds",
		"[autoban]\njailtime = 0":                    "or write forever",
		"[autoban]\nrepeatmult = NaN":                "is not a number above 0",
		"[autoban]\nwhitelist = 10.0.0.0/33":         "bad mask",
		"[autoban]\nports = 22":                      "such as tcp/22",
		"maxcount = 3":                               "a.conf:1: maxcount comes before any section",
		"[asmanager]\nhunter2":                       "a.conf:2: expected [section], key = value",
		"[asmanager]\nsecret = \"hunter2":            "never closed",
		"[asmanager]\nsecret_file = /no/such":        "no such file",
		"[asmanager]\nevents = Invalid":              "is none of InvalidAccountID",
		"[asmanager]\npolicy = pbx":                  `there is no policy "pbx"`,
		"[policy]":                                   "needs a name",
		"[policy.a b]":                               "letters, digits",
		"[policy.a]\nthen = b\n[policy.b]\nthen = a": "a.conf:4: [policy.b] then: the policies form a cycle: b → a → b",
		"[autoban]\nthen = a\n[policy.a]\nthen = a":  "cycle",
	} {
		_, err := Parse("a.conf", content, nil)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q gives %v, want %s", content, err, want)
		}
	}
}

func TestAnUnknownNameGetsTheNearestKnownOne(t *testing.T) {
	c, err := Parse("a.conf", "[autoban]\njailtme = 1h\n[metric]\nlisten = :1", []string{"AUTOBAN_ASMANAGER_SECERT=hunter2"})
	got := strings.Join(c.Warnings, "\n")
	for _, want := range []string{
		`a.conf:2: unknown key "jailtme" in [autoban]: the nearest is "jailtime"`, "a.conf:3: unknown section \"metric\": the nearest is [metrics]",
		"$AUTOBAN_ASMANAGER_SECERT: unknown variable: the nearest is AUTOBAN_ASMANAGER_SECRET",
	} {
		if err != nil || !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("got %v and\n%s\nwant %s", err, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("[autoban]\nmaxcount => 3 ; x\nthen = a\n[policy.a]\nports = tcp/1-2\n[asmanager.b]\nsecret = \"a\\\"\"\n")
	f.Add("[log.a]\nfile = x\nmatch = '<ADDR> ;'\n[local]\nlimit: 3\n[net]\n[redis]\n[blocklistd]\n")
	f.Fuzz(func(t *testing.T, content string) {
		if strings.Contains(content, "/dev") || strings.Contains(content, "/proc") {
			return // A key may name a file to read.
		}
		c, err := Parse(filepath.Join(os.TempDir(), "no-such", "a.conf"), content, nil)
		for _, p := range c.Policies {
			steps := 0
			for next := p; next != nil && err == nil; next = next.Then {
				if steps++; steps > len(c.Policies) || next.WatchTime <= 0 || next.MaxJailTime < 0 {
					t.Fatalf("accepted %+v", next)
				}
			}
		}
	})
}
