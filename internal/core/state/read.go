package state

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"time"

	"autoban/internal/base/health"
	"autoban/internal/base/moment"
	"autoban/internal/base/stored"
	"autoban/internal/base/textfile"
	"autoban/internal/core/policies"
	"autoban/nftstate"
)

// A record is what the sets should hold now.
type record struct {
	elements []nftstate.Element
	saved    time.Time       // the date of its state file
	removals []nftstate.Edit // since then
	exists   bool
	tied     bool          // to a journal, which only this release and later ones keep
	age      time.Duration // of its newest part
}

// read returns all that can be had. No fault in the files may keep the firewall down.
func (s *Store) read(c *policies.Settings) (r record) {
	s.writeMu.Lock()
	s.queueMu.Lock()
	spare, unwritten := s.spare, slices.Concat(s.spareEdits, s.queue)
	s.queueMu.Unlock()
	var start snapshot
	var batches []batch
	if spare != nil {
		start, r.exists, r.tied = *spare, true, true
	} else {
		start, batches, r.exists, r.tied = s.readFiles(c, everyLine)
	}
	s.writeMu.Unlock()

	if !start.at.Wall.IsZero() {
		r.age = start.at.Since()
	}
	elements := converted(c, start.Snapshot, r.age)
	var edits []nftstate.Edit
	for _, b := range append(batches, unwritten...) {
		age := b.at.Since()
		r.age = min(r.age, age)
		for _, e := range b.edits {
			if e.Timeout != 0 {
				e.Left = min(orWhole(e.Left, e.Timeout), e.Timeout) - age
				e.Removed = e.Removed || e.Left <= 0
			}
			edits = append(edits, e)
			if e.Removed {
				r.removals = append(r.removals, e)
			}
		}
	}
	r.saved, r.elements = start.Taken, nftstate.Replay(elements, edits)
	return r
}

// orWhole reads a time left of 0 as nftstate does.
func orWhole(left, timeout time.Duration) time.Duration {
	if left == 0 {
		return timeout
	}
	return left
}

const lostCure = "Look at autoban show, and add what is missing from the lists."

func (s *Store) readFiles(c *policies.Settings, keep lineFilter) (start snapshot, batches []batch, exists, tied bool) {
	content, hash, journal, err := s.readBoth(keep)
	if err != nil {
		if !errors.Is(err, fs.ErrNotExist) {
			health.Happened(s.log, "restore", health.Because(err, "cannot read the state file, so no bans are restored", lostCure))
		}
		return start, nil, false, false
	}
	start.Snapshot, err = c.Ruleset().ReadSnapshot(bytes.NewReader(content))
	if errors.Is(err, nftstate.ErrNewerFormat) {
		s.log.Warn("the state file is neither restored nor replaced", "file", s.path, "error", err)
		return start, nil, false, false
	} else if err != nil {
		kept, keepErr := s.keepAside(stored.Damaged)
		s.log.Warn("the state file is damaged: what can be read is restored",
			"file", s.path, "error", errors.Join(err, keepErr), "elements", len(start.Elements), "copy", kept)
		health.Happened(s.log, "restore", health.Logged(fmt.Errorf("the state file was damaged, and is kept as %s: %w", kept, err), lostCure))
	}
	if start.Table != "" && start.Table != c.Table {
		s.log.Warn("the bans of another table are taken over from the state file: delete that table if it is still in the kernel",
			"table", start.Table)
	}
	b, batches, tied := parseJournal(string(journal), hash)
	start.at = moment.Moment{Wall: start.Taken}
	if tied {
		start.at = b.at
	}
	return start, batches, true, tied
}

// readBoth takes no lock, so it reads again if a save comes in between.
func (s *Store) readBoth(keep lineFilter) (content []byte, hash string, journal []byte, err error) {
	for range 5 {
		before, _ := os.Stat(s.path)
		sum := sha256.New()
		content, err = readLines(s.path, keep, sum)
		hash = hex.EncodeToString(sum.Sum(nil))
		journal, _ = readLines(s.journal.Path, everyLine, io.Discard) // The state file is whole without it.
		if after, _ := os.Stat(s.path); err != nil || os.SameFile(before, after) {
			break
		}
	}
	return content, hash, journal, err
}

// Table names the one that the state file was saved from, or is empty if that is not known.
func (s *Store) Table() string {
	f, err := os.Open(s.path)
	if err != nil {
		return ""
	}
	defer f.Close()
	head := bufio.NewReader(io.LimitReader(f, 512))
	header, _ := head.ReadString('\n')
	var name string
	if version, _ := nftstate.ReadHeader(header); version == nftstate.FormatVersion {
		_, _ = fmt.Fscanf(head, "table ip %s {", &name)
	}
	return name
}

// Elements returns what a recovery would put into the sets.
func (s *Store) Elements(c *policies.Settings) []nftstate.Element { return s.read(c).elements }

// A lineFilter picks the lines of a file that are wanted.
type lineFilter func(line []byte) bool

func everyLine([]byte) bool { return true }

// readLines returns some lines of a file, and copies all of it to whole.
func readLines(path string, keep lineFilter, whole io.Writer) (kept []byte, err error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	limit := int64(textfile.MaxSize + 1)
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() { // Whatever was saved must come back.
		limit = math.MaxInt64
		kept = make([]byte, 0, info.Size()) // Only what is filled takes up memory.
	}
	lines := bufio.NewReaderSize(io.TeeReader(io.LimitReader(f, limit), whole), 64<<10)
	for err == nil || errors.Is(err, bufio.ErrBufferFull) {
		var line []byte
		line, err = lines.ReadSlice('\n')
		if keep(line) {
			kept = append(kept, line...)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return kept, err
}

// Import reads a state file that the user has named, autoban's or AutoBan's, as it stands now.
func Import(r io.Reader, c *policies.Settings) ([]nftstate.Element, error) {
	snapshot, err := c.Ruleset().ReadSnapshot(r)
	if err != nil {
		return nil, fmt.Errorf("not a whole state file: %w", err)
	}
	var downtime time.Duration
	if !snapshot.Taken.IsZero() {
		downtime = time.Since(snapshot.Taken)
	}
	elements, _ := refit(c, converted(c, snapshot, downtime))
	return elements, nil
}

// converted returns what is left of a snapshot after some downtime, with AutoBan's watch counts in autoban's form.
func converted(c *policies.Settings, snapshot nftstate.Snapshot, downtime time.Duration) []nftstate.Element {
	elements, watchTime := snapshot.After(downtime), c.Policies[0].WatchTime
	for i, e := range elements {
		count := int((e.Timeout - watchTime) / time.Second)
		if snapshot.Legacy && e.Set.Role == nftstate.Watch && count > 0 && count <= c.Policies[0].MaxCount {
			elements[i].Timeout, elements[i].Left = watchTime, min(e.Left, watchTime)
			elements[i].Comment = nftstate.Note{Failures: count}.String()
		}
	}
	return elements
}
