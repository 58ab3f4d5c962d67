package rig

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

// Main is the TestMain of each package that drives the built binary. The tests run in private namespaces,
// at the top of the repository, so that a path such as "docs/fleet.md" means the same in all of them.
//
// Packages that are given the same $AUTOBAN_TEST_BUILD_DIR build autoban once between them.
// It must be empty at first, since what is there is taken to be up to date.
func Main(m *testing.M) {
	Isolate()
	if err := enterRepository(); err != nil {
		die(err)
	}
	buildDir = os.Getenv("AUTOBAN_TEST_BUILD_DIR")
	if buildDir == "" {
		dir, err := os.MkdirTemp("", "autoban-test")
		if err != nil {
			die(err)
		}
		defer os.RemoveAll(dir)
		buildDir = dir
	}
	if err := os.Chmod(buildDir, 0o755); err != nil {
		die(err)
	}
	m.Run()
}

func enterRepository() error {
	dir, err := os.Getwd()
	if err != nil {
		return err
	}
	for ; dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return errors.Join(os.Chdir(dir), os.Setenv("PWD", dir))
		}
	}
	return errors.New("found no go.mod: run the tests inside the repository")
}
