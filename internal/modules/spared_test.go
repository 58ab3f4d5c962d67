package modules

import (
	"fmt"
	"testing"
)

func TestWhitelistTellsNamesFromMistypedAddresses(t *testing.T) {
	c, err := Parse("f", "[autoban]\nwhitelist = My-Office.example., 192.0.2.0 - 192.0.2.1\nwhitelist = 163.com 192.0.2.1.nip.example", nil)
	got := fmt.Sprint(c.Whitelist, c.WhitelistNames)
	if want := "[192.0.2.0/31] [{my-office.example. } {163.com } {192.0.2.1.nip.example }]"; err != nil || got != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
	for _, slip := range []string{
		"192.0.2.300", "10.0.0", "1.2.3.4/33", "2001:db8::g", "192.168.1.l", "192.168.1.lO", "192.168.l.xx", "l92.168.1.1", "10.0.0.1O",
		"192.0.2.1-192.0.2.xx", "192.0.2.1 to 192.0.2.9", "192.0.2.*", "office.example/24", "*.example.net", "a..example", "http://a.example",
	} {
		if _, err := Parse("f", "[autoban]\nwhitelist = "+slip, nil); err == nil {
			t.Errorf("%s is accepted", slip)
		}
	}
}

func TestPeersKey(t *testing.T) {
	for line, want := range map[string]string{
		"": "/etc/asterisk", "peers = yes": "/etc/asterisk", "peers = no": "", "peers = /pbx/": "/pbx", "peers = pbx": "/conf/pbx",
	} {
		if c, err := Parse("/conf/f", "[autoban]\n"+line, nil); err != nil || c.PeerDir != want {
			t.Errorf("%q gives %q, %v; want %q", line, c.PeerDir, err, want)
		}
	}
}
