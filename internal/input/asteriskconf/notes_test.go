package asteriskconf_test

import (
	"strings"
	"testing"
	"testing/fstest"

	"autoban/internal/input/asteriskconf"
)

func TestNotes(t *testing.T) {
	const (
		on      = "[general]\nenabled = yes\n"
		local   = on + "bindaddr = 127.0.0.1\n"
		ariUser = on + "[app]\ntype = user\npassword = s3cret\n"
		user    = "[crm]\nsecret = s3cret\n"
	)
	type files map[string]string
	for name, c := range map[string]struct {
		files        files
		logIsRead    bool
		topics, says string
	}{
		"nothing":           {},
		"chan_sip":          {files: files{"sip.conf": "[general]\n"}, topics: "guests,rtp_timeout", says: "allowguest = no"},
		"chan_sip, cured":   {files: files{"sip.conf": "[general]\nallowguest = no\nrtptimeout = 60\n[a]\ntype = friend\n"}},
		"chan_sip, by peer": {files: files{"sip.conf": "[general]\nallowguest = no\n[a]\ntype = friend\nrtptimeout = 60\n"}},
		"chan_sip, off":     {files: files{"sip.conf": "", "modules.conf": "[modules]\nautoload = yes\nnoload => chan_sip.so\n"}},
		"chan_sip, removed": {files: files{"sip.conf": "", "asterisk.conf": "[directories](!)\nastmoddir => /pbx/m\n", "m/chan_pjsip.so": ""}},
		"anonymous": {
			files:  files{"pjsip.conf": "[t](!)\ntype = endpoint\nrtp_timeout = 30\n[anonymous@example.org](t)\n"},
			topics: "anonymous endpoint", says: "[anonymous@example.org] in /pbx/pjsip.conf",
		},
		"endless calls": {
			files:  files{"pjsip.conf": "[t](!)\ntype = endpoint\n[a](t)\n[b](t)\nrtp_timeout = 9\n", "pjsip_wizard.conf": "[w]\ntype = wizard\n"},
			topics: "rtp_timeout", says: "endpoints: [a], [w].",
		},
		"IAX2":             {files: files{"iax.conf": "[general]\n[guest]\ntype = user\n"}, topics: "IAX2,guests", says: "authdebug = yes"},
		"IAX2, no log":     {files: files{"iax.conf": "[general]\nauthdebug = yes\n"}, topics: "IAX2", says: "Otherwise follow"},
		"IAX2, cured":      {files: files{"iax.conf": "[general]\nauthdebug = yes\n[a]\ntype = user\nsecret = s3cret\n"}, logIsRead: true},
		"IAX2, not loaded": {files: files{"iax.conf": "", "modules.conf": "[modules]\nautoload = no\n"}},
		"ARI":              {files: files{"ari.conf": ariUser, "http.conf": on + "bindaddr = [::]\n"}, topics: "ARI"},
		"ARI by TLS":       {files: files{"ari.conf": ariUser, "http.conf": local + "tlsenable = yes\ntlsbindaddr = 0.0.0.0:8089\n"}, topics: "ARI"},
		"ARI on loopback":  {files: files{"ari.conf": ariUser, "http.conf": local}},
		"ARI with no HTTP": {files: files{"ari.conf": ariUser}},
		"open manager":     {files: files{"manager.conf": on + user + "[b]\ndeny = 0.0.0.0/0.0.0.0\n"}, topics: "manager", says: "log in as [crm]:"},
		"local manager":    {files: files{"manager.conf": local + user}},
		"example secret":   {files: files{"manager.conf": local + "[autoban]\nsecret = choose-one\n"}, topics: "manager secret"},
		"manager off":      {files: files{"manager.conf": "[general]\n[autoban]\nsecret = choose-one\n"}},
	} {
		root := fstest.MapFS{}
		for file, text := range c.files {
			root["pbx/"+file] = &fstest.MapFile{Data: []byte(text)}
		}
		var topics []string
		var said string
		for _, note := range asteriskconf.Notes(root, "/pbx", c.logIsRead) {
			topics = append(topics, note.Topic)
			said += note.Text
		}
		if strings.Join(topics, ",") != c.topics || !strings.Contains(said, c.says) {
			t.Errorf("%s: got %q: %s", name, topics, said)
		}
		if strings.Contains(said, "s3cret") || strings.Contains(said, "choose-one") {
			t.Errorf("%s: a secret is in: %s", name, said)
		}
	}
}
