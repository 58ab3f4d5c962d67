package judge

import (
	"testing"
	"testing/synctest"
	"time"

	"autoban/nftstate"
)

var jail = nftstate.Set{Role: nftstate.Jail}

func jailed(left time.Duration) nftstate.Element {
	return nftstate.Element{Key: nftstate.Key{Set: jail}, Timeout: left, Left: left}
}

func TestSizeFollowsChangesAndExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCensus(func(nftstate.Set) int { return 0 })
		for _, left := range []time.Duration{time.Minute, time.Minute, time.Hour, 0} {
			c.Added(jailed(left))
		}
		c.Deleted(jailed(time.Minute - time.Millisecond))
		for _, want := range []int{3, 2, 1, 1} {
			if got := c.Size(jail); got != want {
				t.Errorf("size %d, want %d", got, want)
			}
			time.Sleep(40 * time.Minute)
		}
	})
}

func TestARecountCorrectsOnlyWhatStoodStill(t *testing.T) {
	c := newCensus(func(nftstate.Set) int { return 0 })
	recount := func(size int, meanwhile func()) int {
		_ = c.Recount(func(seen func(nftstate.Element)) error {
			meanwhile()
			for range size {
				seen(jailed(time.Hour))
			}
			return nil
		})
		return c.Size(jail)
	}
	add := func() { c.Added(jailed(time.Hour)) }
	if first, busy, quiet := recount(5, add), recount(9, add), recount(2, func() {}); first != 5 || busy != 6 || quiet != 2 {
		t.Errorf("got %d, %d, %d", first, busy, quiet)
	}
}
