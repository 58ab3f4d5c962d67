package bans

import (
	"testing"
	"time"

	"autoban/nftstate"
)

func TestAnEntrysTimesAreCutAsTheHistorysAre(t *testing.T) {
	jailed := time.Date(2026, 12, 21, 12, 3, 8, 900e6, time.UTC)
	entry := EntryOf(nftstate.Element{Timeout: time.Hour, Left: 59 * time.Minute}, jailed.Add(time.Minute))
	if got := entry.Since.Format(time.TimeOnly) + " " + entry.Until.Format(time.TimeOnly); got != "12:03:08 13:03:08" {
		t.Errorf("got %s", got)
	}
}
