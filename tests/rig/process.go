package rig

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// A Process is a program running on a host. It is killed when the test ends.
type Process struct {
	Stdout, Stderr Output

	host *Host
	cmd  *exec.Cmd
	done chan struct{}
}

// Output collects what a process writes, and may be read meanwhile.
type Output struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (o *Output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.Write(p)
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.String()
}

// Start runs cmd on the host in the background. If the test fails, the end of its log is shown.
func (h *Host) Start(cmd *exec.Cmd) *Process {
	h.t.Helper()
	p := h.start(cmd, time.Second)
	h.t.Cleanup(func() {
		p.Kill()
		if log := p.Stderr.String(); h.t.Failed() && log != "" {
			h.t.Logf("%s wrote:\n%s", cmd, log[max(0, len(log)-4000):])
		}
	})
	return p
}

// start reads the output for some time after the process has ended, since a child may outlive it and hold the pipes.
func (h *Host) start(cmd *exec.Cmd, outputTime time.Duration) *Process {
	h.t.Helper()
	p := &Process{host: h, cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.Stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.Stderr
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.SysProcAttr.Setpgid = !cmd.SysProcAttr.Setsid
	cmd.WaitDelay = outputTime
	Check(h.t, h.Do(cmd.Start))
	go func() {
		defer close(p.done)
		_ = cmd.Wait() // The outcome is in ProcessState.
	}()
	return p
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Signal sends a signal to the process.
func (p *Process) Signal(sig os.Signal) {
	p.host.t.Helper()
	if err := p.cmd.Process.Signal(sig); !errors.Is(err, os.ErrProcessDone) {
		Check(p.host.t, err)
	}
}

// Freeze sends SIGSTOP, and returns once every thread has stopped.
func (p *Process) Freeze() {
	p.host.t.Helper()
	p.Signal(syscall.SIGSTOP)
	Eventually(p.host.t, "the process has stopped", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", p.PID()))
		return !slices.ContainsFunc(threads, func(path string) bool {
			status, _ := os.ReadFile(path)
			return !bytes.Contains(status, []byte("State:\tT"))
		})
	})
}

// Wait returns the exit code once the process has ended.
func (p *Process) Wait() int {
	p.host.t.Helper()
	select {
	case <-p.done:
	case <-time.After(2 * Patience):
		p.Kill()
		p.host.t.Fatalf("%s does not end: %s", p.cmd, p.Stderr.String())
	}
	return p.cmd.ProcessState.ExitCode()
}

// Stop sends SIGTERM and returns the exit code.
func (p *Process) Stop() int {
	p.host.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Kill ends the process and its children at once, as kill -9 does.
func (p *Process) Kill() {
	if p.Running() {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL)
	}
	<-p.done
}

// AwaitLog waits until the process has written text to its standard error.
func (p *Process) AwaitLog(text string) {
	p.host.t.Helper()
	Eventually(p.host.t, "the log says "+text, func() bool {
		running := p.Running()
		if strings.Contains(p.Stderr.String(), text) {
			return true
		}
		if !running {
			p.host.t.Fatalf("%s ended without logging %q", p.cmd, text)
		}
		return false
	})
}

// A Result is what a finished command printed and returned.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs cmd on the host to its end.
func (h *Host) Run(cmd *exec.Cmd) Result {
	h.t.Helper()
	p := h.start(cmd, 10*time.Second)
	code := p.Wait()
	return Result{p.Stdout.String(), p.Stderr.String(), code}
}

// Must runs a command that has to succeed, and returns its standard output.
func (h *Host) Must(name string, args ...string) string {
	h.t.Helper()
	return h.MustInput("", name, args...)
}

// MustInput is Must with text on standard input.
func (h *Host) MustInput(input, name string, args ...string) string {
	h.t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Stdin = strings.NewReader(input)
	r := h.Run(cmd)
	if r.Code != 0 {
		h.t.Fatalf("%s: exit %d: %s", cmd, r.Code, r.Stderr)
	}
	return r.Stdout
}
