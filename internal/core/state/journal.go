package state

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"autoban/internal/base/moment"
	"autoban/internal/base/safefile"
	"autoban/nftstate"
)

// A journal is the file of all edits since the state file was written. After its header it has three kinds of line:
//
//	snapshot HASH SIZE MTIME OFFSET MOMENT    the lines from OFFSET on apply to the state file with this hash
//	at MOMENT                                 the edits that follow were made then
//	+|- SET NET PROTOCOL PORT ACCOUNT TIMEOUT LEFT "COMMENT"
//
// A line that cannot be read, such as one that a power cut has torn, is passed over.
type journal struct{ path string }

const journalHeader = "# autoban journal, format 1\n"

// A batch is the edits of one transaction.
type batch struct {
	at    moment.Moment
	edits []nftstate.Edit
}

// A base ties the journal to one state file. Its size and time let a command see that without reading the file.
type base struct {
	hash        string
	size, mtime int64
	offset      int64
	at          moment.Moment
}

func (b base) String() string {
	return fmt.Sprintf("snapshot %s %d %d %d %s\n", b.hash, b.size, b.mtime, b.offset, b.at)
}

func parseBase(line string) (b base, ok bool) {
	words := strings.SplitN(line, " ", 6)
	if len(words) < 6 || !strings.HasSuffix(line, "\n") {
		return b, false
	}
	_, errWords := fmt.Sscanf(line, "snapshot %s %d %d %d", &b.hash, &b.size, &b.mtime, &b.offset)
	at, errTime := moment.Parse(words[5])
	b.at = at
	return b, errWords == nil && errTime == nil && b.offset >= 0
}

func appendBatch(text []byte, b batch) []byte {
	text = append(append(append(text, "at "...), b.at.String()...), '\n')
	for _, e := range b.edits {
		sign := "+ "
		if e.Removed {
			sign, e.Element = "- ", nftstate.Element{Key: e.Key}
		}
		text = append(append(append(text, sign...), e.Set.String()...), ' ')
		text = e.Net.AppendTo(text)
		for _, n := range [...]int64{int64(e.Port.Protocol), int64(e.Port.Number), int64(e.Account), e.Timeout.Milliseconds(), e.Left.Milliseconds()} {
			text = strconv.AppendInt(append(text, ' '), n, 10)
		}
		text = append(strconv.AppendQuote(append(text, ' '), e.Comment), '\n')
	}
	return text
}

func parseEdit(line string) (e nftstate.Edit, ok bool) {
	words := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 9)
	if len(words) < 9 || words[0] != "+" && words[0] != "-" {
		return e, false
	}
	var numbers [5]uint64
	for i, bits := range [...]int{8, 16, 32, 43, 43} {
		n, err := strconv.ParseUint(words[3+i], 10, bits)
		if err != nil {
			return e, false
		}
		numbers[i] = n
	}
	net, errNet := netip.ParsePrefix(words[2])
	comment, errComment := strconv.Unquote(words[8])
	e.Set, ok = nftstate.ParseSet(words[1])
	e.Removed, e.Net, e.Comment = words[0] == "-", net.Masked(), comment
	e.Port, e.Account = nftstate.Port{Protocol: nftstate.Protocol(numbers[0]), Number: uint16(numbers[1])}, uint32(numbers[2])
	e.Timeout, e.Left = time.Duration(numbers[3])*time.Millisecond, time.Duration(numbers[4])*time.Millisecond
	return e, ok && errNet == nil && errComment == nil
}

// parseJournal returns the batches that apply to the state file with a hash. If none do, found is false.
func parseJournal(content, hash string) (b base, batches []batch, found bool) {
	if !strings.HasPrefix(content, journalHeader) {
		return b, nil, false
	}
	for line := range strings.Lines(content) {
		if strings.HasPrefix(line, "snapshot "+hash+" ") {
			if next, ok := parseBase(line); ok && next.offset <= int64(len(content)) {
				b, found = next, true
			}
		}
	}
	if !found {
		return b, nil, false
	}
	for line := range strings.Lines(content[b.offset:]) {
		if text, isTime := strings.CutPrefix(line, "at "); isTime {
			if at, err := moment.Parse(text); err == nil {
				batches = append(batches, batch{at: at})
			}
		} else if edit, ok := parseEdit(line); ok && len(batches) > 0 {
			last := &batches[len(batches)-1]
			last.edits = append(last.edits, edit)
		}
	}
	return b, batches, true
}

// lockTime bounds the wait for the journal, which others hold only for a moment unless they are suspended.
const lockTime = 2 * time.Second

func (j journal) lock() (unlock func(), err error) {
	ctx, cancel := context.WithTimeout(context.Background(), lockTime)
	defer cancel()
	return safefile.Lock(ctx, j.path+".lock")
}

// append adds lines, which it may change, and returns the journal's size.
func (j journal) append(lines []byte, durable bool) (size int64, err error) {
	unlock, err := j.lock()
	if err != nil {
		return 0, err
	}
	defer unlock()
	return j.appendLocked(lines, durable)
}

func (j journal) appendLocked(lines []byte, durable bool) (size int64, err error) {
	f, err := os.OpenFile(j.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return 0, err
	}
	size, err = f.Seek(0, io.SeekEnd)
	start := "\n" // The last line may be torn.
	if size == 0 {
		start = journalHeader
	}
	if err == nil && (len(lines) > 0 || size == 0) {
		_, err = f.Write(slices.Insert(lines, 0, []byte(start)...))
		size += int64(len(start) + len(lines))
	}
	if err == nil && durable {
		err = f.Sync()
	}
	return size, errors.Join(err, f.Close())
}

// trimLocked drops the lines that come before a base.
func (j journal) trimLocked(b base) error {
	f, err := os.Open(j.path)
	if err != nil {
		return err
	}
	defer f.Close()
	tail, err := io.ReadAll(io.NewSectionReader(f, b.offset, 1<<62))
	if err != nil {
		return err
	}
	b.offset = 0
	kept := []byte(journalHeader + b.String())
	for line := range bytes.Lines(tail) {
		if !bytes.HasPrefix(line, []byte("snapshot ")) && len(line) > 1 {
			kept = append(kept, line...)
		}
	}
	return safefile.Write(j.path, 0o600, kept)
}

// belongsTo reports whether the journal was begun for a state file that has not been touched since.
func (j journal) belongsTo(stateFile fs.FileInfo) bool {
	f, err := os.Open(j.path)
	if err != nil {
		return false
	}
	defer f.Close()
	head, _ := io.ReadAll(io.LimitReader(f, 512))
	rest, known := strings.CutPrefix(string(head), journalHeader)
	line, _, _ := strings.Cut(rest, "\n")
	b, ok := parseBase(line + "\n")
	return known && ok && b.size == stateFile.Size() && b.mtime == stateFile.ModTime().UnixNano()
}
