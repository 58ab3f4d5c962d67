package api

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"autoban/internal/base/health"
	"autoban/internal/core/bans"
	"autoban/internal/core/judge"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/nftstate"
)

// A mirror keeps the book like the sets. Verdicts only tell it where to look: it reads the kernel, and only when asked.
type mirror struct {
	book *book
	asks chan ask

	mu     sync.Mutex // is held by run, and guards the rest
	ledger ledger
	held   holdings

	// What has been read, and under which conditions.
	settings *policies.Settings
	spared   *spared.Snapshot
	sets     map[nftstate.Set]families // a set that is not here has to be read whole
	open     exceptions

	// What has to be read again.
	keys      map[nftstate.Key]bool
	whitelist bool
	due       bool // anything at all
}

type ask struct {
	record bool      // the answer is for a bouncer, which will have to hear of each ban's end
	done   chan bool // whether the book is up to date
}

// maxKeys are looked up one by one. Beyond that, the sets are read whole.
const maxKeys = 50_000

func newMirror(b *book) *mirror {
	return &mirror{book: b, asks: make(chan ask), held: holdings{next: never}, keys: map[nftstate.Key]bool{}}
}

// await reports whether the book has been brought up to date within some time.
func (m *mirror) await(ctx context.Context, patience time.Duration, record bool) bool {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	a := ask{record, make(chan bool, 1)}
	select {
	case m.asks <- a:
	case <-ctx.Done():
		return false
	}
	select {
	case current := <-a.done:
		return current
	case <-ctx.Done():
		return false
	}
}

// gatherTime lets the verdicts of a flood share one look, and keeps this goroutine off the processor at a ban.
const gatherTime = 100 * time.Millisecond

func (m *mirror) run(ctx context.Context, c *setup, feed *judge.Feed, part *health.Part) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.forget()
	var readFault, ledgerFault error
	var gathered <-chan time.Time
	ready := feed.Ready()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ready:
			ready, gathered = nil, time.After(gatherTime)
		case <-gathered:
			ready, gathered = feed.Ready(), nil
			m.take(feed)
		case a := <-m.asks:
			m.take(feed)
			err := m.refresh(c)
			if !errors.Is(err, nftstate.ErrMissing) && !errors.Is(err, nftstate.ErrChanged) { // The service tells of those.
				readFault = health.Because(err, "cannot read the bans, so proxies keep those that they have", health.TryAgain)
			}
			if a.record && m.book.summary().filled {
				ledgerFault = health.Because(m.ledger.record(m.book, &c.Settings),
					"cannot save which bans the bouncers have, so after a restart they may keep one that has ended", health.MakeRoom)
			}
			part.Set(errors.Join(readFault, ledgerFault))
			a.done <- err == nil
		}
	}
}

// forget has everything read again.
func (m *mirror) forget() {
	m.sets = nil
	clear(m.keys)
	m.whitelist = true
	m.due = true
}

func (m *mirror) take(feed *judge.Feed) {
	verdicts, missed := feed.Take()
	for _, v := range verdicts {
		key := v.Element.Key
		_, served := m.sets[key.Set]
		switch {
		case key.Set.Role == nftstate.Whitelist:
			m.whitelist = true
		case !served:
			continue
		case key.Set.Role.HoldsNetworks(): // They merge and split, so a verdict does not say all that has changed.
			delete(m.sets, key.Set)
		default:
			m.keys[key] = true
		}
		m.due = true
	}
	if missed || len(m.keys) > maxKeys {
		m.forget()
	}
}

// refresh changes the book only by what it has read from the live tables.
func (m *mirror) refresh(c *setup) error {
	list, err := c.service.Spared()
	if err != nil {
		return err
	}
	snapshot := list.Now()
	if !m.due && now() < min(m.held.next, m.open.end) && m.settings == c.service.Settings() && m.spared == snapshot {
		return nil
	}
	m.due = true
	var found reading
	err = c.service.Peek(func(r bans.Reader) error {
		return whileLive(c.service, r.Table, func() (err error) {
			found, err = m.read(c, r, snapshot)
			return err
		})
	})
	if err != nil {
		return err
	}
	m.book.write(m.held.update(c, found))
	m.settings, m.spared = found.settings, snapshot
	m.sets, m.open = found.served, found.open
	clear(m.keys)
	m.whitelist, m.due = false, false
	return nil
}

// whileLive fails unless read has seen nothing but the live state. Unlike the service's, it never waits.
func whileLive(service *bans.Service, table *nftstate.Table, read func() error) error {
	stamps := func() (nftstate.Stamps, error) {
		intact, err := service.Intact(table)
		if err == nil && !intact {
			err = nftstate.ErrMissing
		}
		if err != nil {
			return nftstate.Stamps{}, err
		}
		return table.Stamps()
	}
	before, err := stamps()
	if err != nil {
		return err
	}
	errRead := read()
	after, err := stamps()
	if err != nil {
		return err
	}
	if !before.Live() || after != before {
		return nftstate.ErrChanged
	}
	return errRead
}

// A reading is what one refresh has found in the kernel.
type reading struct {
	settings *policies.Settings
	served   map[nftstate.Set]families
	open     exceptions
	whole    []wholeSet
	keys     []nftstate.Key
	elements []nftstate.Element // one for each key
	at       instant            // when those were read
}

type wholeSet struct {
	set      nftstate.Set
	elements []nftstate.Element
	at       instant
}

func (m *mirror) read(c *setup, r bans.Reader, snapshot *spared.Snapshot) (found reading, err error) {
	found = reading{settings: r.Settings, served: c.servedSets(r.Settings), open: m.open}
	if m.whitelist || m.spared != snapshot || now() >= m.open.end {
		found.open, err = readExceptions(r.Table, snapshot)
		if err != nil {
			return found, err
		}
	}
	known := maps.Clone(m.sets)
	if !slices.Equal(found.open.ranges, m.open.ranges) {
		clear(known)
	}
	keys := maps.Clone(m.keys)
	m.held.eachExpired(func(key nftstate.Key) {
		if key.Set.Role.HoldsNetworks() {
			delete(known, key.Set)
			return
		}
		// The whitelist may have cut this piece out of a larger source.
		key.Net = r.Table.Source(key.Set, key.Net.Addr())
		keys[key] = true
	})
	for set, f := range found.served {
		if known[set] == f {
			continue
		}
		delete(known, set)
		elements, err := r.Table.Elements(set)
		if err != nil {
			return found, err
		}
		found.whole = append(found.whole, wholeSet{set, elements, now()})
	}
	for key := range keys {
		if _, stays := known[key.Set]; stays {
			found.keys = append(found.keys, key)
		}
	}
	found.elements, err = r.Table.Lookup(nil, found.keys...)
	found.at = now()
	return found, err
}
