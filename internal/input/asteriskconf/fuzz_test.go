package asteriskconf

import (
	"testing"
	"testing/fstest"

	"autoban/internal/base/hostname"
)

func FuzzPeers(f *testing.F) {
	f.Add("[t](!)\ntype=identify\n[a](t)\nmatch=192.0.2.0/24,sip.example.org:5060 ;-- x --;\n#include \"m*.conf\"\n", "[general]\nregister => u:p@[2001:db8::1]:5060/s\n[p](+)\nhost=192.0.2.1\n")
	f.Fuzz(func(t *testing.T, main, included string) {
		root := fstest.MapFS{"a/pjsip.conf": {Data: []byte(main)}, "a/sip.conf": {Data: []byte(main)}, "a/more.conf": {Data: []byte(included)}}
		for _, p := range ReadPeers(root, "/a").List {
			if p.Net.IsValid() == (p.Name != hostname.Name{}) || p.Net.IsValid() && p.Net.Bits() == 0 {
				t.Errorf("%+v is neither one network nor one name", p)
			}
		}
	})
}
