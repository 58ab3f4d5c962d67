package asban

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"autoban/nftstate"
	"autoban/tests/rig"
	"autoban/tests/standin"
)

func TestMain(m *testing.M) {
	rig.Isolate()
	os.Exit(m.Run())
}

// A world is a kernel, a RIPEstat, and counts that the test sets.
type world struct {
	*testing.T
	Config
	host     *rig.Host
	table    *nftstate.Table
	ripe     *standin.RIPEstat
	counts   map[string]int
	countErr error
	log      rig.Output
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	w := &world{T: t, host: rig.NewHost(t), ripe: standin.NewRIPEstat(t)}
	w.Config = Config{
		Limit: 10, Buckets: 10, Dir: t.TempDir(), PrefixURL: standin.Serve(t, w.ripe, nil) + standin.RIPEstatPath,
		Count: func(context.Context) (map[string]int, error) { return w.counts, w.countErr },
		Log:   slog.New(slog.NewTextHandler(&w.log, nil)),
	}
	rig.Check(t, w.host.Do(func() (err error) {
		w.table, err = nftstate.Open(nftstate.Ruleset{ASBan: true})
		if err != nil {
			return err
		}
		return w.table.Install(func() []nftstate.Element { return nil })
	}))
	t.Cleanup(func() { _ = w.table.Close() })
	for asn := 1; asn <= 4; asn++ {
		w.ripe.Announce(asn, fmt.Sprintf("198.18.%d.0/24", 2*asn))
	}
	return w
}

// blocker is a new one each time, as it is for each command.
func (w *world) blocker() *Blocker {
	b, err := New(w.table, w.Config)
	rig.Check(w.T, err)
	return b
}

func (w *world) sync(counts map[string]int) string {
	w.Helper()
	w.counts = counts
	report, err := w.blocker().Sync(w.Context())
	rig.Check(w.T, err)
	return actions(report)
}

func (w *world) syncFails(counts map[string]int, want string) {
	w.Helper()
	w.counts = counts
	if _, err := w.blocker().Sync(w.Context()); err == nil || !strings.Contains(err.Error(), want) {
		w.Fatalf("got %v, want an error with %q", err, want)
	}
}

func actions(r *Report) string {
	var words []string
	for _, e := range r.Groups {
		words = append(words, fmt.Sprint(e.Action, " ", e.Group))
	}
	return strings.Join(words, ", ")
}

func (w *world) equal(got, want string) {
	w.Helper()
	if got != want {
		w.Fatalf("got %q, want %q", got, want)
	}
}

// holds asks nft what the asban sets have.
func (w *world) holds(want string) {
	w.Helper()
	w.equal(strings.TrimSpace(w.listed("ip", "autoban", "asban")+" "+w.listed("ip6", "autoban", "asban")), want)
}

func (w *world) listed(set ...string) string {
	_, elements, _ := strings.Cut(w.host.Must("nft", append([]string{"list", "set"}, set...)...), "elements = {")
	return strings.Join(strings.Fields(strings.NewReplacer(`comment "asban"`, "", ",", "", "}", "").Replace(elements)), " ")
}

func (w *world) ageCache(age time.Duration) {
	files, _ := filepath.Glob(filepath.Join(w.Dir, "*"+cacheSuffix))
	for _, file := range files {
		rig.Check(w.T, os.Chtimes(file, time.Time{}, time.Now().Add(-age)))
	}
}

func (w *world) useMMDB(layout standin.Layout, networks ...standin.Network) {
	w.PrefixURL = ""
	w.MMDB = append(w.MMDB, standin.WriteMMDB(w.T, filepath.Join(w.TempDir(), "test.mmdb"), layout, networks...))
}

func (w *world) groups(names ...string) (groups []Group) {
	for _, name := range names {
		g, err := ParseGroup(name)
		rig.Check(w.T, err)
		groups = append(groups, g)
	}
	return groups
}

func (w *world) groupBy(text string) {
	var err error
	w.Grouping, err = ParseGrouping(text)
	rig.Check(w.T, err)
}

func TestLimitAndBuckets(t *testing.T) {
	w := newWorld(t)
	w.Buckets = 2
	w.equal(w.sync(map[string]int{"1": 10, "AS2": 11, "3": 12, "AS3": 3, "4": 500, "unknown": 900}), "block AS4, block AS3, skip AS2")
	w.holds("198.18.6.0/24 198.18.8.0/24")
	w.equal(w.sync(map[string]int{"2": 12, "3": 12, "4": 500}), "keep AS4, keep AS3, skip AS2")
	w.equal(w.sync(map[string]int{"2": 13, "3": 12, "4": 500}), "keep AS4, block AS2, unblock AS3")
	w.holds("198.18.4.0/24 198.18.8.0/24")
	w.syncFails(map[string]int{"NL": 50}, "correct aggregate or group")
	w.equal(w.sync(map[string]int{}), "unblock AS4, unblock AS2")
	w.holds("")
}

func TestPlanChangesNothing(t *testing.T) {
	w := newWorld(t)
	w.ripe.Announce(2, "198.18.2.0/25", "203.0.113.0/24", "2001:db8::/48")
	w.sync(map[string]int{"1": 11})
	w.counts = map[string]int{"2": 11}
	plan, err := w.blocker().Plan(t.Context())
	rig.Check(t, err)
	w.equal(actions(plan), "block AS2, unblock AS1")
	if plan.Total != (Size{3, 384, 65536}) || plan.Added != (Size{2, 256, 65536}) || plan.Removed != (Size{1, 128, 0}) {
		t.Errorf("total %v, added %v, removed %v", plan.Total, plan.Added, plan.Removed)
	}
	w.holds("198.18.2.0/24")
	w.equal(w.sync(w.counts), actions(plan))
}

func TestRefusedPrefixes(t *testing.T) {
	w := newWorld(t)
	w.ripe.Announce(1, "0.0.0.0/0", "::/0", "6.0.0.0/7", "2002::/15", "10.1.0.0/16", "172.0.0.0/8", "192.168.1.0/24", "100.64.0.0/24",
		"127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/8", "::1/128", "::ffff:0:0/96", "fd00::/16", "fe80::/64", "ff02::/16", "nonsense",
		"11.0.0.0/8", "192.0.2.0/24", "2001::/16")
	w.sync(map[string]int{"1": 11})
	w.holds("11.0.0.0/8 192.0.2.0/24 2001::/16")
	if !strings.Contains(w.log.String(), "count=17") {
		t.Errorf("logged %s", &w.log)
	}
}

func TestErrorsUnblockNothing(t *testing.T) {
	w := newWorld(t)
	w.sync(map[string]int{"1": 11, "2": 11})
	const both = "198.18.2.0/24 198.18.4.0/24"

	w.countErr = errors.New("shards failed")
	w.syncFails(nil, "shards failed")
	w.holds(both)
	w.countErr = nil

	w.ripe.Spoil(standin.Status(http.StatusTooManyRequests))
	w.ageCache(25 * time.Hour)
	asked := len(w.ripe.Requests())
	w.syncFails(map[string]int{"1": 11, "3": 11, "4": 11}, "429")
	w.holds(both)
	if n := len(w.ripe.Requests()) - asked; n != 1 {
		t.Errorf("asked %d times, though told to back off", n)
	}

	w.ripe.Spoil(func(r *http.Request, status int, reply standin.Doc) (int, standin.Doc) {
		if r.FormValue("resource") == "AS1" {
			status = standin.CutShort
		}
		return status, reply
	})
	rig.Check(t, os.RemoveAll(w.Dir))
	w.syncFails(map[string]int{"1": 11, "3": 11}, "prefixes of AS1")
	w.holds(both + " 198.18.6.0/24")

	w.ripe.Spoil(nil)
	w.sync(w.counts)
	w.holds("198.18.2.0/24 198.18.6.0/24")
}

func TestFirewallReloadUnblocksNothing(t *testing.T) {
	w := newWorld(t)
	w.sync(map[string]int{"1": 11})
	ruleset := w.host.Must("nft", "list", "ruleset")
	w.host.Must("nft", "flush", "ruleset")
	w.Count = func(context.Context) (map[string]int, error) {
		w.host.MustInput(ruleset, "nft", "-f", "-")
		return nil, nil
	}
	w.syncFails(nil, "missing or replaced")
	w.holds("198.18.2.0/24")
}

func TestCache(t *testing.T) {
	w := newWorld(t)
	counts := map[string]int{"1": 11}
	w.sync(counts)
	w.ripe.Announce(1, "-198.18.2.0/24", "203.0.113.0/24")
	w.ageCache(23 * time.Hour)
	w.sync(counts)
	w.holds("198.18.2.0/24")
	w.ageCache(25 * time.Hour)
	w.sync(counts)
	w.holds("203.0.113.0/24")

	for _, name := range []string{"AS1" + cacheSuffix, blockedFile} {
		rig.Check(t, os.WriteFile(filepath.Join(w.Dir, name), []byte("# x\n\x00"), 0o600))
	}
	w.sync(counts)
	w.holds("203.0.113.0/24")

	w.ripe.Announce(1)
	w.ageCache(25 * time.Hour)
	w.syncFails(counts, "suddenly lists none")
	w.holds("203.0.113.0/24")
	w.ageCache(keepLastFor + time.Hour)
	w.sync(counts)
	w.holds("")

	w.ageCache(keepLastFor + time.Hour)
	w.sync(nil)
	if _, ok := store(w.Dir).cached(Group{asn: 1}); ok {
		t.Error("an unused list stays for ever")
	}
}

func TestWorksWithoutItsDirectory(t *testing.T) {
	w := newWorld(t)
	w.Dir = filepath.Join(os.DevNull, "asban")
	w.sync(map[string]int{"1": 11})
	if _, err := w.blocker().Add(t.Context(), netip.Addr{}, w.groups("AS2")...); err == nil {
		t.Error("added a group that the next round would forget")
	}
	w.holds("198.18.2.0/24")
	w.sync(nil)
	w.holds("")
}

func TestNeverWins(t *testing.T) {
	w := newWorld(t)
	w.ripe.Announce(1, "198.18.4.0/23", "203.0.113.0/24")
	w.sync(map[string]int{"1": 11, "3": 11})

	w.Buckets, w.Never, w.countErr = 1, w.groups("AS2", "AS3", "203.0.113.0/25"), errors.New("down")
	w.syncFails(nil, "down")
	w.holds("198.18.5.0/24 203.0.113.128/25")

	w.countErr = nil
	w.equal(w.sync(map[string]int{"1": 11, "2": 99}), "skip AS2, keep AS1")
	w.holds("198.18.5.0/24 203.0.113.128/25")

	w.Never = w.groups("AS4")
	w.ripe.Spoil(standin.Status(http.StatusInternalServerError))
	w.syncFails(w.counts, "never cannot be honoured")
	w.holds("198.18.5.0/24 203.0.113.128/25")
}

func TestOwnGroupIsSpared(t *testing.T) {
	w := newWorld(t)
	w.Buckets = 1
	rig.Check(t, exec.Command("ip", "address", "replace", "198.19.0.9", "dev", "lo").Run())
	w.ripe.Announce(1, "198.19.0.0/24", "203.0.113.0/24")
	w.equal(w.sync(map[string]int{"1": 99, "2": 11}), "skip AS1, block AS2")
	if _, err := w.blocker().Add(t.Context(), netip.Addr{}, w.groups("AS3", "AS1")...); err == nil || !strings.Contains(w.log.String(), "own address 198.19.0.9") {
		t.Errorf("got %v, and logged %s", err, &w.log)
	}
	w.holds("198.18.4.0/24")
}

func TestByHand(t *testing.T) {
	w := newWorld(t)
	w.ripe.Announce(2, "198.18.2.0/23")
	w.host.Must("nft", "add element ip autoban asban { 192.0.2.0/24 }")
	w.sync(map[string]int{"1": 11})
	w.countErr = errors.New("down")
	_, err := w.blocker().Add(t.Context(), netip.Addr{}, w.groups("AS2", "AS3")...)
	rig.Check(t, err)
	w.holds("192.0.2.0/24 198.18.2.0/23 198.18.6.0/24")
	if got := w.blocker().Covering(netip.MustParseAddr("198.18.2.1")); len(got) != 2 || !got[0].Manual || got[1].Sources != 11 {
		t.Errorf("covered by %v", got)
	}

	_, err = w.blocker().Delete(t.Context(), w.groups("AS2")...)
	rig.Check(t, err)
	w.holds("192.0.2.0/24 198.18.2.0/24 198.18.6.0/24")

	w.countErr = nil
	w.equal(w.sync(nil), "keep AS3, unblock AS1")
	w.holds("192.0.2.0/24 198.18.6.0/24")

	rig.Check(t, os.WriteFile(filepath.Join(w.Dir, manualFile), []byte("AS3x\n"), 0o600))
	w.syncFails(nil, `"AS3x" is no group`)
	w.holds("192.0.2.0/24 198.18.6.0/24")
}

// The directory in testdata was written by the first release. Later ones must read it.
func TestStoredFormat(t *testing.T) {
	w := newWorld(t)
	rig.Check(t, os.CopyFS(w.Dir, os.DirFS("testdata/v1")))
	w.ripe.Spoil(standin.Status(http.StatusServiceUnavailable))
	w.syncFails(nil, "503")
	w.holds("198.51.100.0/24 203.0.113.0/24 2001:db8::/32")
	list, _, err := w.blocker().List()
	if err != nil || len(list) != 2 || !list[0].Manual || list[1].Sources != 12 {
		t.Errorf("got %v, %v", list, err)
	}
}

func TestListAsksTheKernel(t *testing.T) {
	w := newWorld(t)
	w.sync(map[string]int{"1": 12, "2": 11})
	w.host.Must("nft", "delete element ip autoban asban { 198.18.4.0/24 }")
	list, total, err := w.blocker().List()
	if err != nil || len(list) != 2 || list[0].IPv4 != 256 || list[1].IPv4 != 0 || total.IPv4 != 256 {
		t.Fatalf("got %v, %v", list, err)
	}
	w.sync(w.counts)
	w.holds("198.18.2.0/24 198.18.4.0/24")
}

func TestSourcesInTheSets(t *testing.T) {
	w := newWorld(t)
	w.Count, w.Limit = nil, 2
	w.groupBy("/24")
	w.host.MustInput(`
		add element ip autoban watch { 198.51.100.1, 203.0.113.1, 10.0.0.1, 10.0.0.2, 10.0.0.3, 192.0.2.1, 192.0.2.2, 192.0.2.3 }
		add element ip autoban jail { 198.51.100.2, 203.0.113.2 }
		add element ip autoban parole { 198.51.100.2, 198.51.100.3, 203.0.113.2 }
		add element ip autoban whitelist { 192.0.2.3 }
		add element ip6 autoban watch { 2001:db8:1:1::, 2001:db8:1:2::, 2001:db8:1:3::, 2001:db8:2:1:: }`, "nft", "-f", "-")
	w.equal(w.sync(nil), "skip 10.0.0.0/24, block 198.51.100.0/24, block 2001:db8:1::/48")

	var down error
	w.Fleet = func(context.Context) ([]netip.Prefix, error) {
		return []netip.Prefix{netip.MustParsePrefix("203.0.113.3/32")}, down
	}
	w.sync(nil)
	down = errors.New("no Redis")
	w.syncFails(nil, "no Redis")
	w.holds("198.51.100.0/24 203.0.113.0/24 2001:db8:1::/48")
}

func TestGroupingByMMDB(t *testing.T) {
	w := newWorld(t)
	networks := []standin.Network{
		{Prefix: "198.51.100.0/24", ASN: 1, Country: "NL"}, {Prefix: "2001:db8:1::/48", ASN: 1, Country: "SE"},
		{Prefix: "203.0.113.0/24", ASN: 2, Country: "NL"}, {Prefix: "2001:db8:2::/48", ASN: 2, Country: "DK"},
	}
	sources := map[string]int{"198.51.100.1": 1, "198.51.100.2": 1, "192.0.2.1": 1, "2001:db8:2::1": 1, "2001:db8:2::2": 1}
	w.Limit = 1
	w.syncFails(sources, "set mmdb to a file that has AS numbers")
	w.useMMDB(standin.GeoLite2Country, networks...)
	w.useMMDB(standin.GeoLite2ASN, networks...)
	w.equal(w.sync(sources), "block AS1")
	w.holds("198.51.100.0/24 2001:db8:1::/48")

	w.groupBy("country")
	w.equal(w.sync(sources), "block NL, unblock AS1")
	w.holds("198.51.100.0/24 203.0.113.0/24")
	w.Never = w.groups("AS2")
	w.sync(map[string]int{"nl": 2, "SE": 2, "DK": 2})
	w.holds("198.51.100.0/24 2001:db8:1::/48")

	rig.Check(t, os.WriteFile(w.MMDB[0], []byte("half a download"), 0o600))
	w.syncFails(map[string]int{"nl": 2}, w.MMDB[0])
	w.holds("198.51.100.0/24 2001:db8:1::/48")
}

func TestUserSets(t *testing.T) {
	w := newWorld(t)
	w.ripe.Announce(1, "198.18.2.0/24", "2001:db8::/32")
	for _, text := range []string{"inet filter net4", "inet filter net6"} {
		name, err := nftstate.ParseUserSetName(text)
		rig.Check(t, err)
		w.UserSets = append(w.UserSets, name)
	}
	w.syncFails(map[string]int{"1": 11}, "add it to your firewall")
	w.host.MustInput(`table inet filter {
			set net4 { type ipv4_addr; flags interval; elements = { 192.0.2.0/24 } }
			set net6 { type ipv6_addr; flags interval; }
		}
		add element ip autoban whitelist { 198.18.2.0/25 }`, "nft", "-f", "-")
	w.sync(w.counts)
	w.equal(w.listed("inet", "filter", "net4"), "192.0.2.0/24 198.18.2.128/25")
	w.equal(w.listed("inet", "filter", "net6"), "2001:db8::/32")
	w.sync(nil)
	w.equal(w.listed("inet", "filter", "net4"), "192.0.2.0/24")
}

// TestSetsHoldTheUnion compares the kernel with a bit for each address, as prefixes overlap and change hands.
func TestSetsHoldTheUnion(t *testing.T) {
	w := newWorld(t)
	w.useMMDB(standin.GeoLite2ASN, standin.Network{Prefix: "192.0.2.0/24", ASN: 99})
	w.Never = w.groups("AS4")
	o, err := w.blocker().originOf(byAS)
	rig.Check(t, err)
	addr := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{198, 51, 100, byte(i)}) }
	prefix := rapid.Custom(func(t *rapid.T) netip.Prefix {
		return netip.PrefixFrom(addr(rapid.IntRange(0, 255).Draw(t, "addr")), rapid.IntRange(25, 32).Draw(t, "bits")).Masked()
	})
	rapid.Check(t, func(t *rapid.T) {
		var want, got [256]bool
		w.counts = map[string]int{}
		for asn := uint32(1); asn <= 4; asn++ {
			nets, blocked := rapid.SliceOfN(prefix, 0, 6).Draw(t, "nets"), rapid.Bool().Draw(t, "blocked")
			text := "# " + o.version + "\n" + strings.Trim(fmt.Sprint(nets), "[]")
			rig.Check(w.T, os.WriteFile(filepath.Join(w.Dir, Group{asn: asn}.String()+cacheSuffix), []byte(text), 0o600))
			if blocked {
				w.counts[fmt.Sprint(asn)] = 11
			}
			for i := range want {
				if slices.ContainsFunc(nets, func(net netip.Prefix) bool { return net.Contains(addr(i)) }) {
					want[i] = asn != 4 && (want[i] || blocked)
				}
			}
		}
		w.sync(w.counts)
		elements, err := w.table.Elements(asbanSet)
		for i := range got {
			got[i] = slices.ContainsFunc(elements, func(e nftstate.Element) bool { return e.Net.Contains(addr(i)) })
		}
		if err != nil || got != want {
			t.Fatalf("the set holds %v, %v", elements, err)
		}
	})
}
