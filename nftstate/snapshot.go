package nftstate

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// A Snapshot is the content of all sets at one time.
type Snapshot struct {
	Taken    time.Time // zero if not known
	Elements []Element // by set, then address
	// Legacy marks the state of AutoBan, which keeps a watch count as seconds on top of the timeout.
	Legacy bool
	// Table is the one that autoban saved a state file from. It is empty for any other snapshot.
	Table string
}

// Snapshot reads all sets. It fails with ErrMissing rather than pass off tables that have just vanished,
// or are still being filled, as the state.
func (t *Table) Snapshot() (Snapshot, error) {
	before, err := t.Identity()
	if err != nil {
		return Snapshot{}, err
	}
	if ok, err := t.Installed(); err != nil || !ok {
		return Snapshot{}, t.vanished(err)
	}
	sets, err := t.Sets()
	if err != nil {
		return Snapshot{}, err
	}
	s := Snapshot{Taken: time.Now()}
	var parts [][]Element
	for _, set := range sets {
		elements, err := t.Elements(set)
		if err != nil {
			return Snapshot{}, err
		}
		parts = append(parts, elements)
	}
	if after, err := t.Identity(); err != nil || after != before {
		return Snapshot{}, t.vanished(err)
	}
	s.Elements = slices.Concat(parts...)
	return s, nil
}

func (t *Table) vanished(err error) error {
	if err == nil {
		err = ErrMissing
	}
	return fmt.Errorf("read table %s: %w", t.ruleset.Table, err)
}

// LegacySnapshot reads the live table of AutoBan. If there is none, the result is not Legacy.
func (t *Table) LegacySnapshot() (Snapshot, error) {
	shapes, err := t.shapes(ip4, t.ruleset.Table)
	if blacklist, ok := shapes[Blacklist.String()]; !ok || blacklist.has(unix.NFT_SET_INTERVAL) {
		if errors.Is(err, ErrMissing) {
			err = nil
		}
		return Snapshot{}, err
	}
	s := Snapshot{Taken: time.Now(), Legacy: true}
	for role := Watch; role <= Whitelist; role++ {
		if shape, ok := shapes[role.String()]; ok {
			elements, err := t.elements(t.place(Set{Role: role}, ip4).reshaped(shape))
			if err != nil {
				return Snapshot{}, err
			}
			s.Elements = append(s.Elements, elements...)
		}
	}
	return s, nil
}

// After returns the elements that outlast a delay, with that much less time left.
func (s Snapshot) After(delay time.Duration) []Element {
	delay = max(delay, 0) // The clock has stepped back.
	elements := make([]Element, 0, len(s.Elements))
	for _, e := range s.Elements {
		if e.Timeout != 0 {
			e.Left = lifeOf(e).left - delay
			if e.Left <= 0 {
				continue
			}
		}
		elements = append(elements, e)
	}
	return elements
}
