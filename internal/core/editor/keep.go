package editor

import (
	"errors"
	"net/netip"
	"time"

	"autoban/nftstate"
)

// Add writes elements. Without a daemon to do so, it first puts back what is missing of the configured whitelist.
func (ed *Editor) Add(elements []nftstate.Element) error {
	if c := ed.Config; !c.Served && !c.Doubtful {
		var whitelist []nftstate.Element
		for _, net := range c.OwnWhitelist() {
			key := nftstate.Key{Set: nftstate.Set{Role: nftstate.Whitelist}, Net: net}
			whitelist = append(whitelist, nftstate.Element{Key: key, Comment: nftstate.ByConfig})
		}
		edits := ed.Edits
		if err := ed.Table.Add(whitelist...); err != nil {
			return err
		}
		ed.Edits = edits
	}
	return ed.Table.Add(elements...)
}

// Keep makes the edits so far outlast a recovery and a reboot.
func (ed *Editor) Keep() error {
	if ed.Config.Doubtful {
		_, err := ed.store.Write(true) // The state file would get the rules of a broken configuration.
		return err
	}
	if err := ed.outlastRecovery(); err != nil {
		return err
	}
	return ed.store.Keep(ed.Save)
}

// outlastRecovery repeats the edits if the daemon has recovered the tables meanwhile, since it may have gone by a
// record that lacked them.
func (ed *Editor) outlastRecovery() error {
	edits := ed.Edits
	defer func() { ed.Edits = edits }()
	for began := time.Now(); ed.Config.Served && len(edits) > 0; time.Sleep(10 * time.Millisecond) {
		stamps, err := ed.Table.Stamps()
		switch {
		case err == nil && stamps == ed.stamps && stamps.Live():
			return nil
		case time.Since(began) > 30*time.Second:
			return errors.New("someone keeps replacing autoban's tables, so the change may be lost")
		case err == nil && stamps.Live() && ed.repeat(edits) == nil:
			ed.stamps = stamps
		}
	}
	return nil
}

func (ed *Editor) repeat(edits []nftstate.Edit) error {
	for len(edits) > 0 {
		first, run := edits[0], 1
		for run < len(edits) && edits[run].Removed == first.Removed && edits[run].Set == first.Set {
			run++
		}
		var elements []nftstate.Element
		var nets []netip.Prefix
		for _, e := range edits[:run] {
			elements, nets = append(elements, e.Element), append(nets, e.Net)
		}
		var err error
		if first.Removed {
			_, err = ed.Table.Remove(first.Set, nets...)
		} else {
			err = ed.Table.Add(elements...)
		}
		if err != nil {
			return err
		}
		edits = edits[run:]
	}
	return nil
}
