package state

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"autoban/internal/base/moment"
	"autoban/internal/base/safefile"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

var errBusy = errors.New("another process is saving")

// Save replaces the state file by what take reads from the table, and trims the journal. Edits go on meanwhile.
func (s *Store) Save(c *policies.Settings, table *nftstate.Table, take func() (nftstate.Snapshot, error)) error {
	// The lock makes snapshots reach the file in the order in which they were taken.
	unlock, errLock := s.lock(4 * time.Second)
	defer unlock()
	s.writeMu.Lock()
	offset, _, errJournal := s.writeLocked(false)
	covered := len(s.spareEdits)
	s.writeMu.Unlock()

	taken, err := takeLive(c, table, take)
	if err != nil {
		return err
	}
	if errors.Is(errLock, safefile.ErrLocked) {
		return fmt.Errorf("save %s: %w: %w", s.path, errBusy, errLock) // The journal goes on, so nothing is lost.
	}
	if s.path != "" {
		err = errJournal
		if err == nil {
			err = s.writeFile(c, taken, offset)
		}
	}

	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if err == nil && s.path != "" {
		s.onDisk, s.spare, s.spareEdits = true, nil, nil
	} else if !s.onDisk {
		s.spare, s.spareEdits = &taken, append([]batch(nil), s.spareEdits[min(covered, len(s.spareEdits)):]...)
	}
	if err != nil {
		return fmt.Errorf("save %s: %w", s.path, err)
	}
	return nil
}

// lock never waits long, since the holder may be a command that someone has suspended.
func (s *Store) lock(patience time.Duration) (unlock func(), err error) {
	if s.path == "" {
		return func() {}, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return safefile.Lock(ctx, s.path+".lock")
}

// takeLive fails with ErrMissing rather than pass off tables that a firewall has loaded as the state.
func takeLive(c *policies.Settings, table *nftstate.Table, take func() (nftstate.Snapshot, error)) (snapshot, error) {
	before, err := table.Stamps()
	if err != nil {
		return snapshot{}, err
	}
	at := moment.Now()
	taken, err := take()
	if err != nil {
		return snapshot{}, err
	}
	after, err := table.Stamps()
	if err == nil && (!current(c, before) || after != before) {
		err = fmt.Errorf("table %s is being replaced: %w", c.Table, nftstate.ErrMissing)
	}
	return snapshot{taken, at}, err
}

// writeFile ties the journal to the new file before that takes its place, so a crash at any point leaves a whole record.
func (s *Store) writeFile(c *policies.Settings, taken snapshot, offset int64) error {
	if err := s.makeWay(); err != nil {
		return err
	}
	b := base{offset: offset, at: taken.at}
	err := safefile.Replace(s.path, 0o644, func(w io.Writer) error {
		hash := sha256.New()
		if err := c.Ruleset().WriteSnapshot(io.MultiWriter(w, hash), taken.Snapshot); err != nil {
			return err
		}
		b.hash = hex.EncodeToString(hash.Sum(nil))
		_, err := s.journal.append([]byte(b.String()), true)
		return err
	})
	if err != nil {
		return err
	}
	info, err := os.Stat(s.path)
	if err != nil {
		return err
	}
	b.size, b.mtime = info.Size(), info.ModTime().UnixNano()
	unlock, err := s.journal.lock()
	if err != nil {
		return err
	}
	defer unlock()
	return s.journal.trimLocked(b)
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
