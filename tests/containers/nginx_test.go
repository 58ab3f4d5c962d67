package containers_test

import (
	"net/http"
	"testing"

	"autoban/tests/rig"
)

const nginxConf = `daemon off; master_process off; user root; pid /pid; error_log stderr; events {}
http {
	access_log /dev/stdout;
	client_body_temp_path /t; proxy_temp_path /t; fastcgi_temp_path /t; uwsgi_temp_path /t; scgi_temp_path /t;
	server { listen 8088; auth_basic site; auth_basic_user_file /pipes/passwords; }
}`

func TestInitsOfferFollowsARealNginx(t *testing.T) {
	h := newHost(t)
	far := h.Clients(guesser)
	h.Put("/run/pipes/nginx.conf", nginxConf)
	h.Put("/run/pipes/passwords", "ann:{PLAIN}right\n")
	h.Sh(`docker run -d --name web --network host --stop-signal KILL -v /usr:/usr:ro -v /run/pipes:/pipes \
		-v /etc/passwd:/etc/passwd:ro -v /etc/group:/etc/group:ro echo /usr/sbin/nginx -e stderr -c /pipes/nginx.conf`)
	h.Sh("autoban init; sed -i '/^container = web/,/^enabled/s/= no$/= yes/' /etc/autoban/autoban.conf")
	// These are the systemd unit's capabilities.
	h.Start(h.Shell("exec setpriv --bounding-set -all,+net_admin,+dac_read_search,+net_raw autoban run")).AwaitLog("running")
	h.Until("ss -ltn", ":8088")

	client := http.Client{Transport: &http.Transport{DialContext: far.DialContext, DisableKeepAlives: true}}
	guess := func() {
		response, err := client.Get("http://ann:wrong@" + rig.Server4 + ":8088/")
		rig.Check(t, err)
		rig.Check(t, response.Body.Close())
	}
	guess()
	h.AwaitFailures(guesser, 1)
	h.Sh("docker restart web")
	h.Until("ss -ltn", ":8088")
	guess()
	h.AwaitFailures(guesser, 2)
}
