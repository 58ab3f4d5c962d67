package nftstate

import (
	"net/netip"
	"testing"

	"pgregory.net/rapid"

	"autoban/tests/rig"
)

func TestLookupsAndOrderedDumpsAgreeWithASortedDump(t *testing.T) {
	table, err := Open(Ruleset{Table: "intervals"})
	rig.Check(t, err)
	defer table.Close()
	blacklist := Set{Role: Blacklist}
	p := table.place(blacklist, ip4)
	rig.Check(t, table.Install(func() []Element { return nil }))
	defer func() { rig.Check(t, table.Uninstall()) }()
	rapid.Check(t, func(rt *rapid.T) {
		top := rapid.SampledFrom([]byte{0, 100, 255}).Draw(rt, "top")
		nth := func(n byte) netip.Addr {
			return netip.AddrFrom4([4]byte{top, top, top, top&^63 + n})
		}
		net := netip.PrefixFrom(nth(rapid.ByteMax(63).Draw(rt, "host")), rapid.IntRange(29, 32).Draw(rt, "bits")).Masked()
		if rapid.IntRange(0, 2).Draw(rt, "what") == 0 {
			_, err = table.Remove(blacklist, net)
		} else {
			err = table.Add(Element{Key: Key{Set: blacklist, Net: net}})
		}
		rig.Check(t, err)
		want, err := table.dumpUnordered(p)
		rig.Check(t, err)
		var pairs rowPairer
		_, err = table.dump(p, pairs.take)
		rig.Check(t, err)
		if got := pairs.finish(); pairs.disordered || len(want) > 0 && (len(got[0]) != len(want) || got[0][0] != want[0]) {
			rt.Fatalf("the ordered dump gives %v, and the sorted one %v", got, want)
		}
		for n := range byte(64) {
			var holder span
			for _, s := range want {
				if overlaps([]span{s}, span{first: nth(n), last: nth(n)}) {
					holder = s
				}
			}
			got, err := table.spanAt(p, nth(n))
			rig.Check(t, err)
			if got != holder {
				rt.Fatalf("%s is in %v, want %v", nth(n), got, holder)
			}
		}
	})
}
