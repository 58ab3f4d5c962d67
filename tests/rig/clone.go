package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"
)

// FreshClone holds what a user would get with git clone, if the working tree were committed.
var FreshClone = sync.OnceValues(func() (string, error) {
	dir, err := os.MkdirTemp(buildDir, "clone")
	if err != nil {
		return "", err
	}
	cmd := exec.Command("sh", "-ec", `
		export GIT_CONFIG_GLOBAL=/dev/null
		git init -q --bare "$0/origin.git"
		git --git-dir="$0/origin.git" --work-tree=. add -A
		git --git-dir="$0/origin.git" --work-tree=. -c user.name=test -c user.email=test@example.org commit -qm test
		git clone -q "file://$0/origin.git" "$0/clone"`, dir)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("clone the working tree: %w: %s", err, out)
	}
	return filepath.Join(dir, "clone"), nil
})

// CloneDir returns the directory of the fresh clone.
func CloneDir(t testing.TB) string {
	t.Helper()
	PlainBinary(t) // It fills the build cache, which would otherwise be done twice at once.
	dir, err := FreshClone()
	Check(t, err)
	return dir
}

// CloneInUse is held by whoever builds in the clone or changes it.
var CloneInUse sync.Mutex

// InClone runs a script at the top of the clone, which nothing else changes meanwhile.
func (m *Machine) InClone(script string) {
	m.T.Helper()
	dir := CloneDir(m.T)
	CloneInUse.Lock()
	defer CloneInUse.Unlock()
	build := m.Start(m.Shell("cd '" + dir + "'; " + script))
	for build.Running() { // On a busy machine, a build can take longer than the rig gives a command.
		time.Sleep(50 * time.Millisecond)
	}
	if code := build.Wait(); code != 0 {
		m.T.Fatalf("%s: exit %d: %s", script, code, build.Stdout.String())
	}
}
