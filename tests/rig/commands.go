package rig

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Command prepares autoban with an environment that owes nothing to the machine's.
func (n *Node) Command(args ...string) *exec.Cmd {
	binary := n.Binary
	// The race detector makes each start ten times dearer, and only these two commands do things side by side.
	if strings.Contains(binary, "/race/") && (len(args) == 0 || args[0] != "run" && args[0] != "check") {
		binary = PlainBinary(n.T)
	}
	cmd := exec.Command(binary, args...)
	cmd.Env = append([]string{
		"PATH=" + os.Getenv("PATH"), "GORACE=halt_on_error=1 atexit_sleep_ms=0",
		"AUTOBAN_CONFIG=" + n.Path("autoban.conf"), "DOCKER_NFT_DIR=" + filepath.Dir(n.StateFile()),
	}, n.Env...)
	return cmd
}

// Try runs a command that may fail.
func (n *Node) Try(args ...string) Result {
	n.T.Helper()
	return n.Run(n.Command(args...))
}

// Autoban runs a command that must succeed, and returns its output.
func (n *Node) Autoban(args ...string) string {
	n.T.Helper()
	r := n.Try(args...)
	if r.Code != 0 {
		n.T.Fatalf("autoban %s: exit %d: %s%s", strings.Join(args, " "), r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// Refuses runs a command that must fail with a code, and say each of the texts.
func (n *Node) Refuses(code int, args []string, texts ...string) {
	n.T.Helper()
	r := n.Try(args...)
	if r.Code != code {
		n.T.Errorf("autoban %s: exit %d, want %d: %s", strings.Join(args, " "), r.Code, code, r.Stderr)
	}
	Contains(n.T, r.Stdout+r.Stderr, texts...)
}

// RunLine runs a command line that must succeed.
func (n *Node) RunLine(line string) string {
	n.T.Helper()
	return n.Autoban(strings.Fields(line)...)
}

// StartedBy returns a command in which another program runs cmd.
func StartedBy(cmd *exec.Cmd, program string, args ...string) *exec.Cmd {
	outer := exec.Command(program, append(args, cmd.Args...)...)
	outer.Env = cmd.Env
	return outer
}

// Typed runs a command at a terminal, where a person types some input. Both of its outputs are in Stdout.
func (n *Node) Typed(input, line string) Result {
	inner := n.Command()
	cmd := exec.Command("script", "--quiet", "--return", "--command", inner.Path+" "+line, "/dev/null")
	cmd.Env, cmd.Stdin = inner.Env, strings.NewReader(input)
	return n.Run(cmd)
}
