package journal

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"time"

	"autoban/internal/base/lines"
)

const queryTimeout = 20 * time.Second

var errNoJournal = errors.New("the journal is empty or hidden: start systemd-journald, " +
	"and run autoban as root or in the group systemd-journal")

// journalctl runs that program to its end, and has it write an entry a line.
func (w *Watcher) journalctl(ctx context.Context, out io.Writer, args ...string) error {
	common := []string{
		"--quiet", "--no-pager", "--all", "--output=json",
		"--output-fields=MESSAGE,SYSLOG_IDENTIFIER,_UID,_PID,_SYSTEMD_UNIT,_HOSTNAME,_COMM,SYSLOG_PID,PRIORITY,CONTAINER_ID,CONTAINER_PARTIAL_MESSAGE",
	}
	if w.config.Directory != "" {
		common = append(common, "--directory="+w.config.Directory)
	}
	cmd := exec.CommandContext(ctx, "journalctl", slices.Concat(common, args)...)
	// The daemon's environment may hold secrets, and settings that colour the output.
	cmd.Env = []string{"LC_ALL=C"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread() // Pdeathsig follows the thread that started the child.
	defer runtime.UnlockOSThread()
	var complaint string
	cmd.Stdout, cmd.Stderr = out, &lines.Splitter{Line: func(line []byte) { complaint = string(line) }}
	switch err := cmd.Run(); {
	case err == nil:
		return nil
	case errors.Is(err, exec.ErrNotFound):
		return errors.New("journalctl is not on the PATH: install systemd, or follow a log file instead")
	case complaint != "":
		return fmt.Errorf("journalctl: %w: %.200q", err, complaint)
	default:
		return fmt.Errorf("journalctl: %w", err)
	}
}

// latest returns up to n of the entries that args select, the newest first.
func (w *Watcher) latest(ctx context.Context, n int, args ...string) (entries []entry, err error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	out := &lines.Splitter{Line: func(line []byte) {
		if e, err := w.parse(line); err == nil {
			entries = append(entries, e)
		}
	}}
	err = w.journalctl(ctx, out, append([]string{"--reverse", "--lines=" + strconv.Itoa(n)}, args...)...)
	return entries, err
}

// end returns the place of the journal's last entry.
func (w *Watcher) end(ctx context.Context) (position, error) {
	entries, err := w.latest(ctx, 10) // More than one, in case some are too long.
	if err != nil {
		return position{}, err
	}
	if len(entries) == 0 {
		return position{}, errNoJournal
	}
	return position{entries[0].Cursor, entries[0].Time}, nil
}
