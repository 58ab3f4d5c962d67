package api_test

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"autoban/tests/rig"
)

// recipe returns the manual's examples in a language.
func recipe(t testing.TB, language string) (text string) {
	for _, found := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(rig.FileText(t, "docs/proxies.md"), -1) {
		text += found[1]
	}
	return text
}

// A site has what real ones do: a password for /admin/, large uploads, and in nginx a cache.
const (
	nginxSite = `proxy_cache pages; proxy_cache_valid any 1h; proxy_cache_key $request_method$request_uri;
location / { client_max_body_size 10m; proxy_pass http://127.0.0.1:8080; }`
	caddySite   = "http:// {\nimport autoban\nbasicauth /admin/* {\nalice " + unknownHash + "\n}\nreverse_proxy 127.0.0.1:8080\n}\n"
	haproxySite = "http-request auth if { path_beg /admin/ }\n"

	unknownHash = "$2a$04$abcdefghijklmnopqrstuuAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
)

// Each proxy listens on port 80, before an application on port 8080.
var proxies = map[string]func(*rig.Node) *exec.Cmd{
	"nginx": func(n *rig.Node) *exec.Cmd {
		n.WriteFile("htpasswd", "alice:{PLAIN}secret\n")
		paths := "proxy_cache_path " + n.Path("cache") + " keys_zone=pages:1m;\n"
		for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
			paths += kind + "_temp_path " + n.Path("nginx") + ";\n"
		}
		return exec.Command("nginx", "-e", "stderr", "-c", n.WriteFile("nginx.conf", fmt.Sprintf(
			"daemon off; master_process off; user root; pid %s; events {}\nhttp { access_log off; %s server { listen 80; %s } }",
			n.Path("nginx.pid"), paths, recipe(n.T, "nginx")+nginxSite)))
	},
	"caddy": func(n *rig.Node) *exec.Cmd {
		file := n.WriteFile("Caddyfile", strings.Replace(recipe(n.T, "caddyfile"), "{", "{\nadmin off", 1)+caddySite)
		cmd := exec.Command("caddy", "run", "--config", file)
		cmd.Env = []string{"HOME=" + n.Dir}
		return cmd
	},
	"haproxy": func(n *rig.Node) *exec.Cmd {
		return exec.Command("haproxy", "-db", "-f", n.WriteFile("haproxy.cfg", fmt.Sprintf(
			"global\nmaxconn 50\nlua-load %s\ndefaults\nmode http\ntimeout connect 1m\ntimeout client 1m\ntimeout server 1m\n"+
				"frontend web\nbind :80\n%sdefault_backend app\nbackend app\nserver app 127.0.0.1:8080\n",
			n.WriteFile("autoban.lua", recipe(n.T, "lua")), recipe(n.T, "haproxy")+haproxySite)))
	},
}

// expireSoon cuts a sentence short.
func expireSoon(n *rig.Node, addr string) {
	n.LoadRules("delete element ip autoban jail { " + addr + " }\nadd element ip autoban jail { " + addr + " timeout 1s }")
}

func TestTheManualsRecipes(t *testing.T) {
	t.Parallel()
	for name, command := range proxies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := rig.NewNode(t)
			cdn := clientOn(t, n.Clients(rig.Bystander), "tcp", rig.Server4+":80")
			app := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				form, _ := io.ReadAll(r.Body)
				fmt.Fprintf(w, "welcome to %s%s", r.RequestURI, form)
			})}
			listener := n.Listen("tcp", "127.0.0.1:8080")
			go func() { _ = app.Serve(listener) }()
			defer app.Close()
			pbx, daemon := n.Guarded(section)
			n.Start(command(n))

			visitor := func(addr string) *client {
				// The visitor claims to be someone else wherever it can.
				return cdn.with("X-Forwarded-For", rig.Passerby+", "+addr).with("CF-Connecting-IP", addr).with("X-Real-IP", rig.Passerby)
			}
			const page = "/login?ip=" + rig.Passerby
			awaitStatus := func(addr string, want int) {
				t.Helper()
				rig.Eventually(t, fmt.Sprint(addr, " gets ", want), func() bool { return visitor(addr).status(page) == want })
			}
			welcomes := func(addr string) {
				t.Helper()
				rig.Equal(t, visitor(addr).get(page), "welcome to "+page)
				_, answer := visitor(addr).do(http.MethodPost, page)
				rig.Equal(t, answer, "welcome to "+page+postedForm)
			}
			awaitStatus(rig.Villain4, http.StatusOK)

			pbx.Fail(rig.Villain4, 10)
			pbx.Fail(rig.Other4, 10)
			n.RunLine("add jail = " + rig.Villain6)
			awaitStatus(rig.Villain4, http.StatusForbidden)
			awaitStatus(rig.Other4, http.StatusForbidden)
			awaitStatus(rig.Sibling6, http.StatusForbidden)
			status, _ := visitor(rig.Villain4).do(http.MethodPost, page)
			rig.Equal(t, status, http.StatusForbidden)
			welcomes(rig.Roamer1)

			const guess = "Basic YWxpY2U6Z3Vlc3M=" // alice:guess
			visitor(rig.Roamer1).with("Authorization", guess).expect("/admin/", http.StatusUnauthorized)
			visitor(rig.Villain4).with("Authorization", guess).expect("/admin/", http.StatusForbidden)
			status, _ = visitor(rig.Roamer1).send(http.MethodPut, "/upload", strings.NewReader(strings.Repeat("x", 2<<20)))
			rig.Equal(t, status, http.StatusOK)
			if name == "caddy" { // The others take no such header themselves.
				visitor(rig.Roamer1).with("Cookie", strings.Repeat("x", 100<<10)).expect(page, http.StatusOK)
			}

			expireSoon(n, rig.Other4)
			awaitStatus(rig.Other4, http.StatusOK)

			daemon.Freeze()
			welcomes(rig.Roamer1)
			daemon.Signal(syscall.SIGCONT)
			daemon.Stop()
			welcomes(rig.Roamer1)
			daemon = start(n)
			awaitStatus(rig.Villain4, http.StatusForbidden)

			n.RunLine("unban " + rig.Villain4)
			welcomes(rig.Villain4)

			n.Reload(daemon, pbx.Section(), "[api]\nkey = another")
			awaitStatus(rig.Sibling6, http.StatusOK)
			welcomes(rig.Roamer1)
		})
	}
}

// The bouncer runs on a host of its own, where autoban has no rules.
func TestDebiansFirewallBouncer(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	router := n.Clients(rig.Bystander)
	pbx, daemon := n.Guarded(section, "listen = :9839")
	newClient(n).awaitUp()
	n.RunLine("ban " + rig.Roamer1)
	router.Start(exec.Command(rig.Made(t, "crowdsec/usr/bin/crowdsec-firewall-bouncer"), "-c", n.WriteFile("bouncer.yaml", fmt.Sprintf(
		`{mode: nftables, update_frequency: 200ms, log_mode: stdout, pid_dir: %s, api_url: "http://%s:9839/", api_key: %s, blacklists_ipv4: banned,
  nftables: {ipv4: {enabled: true, table: crowdsec, chain: crowdsec}, ipv6: {enabled: false}}}`, n.Dir, rig.Server4, key))))
	awaitBans := func(want ...string) {
		t.Helper()
		await(t, "the bouncer's set", func() []string { return slices.Collect(maps.Keys(router.Set("ip", "crowdsec", "banned"))) }, want)
	}
	awaitBans(rig.Roamer1)
	for _, addr := range []string{rig.Roamer2, rig.Roamer3, rig.Roamer4} {
		pbx.Fail(addr, 10)
	}
	awaitBans(rig.Roamer1, rig.Roamer2, rig.Roamer3, rig.Roamer4)
	n.RunLine("unban " + rig.Roamer2)
	expireSoon(n, rig.Roamer3)
	awaitBans(rig.Roamer1, rig.Roamer4)

	daemon.Kill()
	n.RunLine("unban " + rig.Roamer1)
	n.RunLine("ban " + rig.Villain4)
	start(n)
	awaitBans(rig.Roamer4, rig.Villain4)
	if status := n.Try("status").Stdout; !strings.Contains(status, rig.Bystander+` "crowdsec-firewall-bouncer`) {
		t.Errorf("the bouncer is not in:\n%s", status)
	}
}
