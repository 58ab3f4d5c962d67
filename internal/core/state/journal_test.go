package state

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"autoban/internal/base/moment"
	"autoban/nftstate"
)

// FuzzJournal checks that whatever is read of a damaged journal can be replayed, and is written back the same.
func FuzzJournal(f *testing.F) {
	header := journalHeader + base{hash: "abc", at: moment.Now()}.String()
	jailing := nftstate.Element{Key: nftstate.Key{Set: nftstate.Set{Role: nftstate.Jail}, Net: netip.MustParsePrefix("192.0.2.1/32")}, Timeout: time.Hour}
	network := nftstate.Element{Key: nftstate.Key{Set: nftstate.Set{Role: nftstate.Blacklist}, Net: netip.MustParsePrefix("2001:db8::/32")}, Comment: "manual"}
	f.Add(string(appendBatch(nil, batch{moment.Now(), []nftstate.Edit{{Element: jailing}, {Element: network}, {Element: network, Removed: true}}})))
	f.Fuzz(func(t *testing.T, lines string) {
		_, batches, _ := parseJournal(header+lines, "abc")
		for _, b := range batches {
			nftstate.Replay(nil, b.edits)
			_, again, _ := parseJournal(string(appendBatch([]byte(header), b)), "abc")
			same := func(a, b nftstate.Edit) bool { return a == b || a.Removed && b.Removed && a.Key == b.Key }
			if len(again) != 1 || !slices.EqualFunc(b.edits, again[0].edits, same) {
				t.Errorf("%v came back as %v", b, again)
			}
		}
	})
}
