package api

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"autoban/internal/base/safefile"
)

// A ledger is the file of the networks that bouncers have been given. It lets a later process tell them of the bans
// that have ended meanwhile. A line has a network, and for an ended ban the Unix time of its end. The last one counts.
type ledger struct {
	read  bool
	lines int // in the file; 0 if it has to be written anew
}

const ledgerHeader = "# autoban bouncers 1\n"

// record saves the book's changes, and only then lets bouncers have them. They get them even if that fails.
func (l *ledger) record(b *book, c *Settings) error {
	defer b.markRecorded()
	file := safefile.Log{Path: c.LedgerFile, Header: ledgerHeader}
	if file.Path == "" {
		return nil
	}
	if !l.read {
		if err := l.load(b, file); err != nil {
			return err
		}
	}
	state := b.summary()
	switch {
	case c.DryRun || state.networks == 0:
		return nil
	case l.lines == 0 || l.lines > 2*state.networks+1000:
		all := b.between(always, never)
		return l.note(len(all), file.Rewrite(func() ([]byte, error) { return ledgerLines(all), nil }))
	}
	changes := b.between(state.recorded, never)
	if len(changes) == 0 {
		return nil
	}
	_, err := file.Append(ledgerLines(changes), true)
	return l.note(l.lines+len(changes), err)
}

func (l *ledger) note(lines int, err error) error {
	l.lines = lines
	if err != nil {
		l.lines = 0
	}
	return err
}

// load ends each ban of the file that the book lacks. It passes over lines that it cannot read.
func (l *ledger) load(b *book, file safefile.Log) error {
	var ended []ban
	index, present := map[netip.Prefix]int{}, now()
	err := file.Read(func(line string) {
		text, when, _ := strings.Cut(strings.TrimSpace(line), " ")
		net, err := netip.ParsePrefix(text)
		if err != nil {
			return
		}
		e := ban{net: net.Masked(), end: present, ended: true}
		if seconds, err := strconv.ParseInt(when, 10, 64); err == nil {
			e.end -= instant(min(max(time.Since(time.Unix(seconds, 0)), 0), 2*endedTime))
		}
		if i, known := index[e.net]; known {
			ended[i] = e
			return
		}
		index[e.net] = len(ended)
		ended = append(ended, e)
	})
	b.inherit(ended, len(ended) > 0 || err != nil)
	l.read = err == nil
	if err != nil {
		return fmt.Errorf("read the earlier ones: %w", err)
	}
	return nil
}

func ledgerLines(bans []ban) (text []byte) {
	start := time.Now().Add(-time.Duration(now()))
	for _, b := range bans {
		text = b.net.AppendTo(text)
		if b.ended {
			text = append(text, ' ')
			text = strconv.AppendInt(text, start.Add(time.Duration(b.end)).Unix(), 10)
		}
		text = append(text, '\n')
	}
	return text
}
