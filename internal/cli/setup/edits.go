package setup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
)

// An access is the owner and the mode of a file.
type access struct {
	uid, gid int
	mode     fs.FileMode
}

// accessOf follows symbolic links.
func accessOf(path string) (access, error) {
	info, err := os.Stat(path)
	if err != nil {
		return access{}, err
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return access{}, fmt.Errorf("%s has no owner", path)
	}
	return access{int(stat.Uid), int(stat.Gid), info.Mode().Perm()}, nil
}

func (a access) isPublic() bool { return a.mode&0o004 != 0 }

// private is the same for the owner and the group, and closed to all others.
func (a access) private() access { return access{a.uid, a.gid, a.mode & 0o660} }

// A fileEdit makes or changes one file, and can be undone.
type fileEdit struct {
	path          string
	before, after string
	create        *access // nil if the file exists
	copyDir       string  // for the copy of one that exists
	copy          string  // once it is made
}

// appendTo prepares to add text to a file, which is made with some access if it is missing.
func appendTo(path, text, copyDir string, ifMissing access) (*fileEdit, error) {
	before, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return &fileEdit{path: path, after: text, create: &ifMissing}, nil
	}
	return &fileEdit{path: path, before: string(before), after: string(before) + "\n" + text, copyDir: copyDir}, err
}

// apply leaves the file as it was if it fails.
func (e *fileEdit) apply() error {
	if e.create != nil {
		return createAs(e.path, e.after, *e.create)
	}
	now, err := os.ReadFile(e.path)
	if err != nil {
		return err
	}
	if string(now) != e.before {
		return fmt.Errorf("%s has just been changed by somebody else: try again", e.path)
	}
	f, err := os.OpenFile(e.path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := e.keepCopy(); err != nil {
		return err
	}
	if err := overwrite(f, e.after); err != nil {
		return errors.Join(err, e.undo())
	}
	return nil
}

// keepCopy replaces no earlier copy. The name does not end in .conf, so that no #include takes it in.
func (e *fileEdit) keepCopy() error {
	first := filepath.Join(e.copyDir, filepath.Base(e.path)+".before-autoban")
	e.copy = first
	for n := 2; ; n++ {
		err := create(e.copy, e.before)
		if !errors.Is(err, fs.ErrExist) {
			return err
		}
		e.copy = first + "." + strconv.Itoa(n)
	}
}

func (e *fileEdit) undo() error {
	if e.create != nil {
		return os.Remove(e.path)
	}
	f, err := os.OpenFile(e.path, os.O_WRONLY, 0)
	if err == nil {
		err = errors.Join(overwrite(f, e.before), f.Close())
	}
	if err != nil {
		return fmt.Errorf("%w: put %s back from %s", err, e.path, e.copy)
	}
	return os.Remove(e.copy)
}

func (e *fileEdit) summary() string {
	if e.create != nil {
		return "Wrote " + e.path + "."
	}
	return fmt.Sprintf("Added to %s. What it held before is in %s.", e.path, e.copy)
}

// overwrite writes in place, which keeps the file's owner, mode, labels and links.
func overwrite(f *os.File, text string) error {
	if _, err := f.WriteAt([]byte(text), 0); err != nil {
		return err
	}
	return errors.Join(f.Truncate(int64(len(text))), f.Sync())
}

func createAs(path, text string, a access) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	err = errors.Join(f.Chown(a.uid, a.gid), f.Chmod(a.mode), overwrite(f, text), f.Close())
	if err != nil {
		_ = os.Remove(path) // The first error is the one to tell of.
	}
	return err
}
