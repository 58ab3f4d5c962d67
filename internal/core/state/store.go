// Package state keeps the record from which the kernel's sets come back after a flush or a reboot. It owns the state
// file, which is a snapshot, and the journal of all edits since. The daemon and the commands each have a Store, and
// every recovery is the same: the snapshot, and then the journal.
package state

import (
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"autoban/internal/base/moment"
	"autoban/internal/base/wake"
	"autoban/nftstate"
)

// A Store is the record of one configuration. It is safe for concurrent use, also by several processes.
type Store struct {
	path     string
	journal  journal
	log      *slog.Logger
	noted    wake.Signal
	protect  sync.Once   // the files of earlier releases, at the first save
	inMemory atomic.Bool // there is a spare

	queueMu sync.Mutex // guards queue, and is never held while a file is used
	queue   []batch    // noted, and not yet written

	writeMu sync.Mutex // guards the rest, and keeps batches in order
	lines   []byte     // kept for its memory
	onDisk  bool       // the files hold all that this process has noted
	// While they do not, as on a full disk, this process keeps the record in memory.
	spare      *snapshot
	spareEdits []batch
}

// A snapshot is the content of the sets at one moment.
type snapshot struct {
	nftstate.Snapshot
	at moment.Moment
}

// New returns the store at a path. With an empty path, the record is kept in memory only.
func New(path string, log *slog.Logger) *Store {
	return &Store{path: path, journal: newJournal(path), log: log, noted: wake.New()}
}

// Note takes edits that the kernel has just committed, for the next Write. It never waits for the disk.
func (s *Store) Note(edits []nftstate.Edit) {
	edits = slices.DeleteFunc(slices.Clone(edits), nftstate.Edit.FromFeed)
	if len(edits) == 0 {
		return
	}
	b := batch{moment.Now(), edits}
	s.queueMu.Lock()
	s.queue = append(s.queue, b)
	s.queueMu.Unlock()
	s.noted.Send()
}

// NoteSaved is Note for edits that another process has put into the files, which matter only while those are not used.
func (s *Store) NoteSaved(edits []nftstate.Edit) {
	if s.inMemory.Load() {
		s.Note(edits)
	}
}

// Noted receives when there may be something to Write.
func (s *Store) Noted() <-chan struct{} { return s.noted }

// smallFile is the size below which writing the state file costs a command next to nothing.
const smallFile = 256 << 10

// Write appends what was noted to the journal. It reports whether a Save is called for: after a change to a jail or
// a list, since a firewall may load the state file by itself, and once the journal has grown.
func (s *Store) Write(durable bool) (saveDue bool, err error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	size, urgent, err := s.writeLocked(durable)
	return urgent || size > 4*smallFile || !s.onDisk, err
}

func (s *Store) writeLocked(durable bool) (size int64, urgent bool, err error) {
	s.queueMu.Lock()
	batches := s.queue
	s.queue = nil
	s.queueMu.Unlock()
	lines := s.lines[:0]
	for _, b := range batches {
		lines = appendBatch(lines, b)
		urgent = urgent || slices.ContainsFunc(b.edits, func(e nftstate.Edit) bool {
			return e.Set.Role == nftstate.Jail || e.Set.Role.HoldsNetworks()
		})
	}
	if s.path != "" {
		size, err = s.journal.append(lines, durable)
	}
	if cap(lines) <= smallFile {
		s.lines = lines
	}
	s.onDisk = s.onDisk && err == nil
	if !s.onDisk {
		s.spareEdits = append(s.spareEdits, batches...)
	}
	return size, urgent, err
}

// Keep makes a command's edits last. It writes the state file too while that is cheap, or if the journal will not do.
func (s *Store) Keep(save func() error) error {
	s.writeMu.Lock()
	size, _, errJournal := s.writeLocked(true)
	s.writeMu.Unlock()
	info, err := os.Stat(s.path)
	kept := errJournal == nil && err == nil && s.journal.belongsTo(info)
	if kept && info.Size() > smallFile && size < info.Size() {
		return nil
	}
	err = save()
	if kept && (errors.Is(err, nftstate.ErrMissing) || errors.Is(err, errBusy)) {
		return nil
	}
	return err
}
