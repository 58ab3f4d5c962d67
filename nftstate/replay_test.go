package nftstate

import (
	"fmt"
	"maps"
	"net/netip"
	"testing"

	"pgregory.net/rapid"
)

func TestReplayAgreesWithANaiveModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		model := map[Key]string{}
		each := func(e Element, f func(Key)) {
			for addr := e.Net.Addr(); e.Net.Contains(addr); addr = addr.Next() {
				f(Key{Set: e.Set, Net: netip.PrefixFrom(addr, 32)})
			}
		}
		var edits []Edit
		for i := range 30 {
			e := Edit{Removed: rapid.Bool().Draw(t, "removed")}
			e.Set, e.Comment = Set{Role: rapid.SampledFrom([]Role{Jail, Blacklist}).Draw(t, "role")}, fmt.Sprint(i)
			bits := 32
			if e.Set.Role == Blacklist {
				bits = rapid.IntRange(28, 32).Draw(t, "bits")
			}
			e.Net = netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 0, 2, rapid.ByteMax(15).Draw(t, "host")}), bits).Masked()
			edits = append(edits, e)
			each(e.Element, func(k Key) {
				model[k] = e.Comment
				if e.Removed {
					delete(model, k)
				}
			})
		}
		saved := rapid.IntRange(0, len(edits)).Draw(t, "saved")
		overlap := rapid.IntRange(0, saved).Draw(t, "overlap") // A snapshot may hold edits that its journal has too.
		got := map[Key]string{}
		for _, e := range Replay(Replay(nil, edits[:saved]), edits[saved-overlap:]) {
			each(e, func(k Key) { got[k] += e.Comment })
		}
		if !maps.Equal(got, model) {
			t.Fatalf("got %v, want %v", got, model)
		}
	})
}
