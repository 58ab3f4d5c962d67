package nftstate

import (
	"testing"

	"autoban/tests/rig"
)

func TestUnstampedTablesCountAsLoaded(t *testing.T) {
	table := installed(t, Ruleset{})
	rig.Check(t, table.Stamp())
	rig.Check(t, table.Unstamp())
	stamps, err := table.Stamps()
	if err != nil || stamps[0].Origin != Loaded || stamps[1].Origin != Loaded {
		t.Errorf("got %+v, %v", stamps, err)
	}
}
