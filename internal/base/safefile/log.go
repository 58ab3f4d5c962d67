package safefile

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// LockTime bounds the wait for a lock that others hold only for a moment, unless they are suspended.
const LockTime = 2 * time.Second

// A Log is a private file of lines, to which any number of processes append. Its lock is the file Path.lock.
//
// A last line without its end was torn by a kill or a full disk. It is never read, since half a line may mean
// something else, and the next append takes its place.
type Log struct {
	Path     string
	Header   string // the first line of a new file, with its end
	NoFollow bool   // refuses to append through a symbolic link
}

func (l Log) lock() (unlock func(), err error) {
	ctx, cancel := context.WithTimeout(context.Background(), LockTime)
	defer cancel()
	return Lock(ctx, l.Path+".lock")
}

// Append adds whole lines, and returns the file's size. If durable, it waits for the disk.
func (l Log) Append(lines []byte, durable bool) (size int64, err error) {
	unlock, err := l.lock()
	if err != nil {
		return 0, err
	}
	defer unlock()
	f, err := l.Open()
	if err != nil {
		return 0, err
	}
	size, err = f.Append(lines)
	if err == nil && durable {
		err = f.Sync()
	}
	return size, errors.Join(err, f.Close())
}

// Read passes each whole line to a function, with its end. It takes no lock. A missing file has no lines.
func (l Log) Read(each func(line string)) error {
	f, err := os.Open(l.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer f.Close()
	lines := bufio.NewReader(f)
	for {
		line, err := lines.ReadString('\n')
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		each(line)
	}
}

// Rewrite replaces the file by the header and the lines that a function returns. Nobody appends meanwhile,
// so a function that calls Read misses nothing.
func (l Log) Rewrite(lines func() ([]byte, error)) error {
	unlock, err := l.lock()
	if err != nil {
		return err
	}
	defer unlock()
	kept, err := lines()
	if err != nil {
		return err
	}
	return Write(l.Path, Private, slices.Concat([]byte(l.Header), kept))
}

// A LogFile is a Log that is open.
type LogFile struct {
	*os.File
	header string
}

// Open makes the file if need be. It is for a caller that holds a lock of its own, over several files or appends.
func (l Log) Open() (LogFile, error) {
	flags := unix.O_RDWR | unix.O_APPEND | unix.O_CREAT | unix.O_CLOEXEC
	if l.NoFollow {
		flags |= unix.O_NOFOLLOW
	}
	fd, err := unix.Open(l.Path, flags, Private) // os.OpenFile would take four more system calls, for each ban.
	if err != nil {
		return LogFile{}, &fs.PathError{Op: "open", Path: l.Path, Err: err}
	}
	return LogFile{os.NewFile(uintptr(fd), l.Path), l.Header}, nil
}

// Append adds whole lines, and returns the file's size.
func (f LogFile) Append(lines []byte) (size int64, err error) {
	size, err = f.cutTornLine()
	if err != nil {
		return 0, err
	}
	if size == 0 && f.header != "" {
		lines = slices.Concat([]byte(f.header), lines)
	}
	if len(lines) == 0 {
		return size, nil
	}
	n, err := f.Write(lines)
	return size + int64(n), err
}

// cutTornLine returns the size of the whole lines.
func (f LogFile) cutTornLine() (int64, error) {
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return 0, err
	}
	var buffer [256]byte
	end := size
	for end > 0 {
		start := max(end-int64(len(buffer)), 0)
		tail := buffer[:end-start]
		if _, err := f.ReadAt(tail, start); err != nil {
			return 0, err
		}
		end = start + int64(bytes.LastIndexByte(tail, '\n')+1)
		if end > start {
			break
		}
	}
	if end == size {
		return size, nil
	}
	return end, f.Truncate(end)
}
