package tests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"autoban/tests/rig"
)

// A machine is a node with processes and system directories of its own: overlays take whatever is installed.
type machine struct {
	*node
	init *rig.Process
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

func newMachine(t *testing.T) *machine {
	t.Helper()
	if ids, _ := os.ReadFile("/proc/self/uid_map"); len(ids) > 0 && strings.HasSuffix(string(ids), " 1\n") {
		t.Fatal("this test lays overlays on /etc, /usr and /var, which takes real root: run it with sudo")
	}
	m := &machine{node: newNode(t)}
	boot := exec.Command("sh", "-e")
	boot.Stdin = strings.NewReader(machineBoot)
	boot.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS}
	m.init = m.Start(boot)
	m.init.AwaitLog("booted")
	return m
}

// shell prepares a script to be run on the machine, in the node's directory.
func (m *machine) shell(script string) *exec.Cmd {
	cmd := exec.Command("nsenter", "--target", strconv.Itoa(m.init.PID()), "--mount", "--pid",
		"sh", "-ec", `cd "$0"; `+script, m.dir)
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "_"); !slices.Contains([]string{"AUTOBAN", "DOCKER", "COMPOSE", "SSH"}, name) {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	cmd.Env = append(cmd.Env, "DOCKER_HOST=unix:///run/docker.sock", "MAKEFLAGS=", "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	return cmd
}

// sh runs a script that must succeed, and returns its output.
func (m *machine) sh(script string) string {
	m.t.Helper()
	r := m.Run(m.shell(script))
	if r.Code != 0 {
		m.t.Fatalf("%s: exit %d: %s%s", script, r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// fails runs a script that must fail, and say each of the texts.
func (m *machine) fails(script string, texts ...string) {
	m.t.Helper()
	r := m.Run(m.shell(script))
	if r.Code == 0 {
		m.t.Errorf("%s succeeded", script)
	}
	contains(m.t, r.Stdout+r.Stderr, texts...)
}

// until repeats a script until it succeeds with a text in its output.
func (m *machine) until(script, text string) {
	m.t.Helper()
	m.untilWithin(rig.Patience, script, text)
}

func (m *machine) untilWithin(patience time.Duration, script, text string) {
	m.t.Helper()
	var last rig.Result
	done := false
	defer func() {
		if !done {
			m.t.Logf("its last output: %s%s", last.Stdout, last.Stderr)
		}
	}()
	rig.Within(m.t, patience, script+" says "+text, func() bool {
		last = m.Run(m.shell(script))
		done = last.Code == 0 && strings.Contains(last.Stdout+last.Stderr, text)
		return done
	})
}

// outside returns the name by which the test reaches one of the machine's files.
func (m *machine) outside(path string) string {
	return fmt.Sprintf("/proc/%d/root%s", m.init.PID(), path)
}

// put writes one of the machine's files.
func (m *machine) put(path, content string) {
	m.t.Helper()
	rig.Check(m.t, os.MkdirAll(filepath.Dir(m.outside(path)), 0o755))
	rig.Check(m.t, os.WriteFile(m.outside(path), []byte(content), 0o644))
}

// asterisk starts a PBX, and describes it in manager.conf.
func (m *machine) asterisk() *pbx {
	m.t.Helper()
	m.put("/etc/asterisk/manager.conf", "[general]\nenabled = yes\n[autoban]\nsecret = "+pbxSecret+"\nread = security\nwrite =\n")
	return servePBX(m.node, m.Listen("tcp", "127.0.0.1:5038"))
}

// sshdFailures is a script that prints what sshd logs of ten wrong passwords.
func sshdFailures(prefix, addr string) string {
	return fmt.Sprintf(`for port in $(seq 4001 4010); do echo "%sFailed password for root from %s port $port ssh2"; done`, prefix, addr)
}

// logFailures is a script that appends those lines to auth.log.
func logFailures(addr string) string {
	return sshdFailures("$(date -Iseconds) host sshd[$port]: ", addr) + " >>/var/log/auth.log"
}

// freshClone holds what a user would get with git clone, if the working tree were committed.
var freshClone = sync.OnceValues(func() (string, error) {
	cmd := exec.Command("sh", "-ec", `
		export GIT_CONFIG_GLOBAL=/dev/null
		git init -q --bare "$0/origin.git"
		git --git-dir="$0/origin.git" --work-tree=. add -A
		git --git-dir="$0/origin.git" --work-tree=. -c user.name=test -c user.email=test@example.org commit -qm test
		git clone -q "file://$0/origin.git" "$0/clone"`, buildDir)
	cmd.Dir = ".."
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("clone the working tree: %w: %s", err, out)
	}
	return filepath.Join(buildDir, "clone"), nil
})

func cloneDir(t testing.TB) string {
	t.Helper()
	plainBinary(t) // It fills the build cache, which would otherwise be done twice at once.
	dir, err := freshClone()
	rig.Check(t, err)
	return dir
}

var cloneInUse sync.Mutex

// inClone runs a script at the top of the clone, which nothing else changes meanwhile.
func (m *machine) inClone(script string) {
	m.t.Helper()
	dir := cloneDir(m.t)
	cloneInUse.Lock()
	defer cloneInUse.Unlock()
	build := m.Start(m.shell("cd '" + dir + "'; " + script))
	for build.Running() { // On a busy machine, a build can take longer than the rig gives a command.
		time.Sleep(50 * time.Millisecond)
	}
	if code := build.Wait(); code != 0 {
		m.t.Fatalf("%s: exit %d: %s", script, code, build.Stdout.String())
	}
}

const maintainer = "Example's packagers <packages@example.org>"

// builtDeb needs the packager's modules in the cache, since the tests have no network: make test sees to that.
var builtDeb = sync.OnceValue(func() error {
	dir, _ := freshClone()
	// Compiling the packager takes long, and needs no lock.
	if out, err := exec.Command("make", "-C", dir, "packager").CombinedOutput(); err != nil {
		return fmt.Errorf("build nfpm, whose modules make test-tools fetches: %w: %s", err, out)
	}
	cloneInUse.Lock()
	defer cloneInUse.Unlock()
	if out, err := exec.Command("make", "-C", dir, "deb", "MAINTAINER="+maintainer).CombinedOutput(); err != nil {
		return fmt.Errorf("make deb: %w: %s", err, out)
	}
	return nil
})

// debFile returns the package that make deb writes.
func debFile(t testing.TB) string {
	t.Helper()
	dir := cloneDir(t)
	rig.Check(t, builtDeb())
	debs, _ := filepath.Glob(filepath.Join(dir, "dist/*.deb"))
	equal(t, len(debs), 1)
	return debs[0]
}
