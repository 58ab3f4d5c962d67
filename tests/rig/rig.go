// Package rig builds test hosts out of network namespaces, so that tests use the real kernel and real
// packets and never touch the machine's own firewall.
package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"
	"time"
)

const isolatedEnv = "AUTOBANRIG_ISOLATED"

// Isolate starts the program over in private network and mount namespaces, and returns only there.
// Every TestMain that reaches the kernel calls it first, or calls Main.
func Isolate() {
	if os.Getenv(isolatedEnv) != "" {
		if out, err := exec.Command("ip", "link", "set", "lo", "up").CombinedOutput(); err != nil {
			die(fmt.Errorf("bring up loopback: %w: %s", err, out))
		}
		return
	}
	runtime.LockOSThread() // Pdeathsig follows the thread that started the child.
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Env = append(os.Environ(), isolatedEnv+"=1", "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWNET, Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL,
	}
	if os.Getuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	err := cmd.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(exit.ExitCode())
	} else if err != nil {
		die(fmt.Errorf("create private namespaces (this needs root, or unprivileged user namespaces): %w", err))
	}
	os.Exit(0)
}

func die(err error) {
	fmt.Fprintln(os.Stderr, "rig:", err)
	os.Exit(1)
}

// Patience is how long a condition may take to come true. It is generous because it costs nothing
// when all is well.
const Patience = 60 * time.Second

// Eventually waits until holds returns true, and fails the test if it never does.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	Within(t, Patience, what, holds)
}

// Within is Eventually for a condition that is meant to take long.
func Within(t testing.TB, patience time.Duration, what string, holds func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !holds(); pause = min(2*pause, 100*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(pause)
	}
}

// Check fails the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
