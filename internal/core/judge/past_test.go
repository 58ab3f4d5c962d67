package judge

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"pgregory.net/rapid"

	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/nftstate"
	"autoban/tests/rig"
	"autoban/watchers"
)

// The witness hears each event at its own time and then lets time pass, as autoban scan does. The daemon
// hears the first ones, stops, and catches up on the rest in rounds of any size.
func TestABacklogLeavesTheSetsAsLiveHearingDoes(t *testing.T) {
	const unit = time.Hour
	j, table := newJudge(t, 0)
	sink := j.Sink("test")
	addrs := []netip.Addr{netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")} // One source.
	net := netip.MustParsePrefix("2001:db8::/64")
	rapid.Check(t, func(r *rapid.T) {
		number := func(label string, least, most int) int { return rapid.IntRange(least, most).Draw(r, label) }
		units := func(label string, least, most int) time.Duration {
			return time.Duration(number(label, least, most)) * unit
		}
		p := ladder.Policy{
			MaxCount: number("maxcount", 2, 5), WatchTime: units("watchtime", 2, 6), JailTime: units("jailtime", 1, 6),
			TrustTime: units("trusttime", 0, 20), RepeatMult: 2, MaxJailTime: 40 * unit,
		}
		j.Configure(Settings{Policies: []*policies.Policy{{Policy: p}}})
		j.round.past.elements = nil
		state(t, table)

		// The odd minute keeps events away from the very end of a term, where the kernel's clock decides.
		pauses := make([]time.Duration, number("events", 1, 40))
		at := time.Now()
		for i := range pauses {
			pauses[i] = units("pause", 0, 3) + time.Minute
			at = at.Add(-pauses[i])
		}
		var live ladder.Standing
		var backlog []watchers.Event
		heard := number("heard", 0, len(pauses)-1)
		saved := nftstate.Snapshot{}
		for i, pause := range pauses {
			if i == heard {
				saved = nftstate.Snapshot{Taken: at, Elements: elementsOf(net, &live)}
			}
			e := watchers.Event{Addr: addrs[number("addr", 0, 1)], Account: strconv.Itoa(number("account", 0, 4)), Time: at}
			if number("kind", 0, 5) == 5 {
				e.Kind = watchers.Success
			}
			if i >= heard {
				backlog = append(backlog, e)
			}
			p.Step(&live, &e, 0, ladder.Full{})
			live.Pass(pause)
			at = at.Add(pause)
		}

		for _, e := range saved.Elements {
			e.Left -= time.Since(saved.Taken)
			if e.Left > 0 {
				var b nftstate.Batch
				b.Create(e)
				rig.Check(t, table.Commit(&b))
			}
		}
		j.Recall(saved)
		for _, e := range backlog {
			sink.Offer(e)
			if number("round ends", 0, 4) == 4 {
				drain(t, j)
			}
		}
		drain(t, j)
		snapshot, err := table.Snapshot()
		rig.Check(t, err)
		ofLadder := slices.DeleteFunc(snapshot.Elements, func(e nftstate.Element) bool {
			return e.Set.Role == nftstate.Login || e.Set.Role == nftstate.Customer
		})
		if got, want := describe(ofLadder), describe(elementsOf(net, &live)); !slices.Equal(got, want) {
			r.Fatalf("caught up: %q\nlive: %q", got, want)
		}
	})
}

func elementsOf(net netip.Prefix, s *ladder.Standing) (elements []nftstate.Element) {
	src := source{key: nftstate.Key{Set: watch, Net: net}, after: *s}
	for _, c := range src.appendChanges(nil) {
		elements = append(elements, element(c.key, c.after, c.comment))
	}
	return elements
}

func describe(elements []nftstate.Element) (lines []string) {
	for _, e := range elements {
		if e.Set.Role == nftstate.Jail {
			e.Comment = "" // The witness writes none.
		}
		lines = append(lines, fmt.Sprint(e.Key, e.Timeout, e.Left.Round(time.Minute), e.Note().Failures, e.Note().Sentence))
	}
	slices.Sort(lines)
	return lines
}

func TestAFullPastKeepsTrust(t *testing.T) {
	var p past
	now, over := time.Now(), ladder.Term{Held: true, Length: time.Hour, Left: -time.Hour}
	trust := nftstate.Key{Set: nftstate.Set{Role: nftstate.Trust}, Net: netip.PrefixFrom(nth(0), 32)}
	p.put(trust, over, "", now)
	for n := range 2 * maxPast {
		p.put(nftstate.Key{Set: watch, Net: netip.PrefixFrom(nth(n), 32)}, over, "", now)
	}
	if _, kept := p.ended(trust, now); !kept || len(p.elements) > maxPast {
		t.Errorf("trust kept: %v, among %d elements", kept, len(p.elements))
	}
}
