// Package state keeps the state file: a copy of the kernel's sets that brings them back after a reboot or a flush.
package state

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"time"

	"autoban/internal/base/safefile"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// A Store is the state file of one configuration. It is safe for concurrent use, also by several processes.
type Store struct {
	path string
	log  *slog.Logger

	mu    sync.Mutex
	saved time.Time // of this process's last save, with its monotonic reading
}

// New returns the store at a path. With an empty path there is nothing to restore, and saving writes nothing.
func New(path string, log *slog.Logger) *Store { return &Store{path: path, log: log} }

// lock makes snapshots reach the file in the order in which they were taken. Where the lock file cannot
// be made, neither can the state file.
func (s *Store) lock() (unlock func()) {
	s.mu.Lock()
	if s.path == "" {
		return s.mu.Unlock
	}
	unlockFile, _ := safefile.Lock(context.Background(), s.path+".lock")
	return func() {
		unlockFile()
		s.mu.Unlock()
	}
}

// Save replaces the state file by a snapshot, atomically.
func (s *Store) Save(c *policies.Settings, take func() (nftstate.Snapshot, error)) error {
	defer s.lock()()
	snapshot, err := take()
	if err != nil || s.path == "" {
		return err
	}
	if err := s.makeWay(); err != nil {
		return fmt.Errorf("save %s: %w", s.path, err)
	}
	if err := Export(s.path, c, snapshot); err != nil {
		return err
	}
	s.saved = snapshot.Taken
	return nil
}

// makeWay refuses a newer release's file, and keeps aside one that autoban did not write, since it may hold
// other programs' tables too.
func (s *Store) makeWay() error {
	f, err := os.Open(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	header, _ := bufio.NewReader(io.LimitReader(f, 256)).ReadString('\n')
	switch version, _ := nftstate.ReadHeader(header); {
	case version > nftstate.FormatVersion:
		return fmt.Errorf("%w: upgrade, or move the file away", nftstate.ErrNewerFormat)
	case version == 0 && header != "":
		kept, err := s.keepAside("orig")
		if err == nil {
			s.log.Warn("the state file was not written by autoban, so a copy is kept", "copy", kept)
		}
		return err
	}
	return nil
}

// keepAside copies the file to a name that no include of *.nft takes in.
func (s *Store) keepAside(why string) (string, error) {
	content, err := os.ReadFile(s.path)
	if err != nil {
		return "", err
	}
	for n, name := 2, s.path+"."+why; ; n, name = n+1, fmt.Sprintf("%s.%s%d", s.path, why, n) {
		kept, err := os.ReadFile(name)
		if err != nil {
			return name, safefile.Write(name, 0o644, content)
		} else if string(kept) == string(content) {
			return name, nil
		}
	}
}

// Export replaces any file by a snapshot, atomically. It takes no lock.
func Export(path string, c *policies.Settings, snapshot nftstate.Snapshot) error {
	if err := safefile.Replace(path, 0o644, func(w io.Writer) error { return c.Ruleset().WriteSnapshot(w, snapshot) }); err != nil {
		return fmt.Errorf("save %s: %w", path, err)
	}
	return nil
}

// SameFile reports whether two paths lead to one file that exists.
func SameFile(a, b string) bool {
	first, errFirst := os.Stat(a)
	second, errSecond := os.Stat(b)
	return errFirst == nil && errSecond == nil && os.SameFile(first, second)
}
