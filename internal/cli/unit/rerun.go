package unit

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// enteredVariable has another prefix than those that are read as configuration.
const enteredVariable = "_AUTOBAN_UNIT"

// Entered describes the limits if this process was started by Rerun, and is otherwise empty.
func Entered() string { return os.Getenv(enteredVariable) }

// Rerun runs this program again within the limits, and returns its exit code. It shares a running daemon's view of
// the files too, unless that would hide the configuration file.
func (l *Limits) Rerun(configFile string) (code int, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // It is never unlocked, so the thread and its limits end with the goroutine.
		code, err = l.rerun(configFile)
	}()
	<-done
	return code, err
}

func (l *Limits) rerun(configFile string) (code int, err error) {
	rights := l.bounding
	if l.ids.Uid != 0 {
		rights = l.ambient
	}
	limits := fmt.Sprintf("as %s allows: as user %d, with %s", name, l.ids.Uid, rights)
	if err := l.joinMounts(configFile); err != nil {
		limits += "\nwarning: its read-only directories and its own /tmp are not tried: " + err.Error()
	} else {
		limits += ", and with the daemon's view of the files"
	}
	if err := l.bounding.bind(); err != nil {
		return 0, err
	}
	cmd := exec.Command("/proc/self/exe")
	cmd.Args, cmd.Env = os.Args, append(os.Environ(), enteredVariable+"="+limits)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &l.ids, AmbientCaps: l.ambient.numbers(), Pdeathsig: syscall.SIGKILL}
	err = cmd.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return max(exit.ExitCode(), 1), nil
	}
	return 0, err
}

// joinMounts moves this thread into the daemon's mount namespace.
func (l *Limits) joinMounts(configFile string) error {
	if l.pid == 0 {
		return errors.New("the daemon is not running")
	}
	dir, _ := os.Getwd() // Without one, no relative path works here either.
	if configFile != "" {
		path, _ := filepath.Abs(configFile)
		if !l.sees(path) {
			return fmt.Errorf("the daemon cannot see %s", path)
		}
	}
	mounts, err := os.Open(fmt.Sprintf("/proc/%d/ns/mnt", l.pid))
	if err != nil {
		return err
	}
	defer mounts.Close()
	// Threads share their root directory, and the kernel moves none that does.
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	if err := unix.Setns(int(mounts.Fd()), unix.CLONE_NEWNS); err != nil {
		return err
	}
	_ = unix.Chdir(dir) // If it is hidden, the configuration file is not below it.
	return nil
}

// sees reports whether a path names the same regular file for the daemon.
func (l *Limits) sees(path string) bool {
	ours, err := os.Stat(path)
	if err != nil || !ours.Mode().IsRegular() {
		return false
	}
	theirs, err := os.Stat(fmt.Sprintf("/proc/%d/root%s", l.pid, path))
	return err == nil && os.SameFile(ours, theirs)
}
