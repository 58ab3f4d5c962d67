package nftstate

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"autoban/internal/base/duration"
	"autoban/tests/rig"
)

func TestAMessageOver64KiBLosesNothing(t *testing.T) {
	table := installed(t, Ruleset{})
	for _, set := range []Set{jail, blacklist} {
		rig.Check(t, table.Add(many(set, 5000, time.Hour)...))
		rig.Eventually(t, "nft lists them all", func() bool {
			return strings.Count(nft(t, "list set ip autoban "+set.String()), "timeout 1h") == 5000
		})
	}
}

func TestADumpDuringAResizeSkipsNothing(t *testing.T) {
	table := installed(t, Ruleset{})
	for _, size := range []int{3100, 12300, 24600} { // Each is just over where the kernel doubles the hash.
		rig.Check(t, table.Merge(many(jail, size, time.Hour)...))
		if got := len(read(t, table, jail)); got != size {
			t.Fatalf("read %d of %d elements", got, size)
		}
	}
}

func TestWhatADumpSkipsForADeletionIsRecovered(t *testing.T) {
	table, other := installed(t, Ruleset{}), opened(t, Ruleset{})
	rig.Check(t, table.Add(many(jail, 3000, time.Hour)...))
	p, whole := table.place(jail, ip4), read(t, table, jail)
	var deleted Batch
	var stayed []Element
	steady, err := table.dump(p, func(r row) {
		if e := p.element(r, p.bits); deleted.Len() == 50 {
			stayed = append(stayed, e)
		} else if deleted.Delete(e.Key); deleted.Len() == 50 {
			rig.Check(t, other.Commit(&deleted))
		}
	})
	if err != nil || steady {
		t.Fatalf("steady = %v, with %d rows: %v", steady, len(stayed), err)
	}
	slices.SortFunc(stayed, compareElements)
	stayed = slices.CompactFunc(stayed, func(a, b Element) bool { return a.Key == b.Key })
	if all, err := table.withSkipped(p, stayed, whole); err != nil || len(all) != 2950 {
		t.Errorf("%d elements: %v", len(all), err)
	}
}

func TestPutReplacesTimeoutAndComment(t *testing.T) {
	table := installed(t, Ruleset{})
	rig.Check(t, table.Add(element(watch, "192.0.2.1", time.Minute, "1")))
	rig.Check(t, table.Add(element(watch, "192.0.2.1", time.Hour, "2")))
	if got := nft(t, "list set ip autoban watch"); !strings.Contains(got, "timeout 1h") || !strings.Contains(got, `comment "2"`) {
		t.Error(got)
	}
}

func TestAnElementThatExpiredFailsOnlyWhatReliedOnIt(t *testing.T) {
	table := installed(t, Ruleset{})
	brief, other := element(watch, "192.0.2.1", 20*time.Millisecond, ""), element(jail, "192.0.2.2", time.Hour, "")
	rig.Check(t, table.Add(brief))
	rig.Eventually(t, "it expires", func() bool { return !lookup(t, table, brief.Key).Exists() })

	var stale, blind Batch
	stale.Create(other)
	stale.Delete(brief.Key)
	if err := table.Commit(&stale); !errors.Is(err, ErrChanged) || lookup(t, table, other.Key).Exists() {
		t.Fatalf("a stale batch gave %v, or was applied in part", err)
	}
	blind.Create(other)
	blind.Discard(brief.Key)
	rig.Check(t, table.Commit(&blind))
	if !lookup(t, table, other.Key).Exists() {
		t.Error("the batch was lost")
	}
	if err := table.Commit(&blind); !errors.Is(err, ErrChanged) {
		t.Errorf("creating what is there gave %v", err)
	}
}

func TestTimeThatRoundsToZeroIsNotForEver(t *testing.T) {
	table := installed(t, Ruleset{})
	nearlyOver := element(jail, "192.0.2.2", time.Hour, "")
	nearlyOver.Left = time.Microsecond
	rig.Check(t, table.Add(element(jail, "192.0.2.1", time.Microsecond, ""), nearlyOver))
	rig.Eventually(t, "both expire", func() bool { return len(read(t, table, jail)) == 0 })
}

func TestOverlapsAndHolesAreWorkedOutFirst(t *testing.T) {
	table := installed(t, Ruleset{})
	rig.Check(t, table.Add(element(blacklist, "192.0.2.5", 0, "")))
	rig.Check(t, table.Add(element(blacklist, "192.0.2.0/24", 0, ""), element(blacklist, "255.255.255.0/24", 0, "")))
	_, err := table.Remove(blacklist, prefix("192.0.2.128"))
	rig.Check(t, err)
	got := strings.Join(strings.Fields(nft(t, "list set ip autoban blacklist")), " ")
	if want := "{ 192.0.2.0/25, 192.0.2.129-192.0.2.255, 255.255.255.0/24 }"; !strings.Contains(got, want) {
		t.Errorf("got %s, want %s", got, want)
	}
	for addr, want := range map[string]bool{"192.0.2.127": true, "192.0.2.128": false, "192.0.3.0": false, "255.255.255.255": true, "0.0.0.1": false} {
		if lookup(t, table, Key{Set: blacklist, Net: prefix(addr)}).Exists() != want {
			t.Errorf("%s should be found: %v", addr, want)
		}
	}
}

func TestAnExpiredNetworkMakesWay(t *testing.T) {
	table := installed(t, Ruleset{})
	brief := element(blacklist, "192.0.2.0/25", 20*time.Millisecond, "")
	rig.Check(t, table.Add(element(blacklist, "192.0.1.0/24", 0, ""), brief, element(blacklist, "192.0.2.128/25", 0, "")))
	rig.Eventually(t, "it expires", func() bool { return !lookup(t, table, Key{Set: blacklist, Net: prefix("192.0.2.9")}).Exists() })
	rig.Check(t, table.Add(element(blacklist, "192.0.2.16/28", time.Hour, "")))
	if got := read(t, table, blacklist); len(got) != 3 || got[1].Net != prefix("192.0.2.16/28") {
		t.Errorf("got %v", got)
	}
}

func TestNftLoadsATimeoutOfYears(t *testing.T) {
	var file strings.Builder
	rig.Check(t, Ruleset{}.WriteSnapshot(&file, Snapshot{Elements: []Element{element(jail, "192.0.2.1", 2000*duration.Day, "")}}))
	table := opened(t, Ruleset{})
	nft(t, file.String())
	if got := read(t, table, jail); len(got) != 1 || got[0].Timeout != 2000*duration.Day {
		t.Errorf("got %v", got)
	}
}

func TestLargeChangesFitASmallSocketBuffer(t *testing.T) {
	table := installed(t, Ruleset{})
	table.socket.limitTo(t, 212992)
	rig.Check(t, table.Add(append(many(jail, 6000, time.Hour), many(blacklist, 6000, 0)...)...))
	rig.Check(t, table.Add(element(blacklist, "10.0.0.0/8", 0, "")))
	if a, b := len(read(t, table, jail)), read(t, table, blacklist); a != 6000 || len(b) != 1 {
		t.Errorf("the jail has %d elements, and the blacklist %d", a, len(b))
	}
}

// limitTo gives the socket the buffers that a user namespace gets by default.
func (s *socket) limitTo(t *testing.T, size int) {
	rig.Check(t, unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUF, size))
	rig.Check(t, unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size))
	s.maxSend = 2 * size
}

func TestANetworkThatNftLoadsAroundAnotherCanBeEdited(t *testing.T) {
	table := installed(t, Ruleset{})
	rig.Check(t, table.Add(element(blacklist, "192.0.3.0/24", 0, "")))
	nft(t, "table ip autoban { set blacklist { type ipv4_addr; flags interval,timeout; elements = { 192.0.2.0/23 timeout 1h }; }; }")
	removed, err := table.Remove(blacklist, prefix("192.0.2.0/24"))
	rig.Check(t, err)
	if len(removed) != 1 || removed[0].Timeout != time.Hour {
		t.Errorf("removed %v", removed)
	}
	if got := read(t, table, blacklist); len(got) != 1 || got[0].Net != prefix("192.0.3.0/24") {
		t.Errorf("got %v", got)
	}
}
