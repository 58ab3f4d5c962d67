package bans

import (
	"errors"
	"fmt"
	"time"

	"autoban/nftstate"
)

// patience is how long a command waits for tables that stay.
const patience = 30 * time.Second

// WhileLive calls use, and calls it again if the tables were flushed, loaded from a file or recovered meanwhile.
// So the last call has seen nothing but the live state, and what it has kept outlasts any later recovery.
func (ed *Editor) WhileLive(use func() error) error {
	if c := ed.Config; c.Served && c.Doubtful {
		return use() // These are stale tables that nobody is to recover.
	}
	for began := time.Now(); time.Since(began) < patience; time.Sleep(10 * time.Millisecond) {
		if !ed.stamps.Live() {
			if err := ed.recoverAlone(); err != nil {
				return err
			} else if !ed.stamps.Live() {
				continue
			}
		}
		before, err := ed.stamps, use()
		if after, errStamps := ed.Table.Stamps(); errStamps != nil || after == before {
			return errors.Join(err, errStamps)
		}
		ed.stamps = nftstate.Stamps{}
	}
	return fmt.Errorf("table %s is not restored, or someone keeps replacing it: see autoban status, and try again", ed.Config.Table)
}

// recoverAlone recovers tables that are missing or stale, unless a daemon is there to do so. It then reads their stamps.
func (ed *Editor) recoverAlone() error {
	c := ed.Config
	stamps, err := ed.Table.Stamps()
	if err != nil || c.Served || c.Doubtful && stamps.Live() {
		ed.stamps = stamps
		return err
	}
	recovered, err := ed.store.RecoverAlone(c, ed.Table.With(c.Ruleset()))
	if recovered && err == nil && !c.Doubtful {
		err = ed.forConfig(ed.claimWhitelist)
	}
	if errors.Is(err, nftstate.ErrMissing) {
		return nil // They are gone again, so the stamps stay unread.
	} else if err == nil {
		ed.stamps, err = ed.Table.Stamps()
	}
	return err
}

// forConfig makes changes that are the configuration's, and so stay out of Edits.
func (ed *Editor) forConfig(change func() error) error {
	edits := ed.Edits
	defer func() { ed.Edits = edits }()
	return change()
}

// RestoreWhitelist puts back what is missing of the configuration's whitelist, unless a daemon is there to do so.
// Call it before banning.
func (ed *Editor) RestoreWhitelist() error {
	if ed.Config.Served {
		return nil
	}
	return ed.forConfig(func() error { return ed.Table.Add(ed.Config.WhitelistElements()...) })
}

// Keep makes the edits so far outlast a reboot.
func (ed *Editor) Keep() error {
	if ed.Config.Doubtful {
		_, err := ed.store.Write(true) // The state file would get the rules of a broken configuration.
		return err
	}
	return ed.store.Keep(ed.Save)
}
