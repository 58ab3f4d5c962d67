package bench_test

import (
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"go4.org/netipx"

	"autoban/nftstate"
	"autoban/tests/rig"
	"autoban/tests/rig/asnode"
)

const benchPrefixes = 100_000

func asbanSeconds(f func()) float64 {
	began := time.Now()
	f()
	return time.Since(began).Seconds()
}

// BenchmarkASBanSync times whole commands, from the query to the saved state file.
func BenchmarkASBanSync(b *testing.B) {
	prefixes := asnode.SpacedPrefixes(benchPrefixes)
	for range b.N {
		n := asnode.New(b)
		n.RIPE.Announce(asnode.BadAS, prefixes...)
		n.AttackedBy(asnode.BadAS)
		b.ReportMetric(asbanSeconds(func() { n.Autoban("asban", "plan") }), "s/fetch")
		load := asbanSeconds(func() { n.Autoban("asban", "sync") })
		b.ReportMetric(load, "s/load")
		b.ReportMetric(load/bareLoad(b, prefixes), "load/kernel")

		commits := n.Commits()
		b.ReportMetric(asbanSeconds(func() { rig.Contains(b, n.Autoban("asban", "sync"), "Nothing to change") }), "s/unchanged")
		b.ReportMetric(float64(commits()), "commits/unchanged")
		rig.Equal(b, len(strings.Fields(n.Autoban("list", "asban"))), benchPrefixes)
	}
}

// bareLoad returns the seconds that the same intervals take in a few transactions of google/nftables.
func bareLoad(b *testing.B, prefixes []string) (seconds float64) {
	var rows []nftables.SetElement
	for _, text := range prefixes {
		net := netip.MustParsePrefix(text)
		rows = append(rows, nftables.SetElement{Key: net.Addr().AsSlice()},
			nftables.SetElement{Key: netipx.PrefixLastIP(net).Next().AsSlice(), IntervalEnd: true})
	}
	h := rig.NewHost(b)
	h.Must("nft", "add table ip bare; add set ip bare nets { type ipv4_addr; flags interval; }")
	rig.Check(b, h.Do(func() error {
		conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error { return c.SetWriteBuffer(8 << 20) }))
		if err != nil {
			return err
		}
		set := &nftables.Set{Table: &nftables.Table{Name: "bare", Family: nftables.TableFamilyIPv4}, Name: "nets", Interval: true}
		seconds = asbanSeconds(func() {
			for transaction := range slices.Chunk(rows, 50_000) {
				for message := range slices.Chunk(transaction, 1000) {
					err = errors.Join(err, conn.SetAddElements(set, message))
				}
				err = errors.Join(err, conn.Flush())
			}
		})
		return errors.Join(err, conn.CloseLasting())
	}))
	b.ReportMetric(seconds, "s/kernel")
	return seconds
}

// BenchmarkASBanUserNamespace loads from an mmdb file, through socket buffers of the default size.
func BenchmarkASBanUserNamespace(b *testing.B) {
	for range b.N {
		out := strings.Fields(asnode.InUserNamespace(rig.NewNode(b), asnode.SpacedPrefixes(benchPrefixes),
			`date +%s.%N; $0 add asban = NL; date +%s.%N; $0 list asban | wc -w`))
		rig.Equal(b, out[2], strconv.Itoa(benchPrefixes))
		began, _ := strconv.ParseFloat(out[0], 64)
		ended, _ := strconv.ParseFloat(out[1], 64)
		b.ReportMetric(ended-began, "s/load")
	}
}

// BenchmarkASBanDelaysBans finds the longest that a failure waits for its jailing while the daemon loads prefixes.
func BenchmarkASBanDelaysBans(b *testing.B) {
	for range b.N {
		n := asnode.New(b)
		n.RIPE.Announce(asnode.BadAS, asnode.SpacedPrefixes(benchPrefixes)...)
		p, daemon := n.Guarded("[autoban]\nmaxcount = 1", n.Section("interval = 100ms"))
		var table *nftstate.Table
		rig.Check(b, n.Do(func() (err error) { table, err = nftstate.Open(nftstate.Ruleset{}); return err }))
		n.AttackedBy(asnode.BadAS)
		var waits []float64
		for addr := netip.MustParseAddr("198.18.0.1"); !strings.Contains(daemon.Stderr.String(), `"blocked group"`); addr = addr.Next() {
			key := nftstate.Key{Set: nftstate.Set{Role: nftstate.Jail}, Net: netip.PrefixFrom(addr, 32)}
			waits = append(waits, 1000*asbanSeconds(func() {
				p.Fail(addr.String(), 1)
				for deadline := time.Now().Add(rig.Patience); ; time.Sleep(100 * time.Microsecond) { // Eventually backs off.
					if found, err := table.Lookup(nil, key); err == nil && found[0].Exists() {
						return
					} else if time.Now().After(deadline) {
						b.Fatalf("%s is never jailed: %v", addr, err)
					}
				}
			}))
			if time.Sleep(5 * time.Millisecond); len(waits) > 10_000 {
				b.Fatal("the group is never blocked")
			}
		}
		rig.Check(b, table.Close())
		slices.Sort(waits)
		b.ReportMetric(waits[len(waits)/2], "ms/median-ban")
		b.ReportMetric(waits[len(waits)-1], "ms/slowest-ban")
	}
}
