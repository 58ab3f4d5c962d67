package logs_test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

func TestRecordedAccessLogsJailOnlyGuessers(t *testing.T) {
	t.Parallel()
	for _, file := range []string{"nginx-1.22-combined.log", "apache-2.4-vhost-combined.log", "caddy-2.6.log", "haproxy-2.6-syslog.log"} {
		t.Run(file, func(t *testing.T) {
			t.Parallel()
			recording, err := os.ReadFile("watchers/filter/testdata/http/" + file)
			rig.Check(t, err)
			n := rig.NewNode(t)
			n.Configure("[autoban]\nmaxcount = 3\ntrusttime = 1d\n[log.web]\nfile = access.log\nfilter = http:aggressive")
			n.WriteFile("access.log", "")
			n.Daemon()
			n.AppendLog("access.log", string(recording))
			n.AppendLog("access.log", `198.51.100.60 - a [21/Dec/2026:12:00:00 +0000] "GET / HTTP/1.1" 401 5`+"\n")
			n.Await("watch", "198.51.100.60")
			n.Holds("jail", "198.51.100.41", "198.51.100.44", "198.51.100.54")
			n.Holds("trust", "198.51.100.40", "198.51.100.43")
			rig.Contains(t, n.Autoban("check"), "the filter http:aggressive recognises 33 of the last 33")
		})
	}
}

// The lines are written after the applications' source, and are no recordings.
func TestTheRecipesForApplications(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("docs/recipes.md")
	rig.Check(t, err)
	recipes := regexp.MustCompile(`\[log\.nextcloud\][^\x60]*`).FindString(string(page))
	n := rig.NewNode(t)
	n.Configure("[autoban]\nmaxcount = 1\ntrusttime = 1d\n" + regexp.MustCompile(`file = .*/`).ReplaceAllString(recipes, "file = "))
	logs := map[string]string{
		"nextcloud.log": `{"remoteAddr":"198.51.100.1","user":"--","message":"Login failed: 'ann' (Remote IP: '198.51.100.1')","version":"30.0.0.10"}
{"remoteAddr":"198.51.100.2","user":false,"message":"Login failed: bob (Remote IP: 198.51.100.2)","version":"30.0.0.10"}`,
		"vaultwarden.log": `[2026-12-21 12:00:00.123][vaultwarden::api::identity][ERROR] Username or password is incorrect. Try again. IP: 198.51.100.3. Username: cy@example.org.`,
		"authelia.log": `{"level":"debug","msg":"Successful 1FA authentication attempt made by user 'eve'","remote_ip":"198.51.100.5"}
{"level":"error","msg":"Unsuccessful TOTP authentication attempt by user 'di'","remote_ip":"198.51.100.4"}`,
	}
	for name := range logs {
		n.WriteFile(name, "")
	}
	n.Daemon()
	for name, lines := range logs {
		n.AppendLog(name, lines+"\n")
	}
	jailed := []string{"198.51.100.1", "198.51.100.2", "198.51.100.3", "198.51.100.4"}
	for i, account := range []string{"ann", "bob", "cy@example.org", "di"} {
		n.Await("jail", jailed[i])
		rig.Eventually(t, "the history names "+account, func() bool {
			return strings.Contains(n.Autoban("history", "--json", jailed[i]), `"`+account+`"`)
		})
	}
	n.Holds("jail", jailed...)
	n.Holds("trust", "198.51.100.5")
	rig.Contains(t, n.Autoban("check"), "the field remoteAddr holds an address in 2 of the last 2")
}

func TestContainsTellsOfJSONThatItCannotCount(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.WriteFile("app.log", "")
	n.Configure("[log.app]\nfile = app.log\ncontains = Login failed")
	n.Daemon()
	const form = `Dec 21 12:08:27 host app[7]: {"msg":"Login failed","%s":"%s"}` + "\n"
	const cure = "in 5 lines of JSON, so name the fields with address and failure"
	n.AppendLog("app.log", strings.Repeat(fmt.Sprintf(form, "who", rig.Bystander), 5))
	n.AwaitStatus(1, "log.app", "name the client's field with address")
	rig.Contains(t, n.Try("check").Stdout, "FAIL log.app", cure)

	n.AppendLog("app.log", fmt.Sprintf(form, "ip", rig.Attacker))
	n.Await("watch", rig.Attacker)
	rig.Contains(t, n.Autoban("check"), "match 1 of the last 6", cure)
}

func TestScanGoesByTheTimeInJSON(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	var lines strings.Builder
	const form = `{"ts":%d,"client":{"ip":"%s"},"user":"ann","status":%d}` + "\n"
	start := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	for i := range 12 {
		fmt.Fprintf(&lines, form, start.Unix()+int64(i), rig.Attacker, 401)
	}
	for day := range 12 {
		fmt.Fprintf(&lines, form, start.AddDate(0, 0, day+1).Unix(), rig.Bystander, 401)
	}
	fmt.Fprintf(&lines, form, start.AddDate(0, 1, 0).Unix(), rig.Bystander, 200)
	out := n.Autoban("scan", "--lines", "--address", "client.ip", "--account", "user", "--failure", "status=401", "--login", "status=200",
		n.WriteFile("app.json", lines.String()))
	rig.Contains(t, out, "25 lines, 24 failures, 1 login; 1 of 2 sources jailed")
}

func TestKeysForJSONThatCannotWorkAreRefused(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	for keys, want := range map[string]string{
		"failure = status=401": "give address too",
		"address = ip":         "needs a failure or a login",
		"address = ip\nfailure = message~^Login failed": `"failed" is not FIELD=VALUE`,
		"address = ip\nlogin = from <ADDR>":             `"from" is not FIELD=VALUE`,
		"filter = sshd\nlogin = from <ADDR>":            "not both",
	} {
		n.Configure("[log.app]\nfile = app.log\n" + keys)
		r := n.Try("check")
		if r.Code == 0 || strings.Count(r.Stdout+r.Stderr, want) != 1 {
			t.Errorf("%q: got %+v, want %q once", keys, r, want)
		}
	}
}
