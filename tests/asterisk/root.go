// Package asterisk runs a real Asterisk, baresip and sipp on the hosts of a rig, and has a scripted SIP client.
// The programs come from the root directory that scripts/fetch-asterisk makes.
package asterisk

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"autoban/tests/rig"
)

// root returns the directory that holds the programs. Without it the test is skipped, or fails in CI.
func root(t testing.TB) string {
	t.Helper()
	dir := os.Getenv("AUTOBAN_TEST_ASTERISK")
	if dir == "" {
		cache, err := os.UserCacheDir()
		rig.Check(t, err)
		dir = filepath.Join(cache, "autoban/asterisk-bullseye")
	}
	if _, err := os.Stat(dir); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatalf("there is no Asterisk, which scripts/fetch-asterisk fetches: %v", err)
		}
		t.Skipf("THERE IS NO ASTERISK, which scripts/fetch-asterisk fetches: %v", err)
	}
	return dir
}

func hasChanSIP(t testing.TB) bool {
	t.Helper()
	_, err := os.Stat(filepath.Join(root(t), "usr/lib/asterisk/modules/chan_sip.so"))
	return err == nil
}

// enter runs a program in the root, $0, with the directory $1 as its /tmp. The root is shared, so it is read-only.
const enter = `
mount --bind -o ro "$0" "$0"
mount --rbind /dev "$0/dev"
mount --rbind /proc "$0/proc"
mount --bind "$1" "$0/tmp"
if [ -d "$1/accounts" ]; then mount -t overlay -o "lowerdir=$1/accounts:$0/etc" overlay "$0/etc"; fi
if [ -d "$1/etc" ]; then mount --bind "$1/etc" "$0/etc/asterisk"; fi
shift
HOME=/tmp exec chroot "$0" "$@"
`

// command prepares one of the root's programs, which sees dir as /tmp.
func command(t testing.TB, dir string, args ...string) *exec.Cmd {
	t.Helper()
	return exec.Command("unshare", append([]string{"--mount", "sh", "-ec", enter, root(t), dir}, args...)...)
}

func write(t testing.TB, path, content string) {
	t.Helper()
	rig.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	rig.Check(t, os.WriteFile(path, []byte(content), 0o644))
}
