package history

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"autoban/internal/base/duration"
	"autoban/internal/base/safefile"
)

const (
	rowsSuffix     = ".v1.records"
	evidenceSuffix = ".v1.evidence"

	// A segment takes this share of the age and the size, which is what is deleted at once.
	segmentShare = 16
	// maxWrite is how much is encoded before it is written.
	maxWrite = 256 << 10
)

// A Store is a directory of segments. Any number of processes may use it at once.
type Store struct {
	Dir     string
	MaxAge  time.Duration
	MaxSize int64
	DryRun  bool // marks what is written
}

// A segment is a file of rows, and one with their evidence. They are apart so that a search reads only the rows.
type segment struct {
	path     string // without a suffix
	began    int64  // in Unix milliseconds, which is also its name
	modified time.Time
	size     int64
}

// segments returns the oldest first.
func (s Store) segments() (segments []segment, err error) {
	entries, err := os.ReadDir(s.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		name, isRows := strings.CutSuffix(entry.Name(), rowsSuffix)
		if !isRows {
			continue
		}
		rows, err := entry.Info()
		if err != nil {
			continue // It has just been deleted.
		}
		seg := segment{filepath.Join(s.Dir, name), parseNumber(name), rows.ModTime(), rows.Size()}
		if evidence, err := os.Stat(seg.path + evidenceSuffix); err == nil {
			seg.size += evidence.Size()
		}
		segments = append(segments, seg)
	}
	return segments, err
}

// Append adds records, and deletes those that are too old or too many.
func (s Store) Append(records ...Record) error {
	if len(records) == 0 {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(s.Dir), 0o755); err != nil {
		return err
	}
	if err := os.Mkdir(s.Dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), safefile.LockTime)
	defer cancel()
	unlock, err := safefile.Lock(ctx, filepath.Join(s.Dir, "lock"))
	defer unlock()
	for err == nil && len(records) > 0 {
		var current segment
		current, err = s.makeRoom()
		if err == nil {
			records, err = s.write(current, records)
		}
	}
	return err
}

func (s Store) segmentSize() int64 { return s.MaxSize / segmentShare }

// makeRoom returns the segment to write to, with room for it to fill up.
func (s Store) makeRoom() (segment, error) {
	segments, err := s.prune(s.MaxSize - 2*s.segmentSize())
	began := time.Now().UnixMilli()
	if len(segments) > 0 {
		last := segments[len(segments)-1]
		if last.size < s.segmentSize() && began-last.began < min(s.MaxAge/segmentShare, duration.Day).Milliseconds() {
			return last, err
		}
		began = max(began, last.began+1) // The clock may have been put back.
	}
	return segment{path: filepath.Join(s.Dir, fmt.Sprintf("%013d", began))}, err
}

// Prune deletes the records that are too old or too many.
func (s Store) Prune() error {
	_, err := s.prune(s.MaxSize)
	return err
}

func (s Store) prune(maxSize int64) (kept []segment, err error) {
	segments, err := s.segments()
	var size int64
	for _, seg := range segments {
		size += seg.size
	}
	for _, seg := range segments {
		if size <= maxSize && time.Since(seg.modified) <= s.MaxAge {
			kept = append(kept, seg)
			continue
		}
		size -= seg.size
		// The rows go last, since it is by them that a segment is found.
		for _, suffix := range []string{evidenceSuffix, rowsSuffix} {
			if err := os.Remove(seg.path + suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return nil, err
			}
		}
	}
	return kept, err
}

// write appends some of the records to a segment, and returns the rest.
func (s Store) write(seg segment, records []Record) (rest []Record, err error) {
	rowsFile, err := safefile.Log{Path: seg.path + rowsSuffix}.Open()
	if err != nil {
		return nil, err
	}
	defer rowsFile.Close()
	evidenceFile, err := safefile.Log{Path: seg.path + evidenceSuffix}.Open()
	if err != nil {
		return nil, err
	}
	defer evidenceFile.Close()
	evidenceEnd, err := evidenceFile.Append(nil)
	if err != nil {
		return nil, err
	}

	const usualRow, usualLine = 160, 256
	lines := 0
	for i := range records {
		lines += len(records[i].Evidence)
	}
	rows, evidence := make(row, 0, min(usualRow*len(records), maxWrite)), make(row, 0, min(usualLine*lines, maxWrite))
	room := int(min(maxWrite, s.segmentSize()-seg.size))
	for full := false; len(records) > 0 && !full; records = records[1:] {
		r, start := records[0], len(evidence)
		r.DryRun, r.stored = r.DryRun || s.DryRun, extent{}
		evidence = evidence.evidence(r.Evidence)
		if own := evidence[start:]; len(own) > 0 {
			r.stored = extent{evidenceEnd + int64(start), int64(len(own)), int64(crc32.ChecksumIEEE(own))}
		}
		rows = rows.record(&r)
		full = len(rows)+len(evidence) >= room
	}
	_, errEvidence := evidenceFile.Write(evidence) // On a full disk, the rows may still fit.
	_, errRows := rowsFile.Append(rows)
	if errRows != nil {
		return nil, errRows
	}
	return records, errEvidence
}
