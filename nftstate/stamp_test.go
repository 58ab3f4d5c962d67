package nftstate

import (
	"errors"
	"testing"

	"autoban/tests/rig"
)

func TestUnstampedTablesCountAsLoaded(t *testing.T) {
	table := installed(t, Ruleset{})
	rig.Check(t, table.Stamp(identity(t, table)))
	rig.Check(t, table.Unstamp())
	stamps, err := table.Stamps()
	if err != nil || stamps[0].Origin != Loaded || stamps[1].Origin != Loaded {
		t.Errorf("got %+v, %v", stamps, err)
	}
}

func TestTablesThatWereReplacedAreNotStamped(t *testing.T) {
	table := installed(t, Ruleset{})
	filled := identity(t, table)
	rig.Check(t, table.Uninstall())
	rig.Check(t, table.Install(func() []Element { return nil }))
	errStamp := table.Stamp(filled)
	if stamps, err := table.Stamps(); err != nil || stamps.Live() || !errors.Is(errStamp, ErrChanged) {
		t.Errorf("Stamp gave %v, and left %+v, %v", errStamp, stamps, err)
	}
}

func identity(t *testing.T, table *Table) Identity {
	id, err := table.Identity()
	rig.Check(t, err)
	return id
}
