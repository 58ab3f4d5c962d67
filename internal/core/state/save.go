package state

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"

	"autoban/internal/base/moment"
	"autoban/internal/base/safefile"
	"autoban/internal/base/stored"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

var errBusy = errors.New("another process is saving")

// A Scan reads all sets, and passes each element to seen, if that is not nil.
type Scan = func(seen func(nftstate.Element)) error

// Save replaces the state file by what the table holds, and trims the journal. Edits go on meanwhile. The daemon
// passes run, to see the elements too. If the disk fails, its record is then kept in memory.
func (s *Store) Save(c *policies.Settings, table *nftstate.Table, run func(Scan) error) error {
	// The lock makes snapshots reach the file in the order in which they were taken.
	unlock, err := s.lock(4 * time.Second)
	defer unlock()
	if errors.Is(err, safefile.ErrLocked) {
		return fmt.Errorf("save %s: %w: %w", s.path, errBusy, err) // The journal goes on, so nothing is lost.
	}
	s.protect.Do(s.protectFiles)
	s.writeMu.Lock()
	offset, _, err := s.writeLocked(false)
	covered := len(s.spareEdits)
	s.writeMu.Unlock()

	if err == nil && s.path != "" {
		err = s.writeFile(offset, func(w io.Writer, at moment.Moment) error {
			return scanLive(c, table, run, func(seen func(nftstate.Element)) error { return table.Export(w, at.Wall, seen) })
		})
	}
	s.writeMu.Lock()
	if err == nil && s.path != "" {
		s.onDisk, s.spare, s.spareEdits = true, nil, nil
		s.inMemory.Store(false)
	}
	needsSpare := !s.onDisk && run != nil && !errors.Is(err, nftstate.ErrMissing)
	s.writeMu.Unlock()
	if needsSpare {
		err = cmp.Or(s.takeSpare(c, table, run, covered), err)
	}
	if err != nil {
		return fmt.Errorf("save %s: %w", s.path, err)
	}
	return nil
}

func (s *Store) protectFiles() {
	if s.path == "" {
		return
	}
	if err := stored.Protect(s.path); err != nil {
		s.log.Warn("other users may be able to read some stored files: chmod them to 600", "error", err)
	}
}

// takeSpare replaces the record in memory by a snapshot, which covers the first of its edits.
func (s *Store) takeSpare(c *policies.Settings, table *nftstate.Table, run func(Scan) error, covered int) error {
	spare := &snapshot{at: moment.Now()}
	err := scanLive(c, table, run, func(seen func(nftstate.Element)) error {
		return table.Export(io.Discard, spare.at.Wall, func(e nftstate.Element) {
			spare.Elements = append(spare.Elements, e)
			seen(e)
		})
	})
	if err == nil {
		s.writeMu.Lock()
		defer s.writeMu.Unlock()
		s.inMemory.Store(true)
		s.spare, s.spareEdits = spare, slices.Clone(s.spareEdits[min(covered, len(s.spareEdits)):])
	}
	return err
}

// lock never waits long, since the holder may be a command that someone has suspended.
func (s *Store) lock(patience time.Duration) (unlock func(), err error) {
	if s.path == "" {
		return func() {}, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return safefile.Lock(ctx, stored.Lock.Beside(s.path))
}

// scanLive fails with ErrMissing rather than pass off tables that a firewall has loaded as the state.
func scanLive(c *policies.Settings, table *nftstate.Table, run func(Scan) error, scan Scan) error {
	before, err := table.Stamps()
	if err != nil {
		return err
	}
	if run != nil {
		err = run(scan)
	} else {
		err = scan(nil)
	}
	if err != nil {
		return err
	}
	after, err := table.Stamps()
	if err == nil && (!current(c, before) || after != before) {
		err = fmt.Errorf("table %s is being replaced: %w", c.Table, nftstate.ErrMissing)
	}
	return err
}

// writeFile ties the journal to the new file before that takes its place, so a crash at any point leaves a whole record.
func (s *Store) writeFile(offset int64, export func(io.Writer, moment.Moment) error) error {
	if err := s.makeWay(); err != nil {
		return err
	}
	b := base{offset: offset, at: moment.Now()}
	err := safefile.Replace(s.path, safefile.Private, func(w io.Writer) error {
		hash := sha256.New()
		if err := export(io.MultiWriter(w, hash), b.at); err != nil {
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
	return s.journal.trim(b)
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
		kept, err := s.keepAside(stored.Original)
		if err == nil {
			s.log.Warn("the state file was not written by autoban, so a copy is kept", "copy", kept)
		}
		return err
	}
	return nil
}

// keepAside copies the file to a name that no include of *.nft takes in.
func (s *Store) keepAside(why stored.Name) (string, error) {
	content, err := os.ReadFile(s.path)
	if err != nil {
		return "", err
	}
	for n, name := 2, why.Beside(s.path); ; n, name = n+1, fmt.Sprint(why.Beside(s.path), n) {
		kept, err := os.ReadFile(name)
		if err != nil {
			return name, safefile.Write(name, safefile.Private, content)
		} else if string(kept) == string(content) {
			return name, nil
		}
	}
}

// Export replaces any file by a snapshot, atomically. It takes no lock.
func Export(path string, c *policies.Settings, snapshot nftstate.Snapshot) error {
	if err := safefile.Replace(path, safefile.Private, func(w io.Writer) error { return c.Ruleset().WriteSnapshot(w, snapshot) }); err != nil {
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
