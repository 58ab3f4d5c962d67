package api

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"
)

// Bouncers that cannot be told apart poll at random, and at times all are silent for a day.
func TestNoBouncerOfAPositionMissesAChange(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var p position
	present := instant(time.Hour)
	told := []instant{present, present, present}
	p.resume(present, present, true)
	steady := present // since the last silence
	for range 100_000 {
		i := random.IntN(len(told))
		present += instant(random.IntN(10)) * instant(time.Second)
		if random.IntN(1000) == 0 {
			present += instant(24 * time.Hour)
			steady = present
		}
		for j := range told { // Each polls at least once a minute.
			if present-told[j] > instant(time.Minute) {
				i = j
			}
		}
		from := p.resume(present, present, false)
		if from > told[i] {
			t.Fatalf("a bouncer misses %s", time.Duration(from-told[i]))
		}
		if repeated := time.Duration(present - from); present-steady > instant(10*time.Minute) && repeated > 8*time.Minute {
			t.Fatalf("%s are repeated", repeated)
		}
		told[i] = present
	}
}

func TestTheBookStaysSmallAndKeepsItsOrder(t *testing.T) {
	b := newBook()
	steady, flapping := netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("192.0.2.2/32")
	b.write([]ban{{net: steady, end: never}})
	b.markRecorded()
	told := b.summary().recorded
	for range 5000 {
		b.write([]ban{{net: flapping, end: never}, {net: steady, end: never}})
		b.write([]ban{{net: flapping, end: now(), ended: true}})
	}
	if len(b.changes) > 1100 {
		t.Errorf("it keeps %d changes of two networks", len(b.changes))
	}
	if got := b.between(told, never); len(got) != 1 || got[0].net != flapping || !got[0].ended {
		t.Errorf("new since the last poll: %v", got)
	}
	if got := b.holding(steady); len(got) != 1 {
		t.Errorf("in force: %v", got)
	}
}
