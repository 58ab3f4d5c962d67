package asterisk_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"autoban/internal/input/asteriskconf"
	"autoban/tests/asterisk"
	"autoban/tests/rig"
)

// A generator writes configurations in which each match has an address of its own.
type generator struct {
	*rand.Rand
	files  asterisk.Files
	serial int
}

func (g *generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g *generator) next() int {
	g.serial++
	return g.serial
}

func (g *generator) match() string {
	n := g.next()
	return fmt.Sprintf(g.pick("match = 127.1.%d.%d\n", "match=>127.1.%d.%d ; a comment\n", ";-- match = 127.1.%d.%d --;\n", "match = 127.1.%d.%d/32\n"), n/250, 1+n%250)
}

const generatedBase = `[id](!)
type = identify
endpoint = e
match = 127.0.1.1
[a](!)
type = identify
[a](id)
[b]
type = aor
[b](id)
`

func (g *generator) file(depth int) (text string) {
	for range 2 + g.IntN(5) {
		switch g.IntN(6) {
		case 0:
			text += fmt.Sprintf("[s%d](id)\n", g.next())
		case 1:
			text += g.pick("[a](+)", "[A](+)", "[b](+type=identify)", "[b](+type=^ident&endpoint=e)", "[id](+TEMPLATES=include)", "[a](+TEMPLATES=restrict)") + "\n"
		case 2, 3:
			text += g.include(depth)
		}
		text += g.match()
	}
	return text
}

func (g *generator) include(depth int) string {
	if depth == 2 {
		return ""
	}
	dir := fmt.Sprint("d", g.next())
	for _, name := range []string{"a1", "b2", "cc", ".d"} {
		g.files[dir+"/"+name+".conf"] = g.file(depth + 1)
	}
	glob := g.pick("a1", "*", "{cc,a1}", "{a*,{b2,none}}", "[!a]*", "[^b]?", "?[[:digit:]]", ".*")
	return fmt.Sprintf(g.pick("#include %s\n", "#tryinclude \"%s\"\n", "#include </etc/asterisk/%s>\n"), dir+"/"+glob+".conf")
}

func describe(peers asteriskconf.Peers) (lines []string) {
	for _, p := range peers.List {
		lines = append(lines, p.Section+" "+p.Net.String())
	}
	slices.Sort(lines)
	return lines
}

func loaded(t *testing.T, pbx *asterisk.PBX) asteriskconf.Peers {
	t.Helper()
	peers, err := asteriskconf.AskPeers(t.Context(), func(_ context.Context, command string) (string, error) { return pbx.CLI(command), nil })
	rig.Check(t, err)
	return peers
}

func TestAsteriskFindsThePeersThatAutobanReads(t *testing.T) {
	t.Parallel()
	pbx := asterisk.Start(t, rig.NewHost(t), asterisk.PJSIP, asterisk.Files{"pjsip.conf": asterisk.Transport})
	for seed := range uint64(12) {
		g := generator{Rand: rand.New(rand.NewPCG(seed, 0)), files: asterisk.Files{}, serial: int(seed) * 4000}
		marker := fmt.Sprint("round", seed)
		g.files["pjsip.conf"] = asterisk.Transport + generatedBase + "[" + marker + "](id)\n" + g.file(0)
		for name, text := range g.files {
			pbx.Write(name, text)
		}
		rig.Eventually(t, "Asterisk has loaded "+marker, func() bool {
			pbx.CLI("module reload res_pjsip_endpoint_identifier_ip.so")
			return strings.Contains(pbx.CLI("pjsip show identifies"), marker+"/")
		})
		read := asteriskconf.ReadPeers(os.DirFS("/"), pbx.Etc)
		if diff := cmp.Diff(describe(loaded(t, pbx)), describe(read)); diff != "" || read.Problems != nil {
			t.Fatalf("seed %d: problems %v, -Asterisk +autoban:\n%s\n%q", seed, read.Problems, diff, g.files)
		}
	}
}

func TestAsteriskFindsTheWizardsPeersThatAutobanReads(t *testing.T) {
	t.Parallel()
	pbx := asterisk.Start(t, rig.NewHost(t), asterisk.PJSIP, asterisk.Files{"pjsip.conf": asterisk.Transport, "pjsip_wizard.conf": `[w]
type = wizard
sends_registrations = yes
remote_hosts = 127.0.1.1
server_uri_pattern = sip:127.0.1.2:5070
client_uri_pattern = sip:me@127.0.1.99
contact_pattern = sip:${REMOTE_HOST}0
`})
	want := []string{"127.0.1.1/32", "127.0.1.10/32", "127.0.1.2/32"}
	for _, peers := range []asteriskconf.Peers{loaded(t, pbx), asteriskconf.ReadPeers(os.DirFS("/"), pbx.Etc)} {
		var got []string
		for _, p := range peers.List {
			got = append(got, p.Net.String())
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", peers.List, want)
		}
	}
}

const (
	registrar, gateway = "203.0.113.39", "203.0.113.40"
	longName           = "a-provider-whose-name-fills-most-of-a-column"
)

const realtimeRows = `
CREATE TABLE ps_endpoint_id_ips (id, endpoint, "match");
CREATE TABLE ps_registrations (id, server_uri, client_uri);
CREATE TABLE ps_aors (id, contact, max_contacts, qualify_frequency);
CREATE TABLE ps_contacts (id, uri, expiration_time, qualify_frequency, qualify_timeout, qualify_2xx_only, authenticate_qualify, outbound_proxy,
	path, user_agent, endpoint, reg_server, via_addr, via_port, call_id, prune_on_boot);
INSERT INTO ps_endpoint_id_ips VALUES ('trunk', 'trunk', '` + asterisk.Trunk + `');
INSERT INTO ps_registrations VALUES ('` + longName + `', 'sip:` + registrar + `', 'sip:me@` + registrar + `');
INSERT INTO ps_aors VALUES ('gateway', 'sip:` + gateway + `', '0', '0');
`

func newRealtimePBX(t *testing.T) *livePBX {
	database := filepath.Join(t.TempDir(), "rows")
	rig.NewHost(t).MustInput(realtimeRows, "sqlite3", database)
	tables := "[settings]\n"
	for _, table := range []string{"ps_endpoint_id_ips", "ps_registrations", "ps_aors", "ps_contacts"} {
		tables += table + " => sqlite3,pbx\n"
	}
	return newLivePBXWith(t, asterisk.PJSIP, asterisk.Files{
		"rows": rig.FileText(t, database), "extconfig.conf": tables, "res_config_sqlite3.conf": "[pbx]\ndbfile = /etc/asterisk/rows\nbatch = 0\n",
		"sorcery.conf": "[res_pjsip]\naor = realtime,ps_aors\naor = config,pjsip.conf,criteria=type=aor\ncontact = realtime,ps_contacts\n" +
			"[res_pjsip_endpoint_identifier_ip]\nidentify = realtime,ps_endpoint_id_ips\n" +
			"[res_pjsip_outbound_registration]\nregistration = realtime,ps_registrations\n",
	})
}

func TestAsteriskNamesItsRealtimePeersAndPhones(t *testing.T) {
	t.Parallel()
	l := newRealtimePBX(t)
	phone := l.caller("the phone")
	phone.gets(phone.Register("101", asterisk.RightPassword), 200)
	rig.Lacks(t, l.CLI("database show"), phone.addr)
	l.initSays("phones are registered now: 1")
	l.Holds("trust", phone.addr)

	var daemon *rig.Process
	start := func() {
		daemon = l.Start(l.Shell("echo $$ >/run/daemon.pid; exec autoban run"))
		daemon.AwaitLog("listening to Asterisk")
	}
	stop := func() {
		l.Sh("kill $(cat /run/daemon.pid)")
		rig.Eventually(t, "the daemon has ended", func() bool { return !daemon.Running() })
	}
	start()
	spared := func() {
		t.Helper()
		daemon.AwaitLog("peers=4")
		for _, addr := range []string{asterisk.Trunk, registrar, gateway} {
			l.Until("autoban why "+addr+" || true", "Asterisk's own list")
		}
		rig.Lacks(t, l.Sh("autoban why "+phone.addr+" || true"), "peer of Asterisk")
	}
	spared()
	provider := l.callerAt("the provider", registrar)
	for range thrice {
		provider.Send(asterisk.Request{Method: "OPTIONS", From: "ping"})
	}
	l.settleWaiting()
	provider.assertAnswered()

	// As in a sidecar, only the AMI is left, and at first its user may not ask.
	stop()
	l.Sh("rm /usr/local/bin/asterisk")
	l.Until("autoban check || true", "Permission denied")
	start()
	daemon.AwaitLog("sorcery.conf puts peers in a database")
	spared()

	stop()
	l.Sh("rm /etc/nftables.d/autoban.nft.peers")
	start()
	l.Until("autoban status || true", "Asterisk cannot be asked")
	l.Write("manager.conf", strings.Replace(asterisk.Manager, "write =", "write = command", 1))
	l.CLI("manager reload")
	spared()
	rig.Lacks(t, l.Sh("autoban check"), "cannot be asked")
}
