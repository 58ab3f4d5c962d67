package enforce

import (
	"encoding/hex"
	"net/netip"
	"testing"
	"time"
)

// FuzzDecodeIPSet is seeded with a reply that holds 192.0.2.0/24 for a minute. Package tests meets the real kernel.
func FuzzDecodeIPSet(f *testing.F) {
	reply, _ := hex.DecodeString("02000000" + "24000880" + "20000780" + "0c000180" + "08000100c0000200" + "0500030018000000" + "080006400000003c")
	s := ipset{Entries: map[netip.Prefix]time.Duration{}, Comments: map[netip.Prefix]string{}}
	if err := s.decode(reply); err != nil || s.Entries[netip.MustParsePrefix("192.0.2.0/24")] != time.Minute {
		f.Fatal(s, err)
	}
	f.Add(reply)
	f.Fuzz(func(t *testing.T, reply []byte) {
		clear(s.Entries)
		clear(s.Comments)
		_ = s.decode(reply)
		for net, left := range s.Entries {
			if !net.IsValid() || left < 0 {
				t.Fatal(net, left)
			}
		}
	})
}
