package feed

import (
	"net/netip"
	"slices"
	"testing"

	"go4.org/netipx"
	"pgregory.net/rapid"
)

// Small networks at both ends of each family overlap, touch, and reach the first and the last address.
var networks = rapid.SliceOfN(rapid.Custom(func(t *rapid.T) netip.Prefix {
	b := slices.Repeat([]byte{rapid.SampledFrom([]byte{0, 255}).Draw(t, "end")}, rapid.SampledFrom([]int{4, 16}).Draw(t, "size"))
	b[len(b)-1] ^= byte(rapid.IntRange(0, 40).Draw(t, "host"))
	addr, _ := netip.AddrFromSlice(b)
	return netip.PrefixFrom(addr, addr.BitLen()-rapid.IntRange(0, 5).Draw(t, "width")).Masked()
}), 0, 30)

func TestAListAgreesWithAnIPSet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nets, holes := networks.Draw(t, "nets"), networks.Draw(t, "holes")
		var all, gaps netipx.IPSetBuilder
		for _, net := range nets {
			all.AddPrefix(net)
		}
		whole, _ := all.IPSet()
		for _, net := range holes {
			all.RemovePrefix(net)
		}
		rest, _ := all.IPSet()
		gaps.AddSet(whole)
		gaps.RemoveSet(rest)
		removed, _ := gaps.IPSet()

		l := NewList(nets...)
		kept, leftOut := l.Without(holes)
		if !slices.Equal(slices.Collect(l.Ranges()), whole.Ranges()) || !slices.Equal(kept.Prefixes(), rest.Prefixes()) ||
			!slices.Equal(leftOut, removed.Prefixes()) {
			t.Fatal(l.Prefixes(), kept.Prefixes(), leftOut)
		}
		for _, net := range holes {
			if l.Contains(net.Addr()) != whole.Contains(net.Addr()) {
				t.Fatal(net.Addr())
			}
		}
	})
}
