package fail2ban

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

// stock copies the installed configuration, with no jail enabled, and adds a jail.local.
func stock(t *testing.T, local string) (dir string) {
	dir = t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS(DefaultDir)))
	check(t, os.RemoveAll(filepath.Join(dir, "jail.d")))
	check(t, os.WriteFile(filepath.Join(dir, "jail.local"), []byte(local), 0o644))
	return dir
}

// A reading is what a jail comes to.
type reading struct {
	Prefix              string
	Fail, Ignore, Dates []string
	Journal             [][]string
	MaxRetry            int
}

// dumpAsJSON turns the Python literals of fail2ban-client -d into JSON.
const dumpAsJSON = `import ast, json, sys; print(json.dumps([ast.literal_eval(l) for l in sys.stdin if l.startswith("[")]))`

func fail2bansReading(t *testing.T, dir string) map[string]*reading {
	out, err := exec.Command("sh", "-c", `fail2ban-client -c "$0" -d | python3 -c "$1"`, dir, dumpAsJSON).Output()
	check(t, err)
	var commands [][]any
	check(t, json.Unmarshal(out, &commands))
	jails := map[string]*reading{}
	for _, c := range commands {
		if c[0] == "add" {
			jails[c[1].(string)] = new(reading)
		}
		r := jails[c[1].(string)]
		if r == nil || len(c) < 4 {
			continue
		}
		values, isList := c[3].([]any)
		if !isList {
			values = c[3:]
		}
		var texts []string
		for _, value := range values {
			texts = append(texts, fmt.Sprint(value))
		}
		switch c[2] {
		case "prefregex":
			r.Prefix = strings.TrimSpace(texts[0])
		case "addfailregex":
			r.Fail = texts
		case "addignoreregex":
			r.Ignore = texts
		case "datepattern":
			r.Dates = splitLines(texts[0])
		case "maxretry":
			r.MaxRetry = number(texts[0])
		case "addjournalmatch":
			for terms := range strings.SplitSeq(strings.Join(texts, " "), " + ") {
				r.Journal = append(r.Journal, strings.Fields(terms))
			}
		}
	}
	return jails
}

func TestEveryStockJailReadsAsInFail2ban(t *testing.T) {
	t.Parallel()
	files, err := NewReader(DefaultDir, nil).load(DefaultDir + "/jail")
	check(t, err)
	local := "[DEFAULT]\nenabled = true\n"
	for i, name := range files.names {
		if name != defaults && name != "INCLUDES" {
			local += fmt.Sprintf("[%s]\nlogpath = /dev/null\nbackend = %s\n", name, []string{"auto", "systemd"}[i%2])
		}
	}
	local += "[own]\nlogpath = /dev/null\nfilter = sshd[mode=ddos, _daemon=other]\nfailregex = %(known/failregex)s\n  ^%(known/_daemon)s 5%% <HOST>\n" +
		"ignoreregex = x\nmaxretry = %(sshd/maxretry)s0\n[bare]\nlogpath = /dev/null\nfilter =\nfailregex = <HOST>\n"
	dir := stock(t, local)
	jails, err := NewReader(dir, nil).Jails()
	check(t, err)
	got := map[string]*reading{}
	for _, j := range jails {
		check(t, j.Fault)
		got[j.Name] = &reading{j.Filter.Prefix, j.Filter.Fail, j.Filter.Ignore, j.Filter.Dates, j.Filter.Journal, j.MaxRetry}
	}
	if diff := cmp.Diff(fail2bansReading(t, dir), got, cmpopts.EquateEmpty()); diff != "" || len(got) < 80 {
		t.Errorf("%d jails (-fail2ban +ours):\n%s", len(got), diff)
	}
}

func TestWhatActionsClose(t *testing.T) {
	t.Parallel()
	const web, tcp = "[{tcp 80 80} {tcp 8000 8010}]", "[{tcp 1 65535}]"
	cases := map[string]string{
		"": web, "banaction = nftables": web, "banaction = iptables": web, "banaction = firewallcmd-ipset": web,
		"banaction = iptables-ipset-proto6": web, "banaction = firewallcmd-rich-rules": web, "banaction = iptables-multiport-log": web,
		"banaction = iptables-allports": tcp, "banaction = nftables[type=allports]": tcp,
		"banaction = iptables-allports\nprotocol = all": "all", "banaction = ufw": "all", "banaction = route": "all", "banaction = shorewall": "all",
		"protocol = tcp,udp\nport = 5060": "[{tcp 5060 5060} {udp 5060 5060}]", "port = 22,nosuch": "[{tcp 22 22}]",
		"action = %(action_mwl)s\ndestemail = a@example.org": web + " a@example.org", "action = mail[dest=ops]": "nothing ops",
		"action = dummy": "nothing", "action =": "nothing", "banaction = hostsdeny": web, "protocol = icmp": "nothing",
		"action = ufw[application=NoSuch]": web, "action = ufw[destination=192.0.2.1]": "nothing", "action = iptables[blocktype=RETURN]": "nothing",
		"action = docker": "all", "action = narrow": "nothing", "action = web": "[{tcp 80 80}]", "port = all": tcp,
	}
	dir := stock(t, "")
	for name, ban := range map[string]string{"docker": "", "web": "-p tcp --dport 80", "narrow": "-p tcp --dport 80 -m string --string x"} {
		text := "[Definition]\nactionban = iptables -I DOCKER-USER -s <ip> " + ban + " -j DROP\n"
		check(t, os.WriteFile(filepath.Join(dir, "action.d", name+".conf"), []byte(text), 0o644))
	}
	for keys, want := range cases {
		check(t, os.WriteFile(filepath.Join(dir, "jail.local"), []byte("[sshd]\nenabled = true\nport = http,8000:8010\n"+keys), 0o644))
		jails, err := NewReader(dir, nil).Jails()
		check(t, err)
		j := jails[0]
		check(t, j.Fault)
		got := fmt.Sprint(j.Ports)
		if !j.Drops {
			got = "nothing"
		} else if j.Ports == nil {
			got = "all"
		}
		if got = strings.Join(append([]string{got}, j.MailTo...), " "); got != want {
			t.Errorf("%q: got %s, want %s: %q", keys, got, want, j.Notes)
		}
	}
}

func jailWith(keys string) tree {
	return tree{"jail.conf": "[app]\nenabled = yes\nlogpath = /log\nfailregex = <ADDR>\n" + keys}
}

func TestIncrements(t *testing.T) {
	for keys, want := range map[string]string{
		"":                                      "[2m0s 4m0s 8m0s]",
		"bantime.factor = 3":                    "[6m0s 12m0s 24m0s]",
		"bantime.maxtime = 5m":                  "[2m0s 4m0s 5m0s]",
		"bantime.maxtime = 5s":                  "[1m0s 1m0s 1m0s]",
		"bantime.multipliers = 1 5 30":          "[5m0s 30m0s 30m0s]",
		"bantime.multipliers = 1 9 3 4":         "[3m0s 3m0s 4m0s]",
		"bantime.formula = ban.Time*ban.Count":  "[1m0s 2m0s 3m0s]",
		"bantime.formula = ban.Time*1<<2+1":     "[]",
		"bantime.formula = open('x').readall()": "[]",
		"bantime.formula = ban.Time * (1<<(ban.Count if ban.Count<20 else 20))": "[2m0s 4m0s 8m0s]",
		"bantime.formula = ban.Time * math.exp(float(ban.Count)*banFactor)":     "[2m43.096s 7m23.343s 20m5.132s]",
	} {
		jails, err := NewReader("/f", jailWith("bantime = 1m\nbantime.increment = true\n"+keys)).Jails()
		check(t, err)
		j := jails[0]
		if got := fmt.Sprint(j.Increments[:min(len(j.Increments), 3)]); got != want {
			t.Errorf("%q: got %s, want %s", keys, got, want)
		}
		if said := strings.Contains(strings.Join(j.Notes, ""), "do not grow"); said != (want == "[]") {
			t.Errorf("%q: got the notes %q", keys, j.Notes)
		}
	}
}

func TestFaultsOfJailsAreNamed(t *testing.T) {
	for keys, want := range map[string]string{
		`enabled = true # now`: `enabled: "true # now" is neither`,
		"filter = absent":      "filter: open /f/filter.d/absent.conf",
		"action = absent":      "action: open /f/action.d/absent.conf",
		"maxretry = three":     `maxretry: "three" is not`,
		"findtime = soon":      `findtime: "soon" is not a time`,
		"logpath =":            "logpath: name a log",
		"action = a[port=1":    "action: the options of a",
	} {
		jails, err := NewReader("/f", jailWith(keys)).Jails()
		check(t, err)
		got := fmt.Sprint(jails[0].Fault)
		if !strings.HasPrefix(got, want) {
			t.Errorf("%q: got %s, want %s", keys, got, want)
		}
	}
}

func TestTimes(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"600": 10 * time.Minute, "10m": 10 * time.Minute, "1d12h": 36 * time.Hour, "1 Day 30 min": 1470 * time.Minute, "1.5h": 90 * time.Minute,
		"60*60": time.Hour, "1h # or more": time.Hour, "1mo": 2629800 * time.Second, "1w - 1d": 144 * time.Hour, "-1": -time.Second, "999y": longest,
	} {
		if got, err := parseTime(text); got != want || err != nil {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"m", "10x", "1/0", "10//3", "1,5h", "2**3", "forever"} {
		if got, err := parseTime(text); err == nil {
			t.Errorf("%s: got %v", text, got)
		}
	}
}

func FuzzJails(f *testing.F) {
	f.Add("bantime = 1d12h\nbantime.increment = on\nbantime.formula = ban.Time*2\nignoreip = ::1, a.example\naction = a[port='1:2', protocol=udp]\n mail",
		"actionban = nft <port> <protocol> drop")
	f.Add("filter = a[x=1]\nbackend = systemd[journalpath=/j]\njournalmatch = %(known/y)s + A=b\nlogtimezone = UTC+02", "y = B=<x>")
	f.Fuzz(func(t *testing.T, keys, definition string) {
		files := jailWith(keys)
		files["action.d/a.conf"], files["filter.d/a.conf"] = "[Definition]\n"+definition, "[Definition]\n"+definition
		jails, _ := NewReader("/f", files).Jails()
		for _, j := range jails {
			if j.Fault == nil && (j.Filter == nil || j.MaxRetry < 1 || j.FindTime <= 0 || j.BanTime == 0 && !j.Idle) {
				t.Errorf("got %+v", j)
			}
		}
	})
}
