package packaging_test

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"autoban/tests/rig"
)

const maintainer = "Example's packagers <packages@example.org>"

// builtDeb needs the packager's modules in the cache, since the tests have no network: make test sees to that.
var builtDeb = sync.OnceValue(func() error {
	dir, _ := rig.FreshClone()
	// Compiling the packager takes long, and needs no lock.
	if out, err := exec.Command("make", "-C", dir, "packager").CombinedOutput(); err != nil {
		return fmt.Errorf("build nfpm, whose modules make test-tools fetches: %w: %s", err, out)
	}
	rig.CloneInUse.Lock()
	defer rig.CloneInUse.Unlock()
	if out, err := exec.Command("make", "-C", dir, "deb", "MAINTAINER="+maintainer).CombinedOutput(); err != nil {
		return fmt.Errorf("make deb: %w: %s", err, out)
	}
	return nil
})

// debFile returns the package that make deb writes.
func debFile(t testing.TB) string {
	t.Helper()
	dir := rig.CloneDir(t)
	rig.Check(t, builtDeb())
	debs, _ := filepath.Glob(filepath.Join(dir, "dist/*.deb"))
	rig.Equal(t, len(debs), 1)
	return debs[0]
}
