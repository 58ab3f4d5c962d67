package judge

import (
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"autoban/internal/base/moment"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/nftstate"
	"autoban/tests/rig"
	"autoban/watchers"
)

func TestMain(m *testing.M) {
	rig.Isolate()
	_ = flag.Set("rapid.seed", "1")
	os.Exit(m.Run())
}

var watch = nftstate.Set{Role: nftstate.Watch}

// newJudge also returns a second connection to its table.
func newJudge(t *testing.T, trustTime time.Duration) (*Judge, *nftstate.Table) {
	open := func() *nftstate.Table {
		table, err := nftstate.Open(nftstate.Ruleset{Policies: []nftstate.Policy{{Trust: true}}})
		rig.Check(t, err)
		t.Cleanup(func() { _ = table.Close() })
		return table
	}
	other := open()
	rig.Check(t, other.Uninstall())
	rig.Check(t, other.Install(func() []nftstate.Element { return nil }))
	stamp(t, other)
	steps := ladder.Policy{MaxCount: 5, WatchTime: time.Hour, JailTime: time.Hour, RepeatMult: 2, MaxJailTime: 99 * time.Hour, TrustTime: trustTime}
	return New(open(), spared.Configured(spared.Settings{}), Settings{Policies: []*policies.Policy{{Policy: steps}}}, slog.Default()), other
}

func stamp(t *testing.T, table *nftstate.Table) {
	id, err := table.Identity()
	rig.Check(t, err)
	rig.Check(t, table.Stamp(id))
}

// drain decides all that is queued.
func drain(t *testing.T, j *Judge) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	j.Run(ctx, func() { t.Error("nothing should be missing") })
}

func nth(n int) netip.Addr {
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, 10<<24+uint32(n))))
}

// state leaves out what may differ: the time left, and which failure of a burst is named.
func state(t *testing.T, table *nftstate.Table) string {
	snapshot, err := table.Snapshot()
	rig.Check(t, err)
	var text strings.Builder
	for _, e := range snapshot.Elements {
		fmt.Fprintln(&text, e.Key, e.Timeout, e.Note().Failures)
		_, err := table.Remove(e.Set, e.Net)
		rig.Check(t, err)
	}
	return text.String()
}

func TestAFoldedBatchEndsAsSingleDecisionsDo(t *testing.T) {
	for _, trustTime := range []time.Duration{0, time.Hour} {
		j, table := newJudge(t, trustTime)
		sink := j.Sink("test")
		events := rapid.SliceOfN(rapid.Custom(func(r *rapid.T) watchers.Event {
			return watchers.Event{
				Addr:    nth(rapid.IntRange(1, 3).Draw(r, "addr")),
				Kind:    rapid.SampledFrom([]watchers.Kind{watchers.Failure, watchers.Failure, watchers.Success}).Draw(r, "kind"),
				Count:   rapid.IntRange(0, 2).Draw(r, "count"),
				Account: strconv.Itoa(rapid.IntRange(0, 5).Draw(r, "account")),
			}
		}), 1, 25)
		rapid.Check(t, func(r *rapid.T) {
			events := events.Draw(r, "events")
			for _, e := range events {
				sink.Offer(e)
			}
			drain(t, j)
			batched := state(t, table)
			for _, e := range events {
				sink.Offer(e)
				drain(t, j)
			}
			if single := state(t, table); batched != single {
				r.Fatalf("batched:\n%s\nsingly:\n%s", batched, single)
			}
		})
	}
}

func TestADecisionOnAStaleReadIsRefused(t *testing.T) {
	j, table := newJudge(t, 0)
	key := nftstate.Key{Set: watch, Net: netip.PrefixFrom(nth(1), 32)}
	rig.Check(t, table.Add(nftstate.Element{Key: key, Timeout: time.Hour, Comment: "4"}))
	s, d := &j.round, newGroup(&entry{Event: watchers.Event{Addr: nth(1), Count: 1}})
	rig.Check(t, s.read([]*group{d}))
	_, err := table.Remove(watch, key.Net)
	rig.Check(t, err)
	s.judgeEntry(&s.inputs[0], &d.entries[0])
	if err := s.commit(); !errors.Is(err, nftstate.ErrChanged) || state(t, table) != "" {
		t.Errorf("the commit gave %v, or wrote something", err)
	}
}

func TestNobodyIsJudgedByAnOldDump(t *testing.T) {
	for _, source := range []string{"10.0.0.1/32", "2001:db8::/64"} {
		j, table := newJudge(t, 0)
		net := netip.MustParsePrefix(source)
		parole := nftstate.Set{Role: nftstate.Parole}
		rig.Check(t, table.Add(nftstate.Element{Key: nftstate.Key{Set: parole, Net: net}, Timeout: time.Hour}))
		dump, err := exec.Command("nft", "list", "ruleset").Output()
		rig.Check(t, err)
		j.Sink("test").Offer(watchers.Event{Addr: nth(2)}) // The judge has then seen live tables.
		drain(t, j)
		rig.Eventually(t, "the dump is old", func() bool {
			load := exec.Command("nft", "-f", "-")
			load.Stdin = strings.NewReader("flush ruleset\n" + string(dump))
			rig.Check(t, load.Run())
			stamps, err := table.Stamps()
			return err == nil && min(stamps[0].Age, stamps[1].Age) > 200*time.Millisecond+moment.Now().Uptime()/1_000_000
		})

		j.Sink("test").Offer(watchers.Event{Addr: net.Addr()})
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		j.Run(ctx, func() {
			_, err := table.Remove(parole, net)
			rig.Check(t, err)
			stamp(t, table)
		})
		if got := state(t, table); strings.Contains(got, "jail") || !strings.Contains(got, "watch") {
			t.Errorf("one failure of %s has left %q", net, got)
		}
	}
}

func TestAFullQueueCountsWhatItDropsAndMakesOthersWait(t *testing.T) {
	j, _ := newJudge(t, 0)
	sink := j.Sink("test")
	for n := range QueueSize + 7 {
		sink.Offer(watchers.Event{Addr: nth(n)})
	}
	sink.Offer(watchers.Event{Addr: nth(0)}) // This one folds into its like.
	if lost := sink.Figures().Lost; lost != 7 {
		t.Errorf("%d lost", lost)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := sink.Put(ctx, watchers.Event{Addr: nth(-1)}); !errors.Is(err, context.Canceled) {
		t.Errorf("Put gave %v", err)
	}
}

func TestOneFloodingAddressLeavesRoomForOthers(t *testing.T) {
	j, table := newJudge(t, time.Hour)
	sink := j.Sink("test")
	for n := range 2 * QueueSize {
		sink.Offer(watchers.Event{Addr: nth(1), Account: strconv.Itoa(n)})
	}
	sink.Offer(watchers.Event{Addr: nth(2), Kind: watchers.Abuse})
	if j.entries != patientLimit+1 || sink.Figures().Lost != 2*QueueSize-patientLimit {
		t.Errorf("%d entries, %d lost", j.entries, sink.Figures().Lost)
	}
	drain(t, j)
	if got := strings.Count(state(t, table), "jail"); got != 2 {
		t.Errorf("%d jailed", got)
	}
}

func TestASlowConsumerLosesVerdictsAndIsTold(t *testing.T) {
	var a subscribers
	slow, other := a.Subscribe(Jailed), a.Subscribe(Deleted)
	for range FeedSize + 3 {
		a.publish([]*Verdict{{Outcome: Jailed}}, false)
	}
	if verdicts, missed := slow.Take(); len(verdicts) != FeedSize || !missed || slow.Lost() != 3 {
		t.Errorf("%d verdicts, missed = %v, %d lost", len(verdicts), missed, slow.Lost())
	}
	if verdicts, missed := other.Take(); len(verdicts) != 0 || missed {
		t.Error("another feed was affected")
	}
}
