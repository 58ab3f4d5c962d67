// Package tests drives the built binary between network namespaces, with real packets and nft as the witness.
package tests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"autoban/tests/rig"
)

var buildDir string

func TestMain(m *testing.M) {
	rig.Isolate()
	var err error
	if buildDir, err = os.MkdirTemp("", "autoban-test"); err == nil {
		err = os.Chmod(buildDir, 0o755) // Some tests run it as another user.
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	code := m.Run()
	_ = os.RemoveAll(buildDir)
	os.Exit(code)
}

var (
	// raceBinary is the daemon of most tests.
	raceBinary = builder("race", "CGO_ENABLED=1", "-race")
	// plainBinary is built as it is shipped, for tests of memory and for benchmarks.
	plainBinary = builder("plain", "CGO_ENABLED=0", "-trimpath")
)

// builder builds nothing if $AUTOBAN_TEST_BINARY gives the full path of a binary to test.
func builder(name, env, flag string) func(testing.TB) string {
	build := sync.OnceValues(func() (string, error) {
		if prebuilt := os.Getenv("AUTOBAN_TEST_BINARY"); prebuilt != "" {
			return prebuilt, nil
		}
		path := filepath.Join(buildDir, name, "autoban")
		cmd := exec.Command("go", "build", flag, "-ldflags=-w", "-o", path, "../cmd/autoban")
		cmd.Env = append(os.Environ(), env)
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("build autoban: %w: %s", err, out)
		}
		return path, nil
	})
	return func(t testing.TB) string {
		t.Helper()
		path, err := build()
		rig.Check(t, err)
		return path
	}
}
