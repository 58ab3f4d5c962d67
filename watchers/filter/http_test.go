package filter

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// accessLines turns each "USER METHOD TARGET STATUS" into a line of the combined format.
func accessLines(requests ...string) (lines string) {
	for _, request := range requests {
		f := strings.Fields(request)
		lines += fmt.Sprintf("198.51.100.7 - %s [21/Dec/2026:12:00:00 +0000] \"%s %s HTTP/1.1\" %s 5 \"-\" \"-\"\n", f[0], f[1], f[2], f[3])
	}
	return lines
}

func TestAClaimedNameIsNoLogin(t *testing.T) {
	t.Parallel()
	for lines, want := range map[string]string{
		accessLines("- GET /a 401", "a GET /a 200", "a GET /a 304"):                       "success 1 .7 a login; success 1 .7 a login",
		accessLines("a GET /a 200"):                                                       "",
		accessLines("- GET /a 401", "a GET /b 200", "a OPTIONS /a 200"):                   "",
		accessLines("- GET /a?key=1 401", "a GET /a 200"):                                 "",
		accessLines("- GET /a 200", "- GET /a?b 401", "a GET /a?b 200"):                   "",
		accessLines("- GET /a 401", "a GET /a 301", "a GET /a 429", "a GET /a 500"):       "",
		"one:443 " + accessLines("- GET / 401") + "two:443 " + accessLines("a GET / 200"): "",
	} {
		if got := events(newFilter(t, Spec{Name: "http"}), lines); got != want {
			t.Errorf("%sreads as %q, want %q", lines, got, want)
		}
	}
}

func TestWhatOnlyAScannerAsksFor(t *testing.T) {
	t.Parallel()
	for request, want := range map[string]bool{
		"GET /.env 404": true, "HEAD //.ENV.bak 403": true, "POST /api/v1/%2Eenv?a 401": true, "GET https://a.example/.git/HEAD 444": true,
		"GET /wp-config.php~ 404": true, "GET /a/b/c/..%2f..%2fetc/passwd 400": true,
		"POST /a/vendor/phpunit/phpunit/src/Util/PHP/eval-stdin.php 404": true,

		"GET /.env 200": false, "GET /.env 301": false, "GET /.env 502": false, "GET /missing 404": false, "GET /secret/ 403": false,
		"GET /a?b=/.env 404": false, "GET /.environment 404": false, "GET /.gitignore 404": false, "GET /a/b.git/config 404": false,
		"GET /me/app/src/main/.env 404": false, "PROPFIND /dav/.git/config 404": false, "GET /wp-login.php 403": false,
		"GET /.well-known/acme-challenge/a 404": false, "GET /%2 404": false,
	} {
		line := accessLines("- " + request)
		if got := events(newFilter(t, Spec{Name: "http:aggressive"}), line); (got == "failure 1 .7  probe") != want || !want && got != "" {
			t.Errorf("%s reads as %q", request, got)
		}
		if got := events(newFilter(t, Spec{Name: "http"}), line); got != "" {
			t.Errorf("%s counts without :aggressive, as %q", request, got)
		}
	}
}

// These formats are in no recording. Traefik's follows its source.
func TestOtherAccessLogs(t *testing.T) {
	t.Parallel()
	const tail = ` [21/Dec/2026:12:00:00 +0000] "GET / HTTP/1.1" 401 5`
	traefik := func(user string, status int, more string) string {
		return fmt.Sprintf(`{"ClientAddr":"198.51.100.7:4","ClientHost":"203.0.113.9","ClientUsername":%q,"DownstreamStatus":%d,`+
			`"RequestHost":"a","RequestMethod":"GET","RequestPath":"/","ServiceAddr":"192.0.2.1:80"%s}`+"\n", user, status, more)
	}
	caddy := func(request, user string) string {
		return `{"logger":"http.log.access","request":{` + request + `,"headers":{"Authorization":["REDACTED"]}},"user_id":"` + user + `","status":401}`
	}
	for lines, want := range map[string]string{
		traefik("a", 401, ""): "failure 1 .7 a password",
		traefik("-", 401, `,"request_Authorization":"REDACTED"`):             "failure 1 .7  password",
		traefik("-", 401, "") + traefik("", 401, "") + traefik("a", 200, ""): "success 1 .7 a login",
		traefik("a", 200, ""):                                           "",
		traefik("a", 401, `,"ClientAddr":"203.0.113.9:4"`):              "",
		caddy(`"remote_ip":"192.0.2.1","client_ip":"198.51.100.7"`, ""): "failure 1 .7  password",
		caddy(`"remote_addr":"198.51.100.7:4"`, ""):                     "failure 1 .7  password",
		caddy(`"remote_ip":"198.51.100.7"`, "a"):                        "",
		`198.51.100.7 - ""` + tail:                                      "failure 1 .7  password",
		`2001:db8:: - a` + tail:                                         "failure 1 2001:db8:: a password",
		`Dec 21 12:00:00 host1 nginx: 198.51.100.7 - a` + tail:          "failure 1 .7 a password",
		`Dec 21 12:00:00 host1 cron: 203.0.113.9 - a` + tail:            "",
		`203.0.113.9:80 198.51.100.7 - a` + tail:                        "failure 1 .7 a password",
		`198.51.100.7 203.0.113.9 - a` + tail:                           "",
		`198.51.100.7, 203.0.113.9 - a` + tail:                          "",
		`client.example - 203.0.113.9 - a` + tail:                       "",
	} {
		if got := events(newFilter(t, Spec{Name: "http"}), lines); got != want {
			t.Errorf("%s\nreads as %q, want %q", lines, got, want)
		}
	}
}

func TestAccessLogsTellTheirTime(t *testing.T) {
	t.Parallel()
	for file, want := range map[string]time.Time{
		"nginx-1.22-combined.log": time.Date(2026, 12, 24, 22, 22, 16, 0, time.UTC),
		"caddy-2.6.log":           time.Date(2026, 12, 24, 22, 22, 18, 0, time.UTC),
		"haproxy-2.6-stock.log":   time.Date(2026, 12, 24, 22, 22, 19, 0, time.Local),
	} {
		line := readLines(t, "testdata/http/"+file)[18]
		if e, _ := newFilter(t, Spec{Name: "http:aggressive"}).Line(line); !e.Time.Truncate(time.Second).Equal(want) {
			t.Errorf("%s is of %v, want %v", line, e.Time, want)
		}
	}
}
