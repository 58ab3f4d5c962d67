// Package bans owns every change to the sets that is not the judge's, and answers for what they hold. It restores the
// tables when they are lost, keeps the record that this takes, and lifts bans from whoever comes to be spared.
//
// The daemon keeps one Service open, and a command submits its Change to that. Where no daemon takes it, the
// command's own Service does the same work.
package bans

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"autoban/internal/base/stored"
	"autoban/internal/base/wake"
	"autoban/internal/core/judge"
	"autoban/internal/core/pardons"
	"autoban/internal/core/policies"
	"autoban/internal/core/spared"
	"autoban/internal/core/state"
	"autoban/nftstate"
)

// A Recorder adds a change to the history.
type Recorder func(edits []nftstate.Edit, by Author, note string) error

// A Service is safe for concurrent use.
type Service struct {
	Pardons *pardons.Log

	settings atomic.Pointer[policies.Settings]
	spared   func() (*spared.List, error) // read only when needed, since most commands do without
	store    *state.Store
	record   Recorder
	log      *slog.Logger
	readers  chan reader // idle connections

	judge      *judge.Judge // nil until NewJudge
	judgeTable *nftstate.Table
	watch      watch

	lock      chan struct{}   // guards the rest, and is held while writing or repairing
	table     *nftstate.Table // the connection for writing
	recovered bool            // the tables have been found whole once
}

// A watch is what only the daemon's service knows, since it hears of all that others commit.
type watch struct {
	on      bool
	monitor *nftstate.Monitor

	suspect, saveDue, pardonsDue wake.Signal
	repaired                     wake.Broadcast

	loads, loadsUndone atomic.Uint64         // files that were loaded over the tables, and those that have been corrected
	fault              atomic.Pointer[error] // of the last repair
	unsaved            atomic.Bool           // the state file lacks a change that matters
	loadingPardons     atomic.Bool
	commandRan         atomic.Bool                     // one has written by itself, and may have left pardons
	lifted             atomic.Pointer[spared.Snapshot] // nothing covers these any more
}

// Open connects to the kernel, and changes nothing there.
func Open(c *policies.Settings, record Recorder, log *slog.Logger) (*Service, error) {
	judgeTable, err := nftstate.Open(c.Ruleset())
	if err != nil {
		return nil, err
	}
	s := &Service{
		Pardons: pardons.New(c.Beside(stored.Fleet), c.Ruleset()), store: state.New(c.StateFile, log), record: record, log: log,
		judgeTable: judgeTable, table: judgeTable, lock: make(chan struct{}, 1), readers: make(chan reader, maxIdleReaders),
	}
	s.watch.suspect, s.watch.saveDue, s.watch.pardonsDue = wake.New(), wake.New(), wake.New()
	s.settings.Store(c)
	s.spared = sync.OnceValues(func() (*spared.List, error) { return spared.Read(s.Settings().Spared()) })
	return s, nil
}

// Close ends the connections.
func (s *Service) Close() error {
	err := s.judgeTable.Close()
	if s.table != s.judgeTable {
		err = errors.Join(err, s.table.Close())
	}
	for len(s.readers) > 0 {
		err = errors.Join(err, (<-s.readers).connection.Close())
	}
	return err
}

// Settings returns those in force.
func (s *Service) Settings() *policies.Settings { return s.settings.Load() }

// Spared returns the list of who is spared.
func (s *Service) Spared() (*spared.List, error) { return s.spared() }

// NewJudge returns the judge that works on the service's tables. Call it at most once, and before anything else.
func (s *Service) NewJudge(settings judge.Settings) (*judge.Judge, error) {
	never, err := s.spared()
	if err != nil {
		return nil, err
	}
	fork, err := s.judgeTable.Fork()
	if err != nil {
		return nil, err
	}
	s.table = fork
	s.judgeTable.Observe(s.store.Note)
	s.judge = judge.New(s.judgeTable, never, settings, s.log)
	s.judge.Pardons = s.Pardons
	return s.judge, nil
}

// ErrBusy says that another change or a repair did not end in time.
var ErrBusy = errors.New("the tables are busy with another change or a repair")

// locked calls f with the lock held.
func (s *Service) locked(ctx context.Context, f func() error) error {
	select {
	case s.lock <- struct{}{}:
	default: // A lock that is free is taken even if the context has ended.
		select {
		case s.lock <- struct{}{}:
		case <-ctx.Done():
			return ErrBusy
		}
	}
	defer func() { <-s.lock }()
	return f()
}

// unobservedLocked returns the connection for reading, and for writes that are no edits.
func (s *Service) unobservedLocked() *nftstate.Table { return s.table.With(s.Settings().Ruleset()) }

// maxPublished is how many edits of one change are told one by one. Beyond that, the outputs read the sets again.
const maxPublished = 10000

// editLocked lets write change the sets. It journals each transaction, tells the outputs, and passes it on to seen.
func (s *Service) editLocked(seen func([]nftstate.Edit), write func(*nftstate.Table) error) error {
	table, count := s.unobservedLocked(), 0
	table.Observe(func(edits []nftstate.Edit) {
		s.store.Note(edits)
		seen(edits)
		count += len(edits)
		if count <= maxPublished {
			s.publish(transactionOf(edits))
		}
	})
	err := write(table)
	if count > maxPublished {
		s.publish(nftstate.Transaction{Partial: true})
		s.markUnsaved() // Saving counts the sets again.
	}
	return err
}

func transactionOf(edits []nftstate.Edit) (tx nftstate.Transaction) {
	for _, e := range edits {
		if e.Removed {
			tx.Deleted = append(tx.Deleted, nftstate.Changed{Element: e.Element})
		} else {
			tx.Added = append(tx.Added, nftstate.Changed{Element: e.Element})
		}
	}
	return tx
}

func (s *Service) publish(tx nftstate.Transaction) {
	if s.judge != nil {
		s.judge.Witness(tx)
	}
}
