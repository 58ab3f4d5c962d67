package asteriskconf

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/google/go-cmp/cmp"

	"autoban/internal/base/addrlist"
)

func TestReadPeers(t *testing.T) {
	for name, test := range map[string]struct {
		files           map[string]string
		peers, problems []string
	}{
		"one name with several types": {
			files: map[string]string{"pjsip.conf": `
[t]
type=auth
password=hunter2
[t]
type=identify
match=192.0.2.1, 198.51.100.9/255.255.255.0 ; 192.0.2.99
match => [2001:db8::1]:5060,2001:db8:1::/48,!192.0.2.98
match=Edge.example:5061
[t]
type=aor
contact=sip:192.0.2.2:5060,sips:me:hunter2@[2001:db8::2]\;transport=tls
[t]
type=registration
server_uri=<sip:reg.example>
client_uri=sip:me@192.0.2.97
outbound_proxy=sip:proxy\;lr
[t](+type=identify)
match=192.0.2.3
;-- [u]
type=identify
match=192.0.2.96 --;`},
			peers: []string{"t 192.0.2.1", "t 198.51.100.0/24", "t 2001:db8::1", "t 2001:db8:1::/48", "t edge.example", "t 192.0.2.3",
				"t 192.0.2.2", "t 2001:db8::2", "t proxy", "t reg.example"},
		},
		"templates and includes": {
			files: map[string]string{
				"pjsip.conf": "[id](!)\ntype=identify\n[unused](!,id)\nmatch=192.0.2.99\n[base](!,id)\nmatch=192.0.2.1\n" +
					"#include \"/etc/asterisk/d/*.conf\"\n#tryinclude absent.conf\n#include gone.conf\n#exec /bin/true\n[a](+)\nmatch=192.0.2.4",
				"d/a.conf":     "[a](base)\nmatch=192.0.2.2\n#include shared\n#include pjsip.conf",
				"d/b.conf":     "[b](id)\n#include shared",
				"d/.swap.conf": "[c](id)\nmatch=192.0.2.98",
				"shared":       "match=192.0.2.3",
			},
			peers:    []string{"a 192.0.2.1", "a 192.0.2.2", "a 192.0.2.3", "a 192.0.2.4", "b 192.0.2.3"},
			problems: []string{"read /pbx/gone.conf: file does not exist"},
		},
		"the wizard, chan_sip and IAX": {
			files: map[string]string{
				"pjsip_wizard.conf": "[w]\ntype=wizard\nremote_hosts=a.example:5060, 192.0.2.1\nidentify/match=192.0.2.2",
				"sip.conf": "[general]\nregister => tls://me@realm:hunter/2@@b.example:5061/100~60\nregister => me:hunter2\n" +
					"register => me:x@hunter2\nregister => me:hunter2@trunk\n[fixed](!)\nhost=192.0.2.99\n[phone](fixed)\nhost=dynamic\n" +
					"[trunk]\nhost=192.0.2.3\noutboundproxy=tcp://192.0.2.4:5060,force",
				"iax.conf": "[general]\nregister => me:[key]@192.0.2.5:4569\n[far]\nhost=c.example",
			},
			peers: []string{"w a.example", "w 192.0.2.1", "w 192.0.2.2", "general b.example", "trunk 192.0.2.4", "trunk 192.0.2.3",
				"general 192.0.2.5", "far c.example"},
		},
		"globs as the C library reads them": {
			files: map[string]string{
				"pjsip.conf": "[t]\ntype=identify\n#include {b,none,{a,c}}.conf\n#include d/[!x]\n#include */[[:digit:]]\n#include d/[x",
				"a.conf":     "match=192.0.2.1", "b.conf": "match=192.0.2.2", "c.conf": "match=192.0.2.3",
				"d/x": "match=192.0.2.99", "d/y": "match=192.0.2.4", "e/1": "match=192.0.2.5", ".git/1": "match=192.0.2.98",
			},
			peers:    []string{"t 192.0.2.2", "t 192.0.2.1", "t 192.0.2.3", "t 192.0.2.4", "t 192.0.2.5"},
			problems: []string{"read /pbx/d/[x: autoban does not understand this pattern"},
		},
		"a line after an include, and additions": {
			files: map[string]string{
				"pjsip.conf": "[t](!)\n[t]\ntype=identify\n#include more\nmatch=192.0.2.1\n[t](+)\nmatch=192.0.2.2\n" +
					"[u]\ntype=identify\nendpoint=b\n[u](+type=identify&endpoint=b)\nmatch=192.0.2.3",
				"more": "[u]\ntype=auth\nendpoint=b",
			},
			peers: []string{"t 192.0.2.1", "t 192.0.2.2", "u 192.0.2.3"},
		},
		"peers that Asterisk cannot list": {
			files: map[string]string{
				"extconfig.conf": "[settings]\niaxpeers => odbc,pbx\nvoicemail => odbc,pbx",
				"sip.conf":       "#exec /bin/peers hunter2", "asterisk.conf": "[options]\nexecincludes = yes",
			},
			problems: []string{
				"/pbx/sip.conf has an #exec, which autoban does not run, and Asterisk can list only PJSIP's peers: whitelist the others",
				"/pbx/extconfig.conf puts the peers of iax.conf in a database, and Asterisk can list only PJSIP's peers: whitelist the others",
			},
		},
		"wide and bad matches": {
			files: map[string]string{"pjsip.conf": "[t]\ntype=identify\nmatch=10.0.0.0/15,10.2.0.0/16,2001:db8::/31,2001:db8::/32\n" +
				"[u]\ntype=aor\ncontact=sip:me:hunter2"},
			peers: []string{"t 10.2.0.0/16", "t 2001:db8::/32"},
			problems: []string{
				"[t] in /pbx/pjsip.conf: 10.0.0.0/15 is wider than /16, and so spares nobody: whitelist the provider's own addresses",
				"[t] in /pbx/pjsip.conf: 2001:db8::/31 is wider than /32, and so spares nobody: whitelist the provider's own addresses",
				"[u] in /pbx/pjsip.conf: a peer is neither an address nor a host name: check its match, host, contact, register or proxy",
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			root := fstest.MapFS{}
			for name, text := range test.files {
				root["pbx/"+name] = &fstest.MapFile{Data: []byte(text)}
			}
			got := ReadPeers(root, "/pbx")
			var peers, problems []string
			for _, p := range got.List {
				host := p.Name.Host
				if p.Net.IsValid() {
					host = addrlist.Format(p.Net)
				}
				peers = append(peers, p.Section+" "+host)
			}
			for _, err := range got.Problems {
				problems = append(problems, err.Error())
			}
			if diff := cmp.Diff(test.peers, peers) + cmp.Diff(test.problems, problems); diff != "" {
				t.Error(diff)
			}
			if all := fmt.Sprint(got); strings.Contains(all, "hunter") {
				t.Errorf("a password is in %s", all)
			}
		})
	}
}

func TestLinksThatLeadNowhereAreNamed(t *testing.T) {
	root := fstest.MapFS{
		"pbx/pjsip.conf": {Data: []byte("#tryinclude trunks/*.conf\n#tryinclude trunks/a.conf\n#tryinclude absent/*.conf")},
		"pbx/trunks":     {Mode: fs.ModeSymlink, Data: []byte("../srv/trunks")},
		"pbx/sip.conf":   {Mode: fs.ModeSymlink, Data: []byte("../www/sip.conf")},
	}
	const cure = ", which is not there: in a container, mount that too"
	want := "read /pbx/trunks: a link leads to ../srv/trunks" + cure + "\nread /pbx/trunks/a.conf: a link leads to ../srv/trunks" + cure +
		"\nread /pbx/sip.conf: a link leads to ../www/sip.conf" + cure
	if got := fmt.Sprint(errors.Join(ReadPeers(root, "/pbx").Problems...)); got != want {
		t.Errorf("got %s\nwant %s", got, want)
	}
}
