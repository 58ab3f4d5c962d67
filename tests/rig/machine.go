package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// A Machine is a node with processes and system directories of its own: overlays take whatever is installed.
type Machine struct {
	*Node
	init *Process
}

// The empty /run also hides the sockets of the real machine's systemd, Docker and containerd.
const machineBoot = `
mount -t proc proc /proc
mount -t tmpfs -o mode=755 tmpfs /run
for dir in etc usr var; do
	mkdir -p /run/overlay/$dir/upper /run/overlay/$dir/work
	mount -t overlay -o lowerdir=/$dir,upperdir=/run/overlay/$dir/upper,workdir=/run/overlay/$dir/work overlay /$dir
done
mkdir /run/sys /run/lock
mount -t sysfs sysfs /run/sys
mount --rbind /sys/fs/cgroup /run/sys/fs/cgroup
mount --move /run/sys /sys
mount -t tmpfs -o mode=755 tmpfs /var/log
mount -t tmpfs -o mode=755 tmpfs /etc/systemd/system || true
rm -rf /etc/autoban /etc/asterisk /etc/nftables.d /etc/docker /usr/sbin/policy-rc.d /etc/dpkg/dpkg.cfg.d
echo booted >&2
sleep 1d & wait
`

// NewMachine boots a machine with nothing of autoban's installed.
func NewMachine(t *testing.T) *Machine {
	t.Helper()
	if ids, _ := os.ReadFile("/proc/self/uid_map"); len(ids) > 0 && strings.HasSuffix(string(ids), " 1\n") {
		t.Fatal("this test lays overlays on /etc, /usr and /var, which takes real root: run it with sudo")
	}
	m := &Machine{Node: NewNode(t)}
	boot := exec.Command("sh", "-e")
	boot.Stdin = strings.NewReader(machineBoot)
	boot.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS}
	m.init = m.Start(boot)
	m.init.AwaitLog("booted")
	return m
}

// Shell prepares a script to be run on the machine, in the node's directory.
func (m *Machine) Shell(script string) *exec.Cmd {
	cmd := exec.Command("nsenter", "--target", strconv.Itoa(m.init.PID()), "--mount", "--pid",
		"sh", "-ec", `cd "$0"; `+script, m.Dir)
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "_"); !slices.Contains([]string{"AUTOBAN", "DOCKER", "COMPOSE", "SSH"}, name) {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	cmd.Env = append(cmd.Env, "DOCKER_HOST=unix:///run/docker.sock", "MAKEFLAGS=", "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	return cmd
}

// Sh runs a script that must succeed, and returns its output.
func (m *Machine) Sh(script string) string {
	m.T.Helper()
	r := m.Run(m.Shell(script))
	if r.Code != 0 {
		m.T.Fatalf("%s: exit %d: %s%s", script, r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// Fails runs a script that must fail, and say each of the texts.
func (m *Machine) Fails(script string, texts ...string) {
	m.T.Helper()
	r := m.Run(m.Shell(script))
	if r.Code == 0 {
		m.T.Errorf("%s succeeded", script)
	}
	Contains(m.T, r.Stdout+r.Stderr, texts...)
}

// Until repeats a script until it succeeds with a text in its output.
func (m *Machine) Until(script, text string) {
	m.T.Helper()
	m.UntilWithin(Patience, script, text)
}

// UntilWithin is Until for a script that is meant to take long.
func (m *Machine) UntilWithin(patience time.Duration, script, text string) {
	m.T.Helper()
	var last Result
	done := false
	defer func() {
		if !done {
			m.T.Logf("its last output: %s%s", last.Stdout, last.Stderr)
		}
	}()
	Within(m.T, patience, script+" says "+text, func() bool {
		last = m.Run(m.Shell(script))
		done = last.Code == 0 && strings.Contains(last.Stdout+last.Stderr, text)
		return done
	})
}

// Outside returns the name by which the test reaches one of the machine's files.
func (m *Machine) Outside(path string) string {
	return fmt.Sprintf("/proc/%d/root%s", m.init.PID(), path)
}

// Put writes one of the machine's files.
func (m *Machine) Put(path, content string) {
	m.T.Helper()
	Check(m.T, os.MkdirAll(filepath.Dir(m.Outside(path)), 0o755))
	Check(m.T, os.WriteFile(m.Outside(path), []byte(content), 0o644))
}

// Asterisk starts a PBX, and describes it in manager.conf.
func (m *Machine) Asterisk() *PBX {
	m.T.Helper()
	m.Put("/etc/asterisk/manager.conf", "[general]\nenabled = yes\n[autoban]\nsecret = "+PBXSecret+"\nread = security\nwrite =\n")
	return ServePBX(m.Node, m.Listen("tcp", "127.0.0.1:5038"))
}

// NewInitMachine makes a machine that has the autoban command and no configuration.
func NewInitMachine(t *testing.T) *Machine {
	m := NewMachine(t)
	m.Sh("ln -sf " + m.Binary + " /usr/local/bin/autoban")
	return m
}
