// Package program runs the programs that the configuration names.
// It owns each child process until that ends. The outputs that enforce bans and send notices call it.
package program

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

// ErrTooSlow is the error for a program that was killed because its time was up.
var ErrTooSlow = errors.New("it took too long, and was killed")

// Run runs a program, and kills it with its children when the context ends. The error has the start of
// its output but not its arguments, which may hold a secret. It does not get autoban's own variables.
func Run(ctx context.Context, words []string, input io.Reader) error {
	runtime.LockOSThread() // Pdeathsig follows the thread.
	defer runtime.UnlockOSThread()
	var output head
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = input, &output, &output
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "AUTOBAN_") || strings.HasPrefix(variable, "NOTIFY_SOCKET=")
	})
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL} // After us, nobody would time it.
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = time.Second // A child in the background may hold on to the output.
	err := cmd.Run()
	said := bytes.TrimSpace(output.kept)
	switch {
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
		return nil
	case ctx.Err() != nil:
		return fmt.Errorf("%s: %w", words[0], ErrTooSlow)
	case len(said) > 0:
		return fmt.Errorf("%s: %w: %s", words[0], err, said)
	default:
		return fmt.Errorf("%s: %w", words[0], err)
	}
}

// A head keeps the start of what is written to it.
type head struct{ kept []byte }

func (h *head) Write(p []byte) (int, error) {
	const most = 400
	h.kept = append(h.kept, p[:min(len(p), most-len(h.kept))]...)
	return len(p), nil
}
