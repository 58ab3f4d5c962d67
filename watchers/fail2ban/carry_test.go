package fail2ban

import (
	"fmt"
	"strings"
	"testing"
)

func onlyJail(t *testing.T, files tree) *Jail {
	t.Helper()
	jails, err := NewReader("/f", files).Jails()
	check(t, err)
	if len(jails) != 1 {
		t.Fatalf("got %d jails", len(jails))
	}
	return jails[0]
}

// outcome says what a jail closes, and then the key of each loss.
func outcome(j *Jail) string {
	text := fmt.Sprint(j.Ports)
	switch {
	case !j.Drops:
		text = "nothing"
	case j.Ports == nil:
		text = "all"
	}
	for _, loss := range j.Losses {
		text += " " + loss.Key
	}
	return text
}

func TestPeoplesOwnActions(t *testing.T) {
	const jump = "\nactionban = iptables -I mine -s <ip> -j DROP"
	for definition, want := range map[string]string{
		"actionstart = iptables -N mine\n iptables -I FORWARD -p tcp -m multiport --dports 0:65535 -j mine" + jump: "[{tcp 1 65535}]",
		"actionstart = iptables -I DOCKER-USER -p udp -j mine" + jump:                                              "[{udp 1 65535}]",
		"actionstart = iptables -I INPUT -p <protocol> --dport 21 -j mine" + jump:                                  "[{tcp 21 21}]",
		"actionstart = iptables -I INPUT -p tcp ! --dport 22 -j mine" + jump:                                       "nothing action",
		"actionstart = iptables -I INPUT -p tcp --dport $PORT -j mine" + jump:                                      "nothing action",
		"actionstart = iptables -I INPUT -p tcp -j mine" + jump + " -p tcp --dport 25":                             "[{tcp 25 25}]",
		`actionban = nft add rule inet f in ip saddr <ip> tcp dport \{ 80, 443 \} drop`:                            "[{tcp 80 80} {tcp 443 443}]",
		"actionban = iptables -I INPUT -p tcp --dport 80 -m string --string <ip> -j DROP":                          "nothing action",
		"actionban = ufw deny from <ip> to any port 22":                                                            "nothing action",
		"actionban = csf --deny <ip> reason":                                                                       "all",
		"actionban = /usr/sbin/csf -d <ip>":                                                                        "all",
		"actionban = csf -td <ip> 60 -p 22":                                                                        "nothing action",
		"actionban = echo 'ALL: <ip>' >> /etc/hosts.deny":                                                          "[{tcp 2222 2222}]",
		"actionban = ufw reject from <ip> app <application>\napplication = Web Full":                               "[{tcp 80 80} {tcp 443 443} {tcp 53 53} {udp 53 53}]",
		"actionban = /usr/local/panel/bin/add-ban <ip>":                                                            "nothing action",
	} {
		files := jailWith("port = 2222\naction = mine[protocol=tcp]")
		files["action.d/mine.conf"] = "[Definition]\n" + definition
		files[ufwProfiles+"/web"] = "[Web]\nports=80/tcp\n[Web Full]\nports=80,443/tcp|53\n"
		if j := onlyJail(t, files); outcome(j) != want || j.Fault != nil {
			t.Errorf("%q: got %s, want %s: %v %q", definition, outcome(j), want, j.Fault, j.Notes)
		}
	}
}

func TestLossesAndWhatAFaultyJailCloses(t *testing.T) {
	const wall = "action = wall[port=22]\n"
	for keys, want := range map[string]string{
		wall + " report":                       "[{tcp 22 22}]",
		wall + " cloudflare-token":             "[{tcp 22 22}] action",
		"action = wall[port='22,nosuch']":      "[{tcp 22 22}] port",
		"action = wall[port='22 # ssh only']":  "[{tcp 22 22}]",
		"action =":                             "nothing",
		wall + "ignorecommand = true":          "[{tcp 22 22}] ignorecommand",
		wall + "ignoreip = file:/absent":       "[{tcp 22 22}] ignoreip",
		wall + "bantime = 0":                   "[{tcp 22 22}] bantime",
		wall + "maxretry = 3 # three":          "[{tcp 22 22}]",
		wall + "filter = absent":               "[{tcp 22 22}]",
		wall + "enabled = true # now":          "[{tcp 22 22}]",
		"action = wlal\nport = 25":             "[{tcp 25 25}]",
		"action = report\nfindtime = whenever": "nothing action",
	} {
		files := jailWith(keys)
		files["action.d/wall.conf"] = "[Definition]\nactionban = iptables -I INPUT -s <ip> -p tcp --dport <port> -j DROP"
		files["action.d/report.conf"] = "[Definition]\nactionban = curl <ip>"
		files["action.d/cloudflare-token.conf"] = files["action.d/report.conf"]
		if got := outcome(onlyJail(t, files)); got != want {
			t.Errorf("%q: got %s, want %s", keys, got, want)
		}
	}
}

func TestAJailWithNoExpressionIsToldFromASlip(t *testing.T) {
	for filter, byHand := range map[string]bool{
		"[Definition]\nfailregex =\nignoreregex =": true, "[Definition]": true,
		"[Definition]\nfailregx = <HOST>": false, "[Filter]\nfailregex = <HOST>": false,
	} {
		j := onlyJail(t, tree{"jail.conf": "[custom]\nenabled = true\nfilter = custom", "filter.d/custom.conf": filter})
		if j.ByHand != byHand || (j.Fault == nil) != byHand {
			t.Errorf("%q: got %v, %v", filter, j.ByHand, j.Fault)
		}
	}
}

func TestAutoFallsBackOnTheJournal(t *testing.T) {
	const match = "journalmatch = _COMM=app\n"
	for keys, want := range map[string]LogType{
		match: Journal, match + "backend = auto": Journal, match + "logpath =": Journal, "": File,
		match + "logpath = /dev/nul? tail": File, match + "backend = polling": File, match + "systemd_if_nologs = false": File,
	} {
		if j := onlyJail(t, jailWith(keys)); j.LogType != want || j.Fault != nil {
			t.Errorf("%q: got %s, %v", keys, j.LogType, j.Fault)
		}
	}
}

func TestIgnoreipReadsFiles(t *testing.T) {
	for _, word := range []string{"file:/f/friends", "file:///f/friends"} {
		files := jailWith("ignoreip = 192.0.2.1 " + word)
		files["friends"] = "# 192.0.2.9\n192.0.2.2, 198.51.100.0/24 ; 192.0.2.8\noffice.example.net\n"
		j := onlyJail(t, files)
		got := fmt.Sprint(j.IgnoreNets, j.IgnoreNames, j.Idle)
		if got != "[192.0.2.1/32 192.0.2.2/32 198.51.100.0/24] [office.example.net] false" {
			t.Errorf("%s: got %s", word, got)
		}
	}
}

func TestTheDatesOfFail2ban11(t *testing.T) {
	for _, c := range []struct{ keys, line, time string }{
		{"failregex = ^ from <ADDR>$", "20261220-10:00:01Z from 192.0.2.1", "2026-12-20 10:00:01"},
		{"failregex = ^ from <ADDR>$", "20261220T100001Z from 192.0.2.1", "2026-12-20 10:00:01"},
		{"failregex = ^a ts= ip=<ADDR>$\ndatepattern = ts=({EPOCH})", "a ts=1797760801.123 ip=192.0.2.1", "2026-12-20 10:00:01.123"},
		{"failregex = ^a  ip=<ADDR>$\ndatepattern = ts={EPOCH}", "a ts=1797760801 ip=192.0.2.1", "2026-12-20 10:00:01"},
	} {
		m, err := onlyJail(t, jailWith(c.keys)).Filter.NewMatcher()
		check(t, err)
		failure, err := m.Line([]byte(c.line))
		check(t, err)
		if !failure.Addr.IsValid() || !strings.HasPrefix(failure.Time.UTC().String(), c.time+" ") {
			t.Errorf("%q: got %v", c.line, failure)
		}
	}
}
