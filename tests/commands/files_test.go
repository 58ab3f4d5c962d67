package commands_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"autoban/tests/rig"
)

func TestStoredFilesArePrivateAndPurgeLeavesBackups(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	for _, old := range []string{"", ".damaged", ".names", ".fleet"} { // as earlier releases left them
		n.WriteFile("state/autoban.nft"+old, "")
	}
	pbx, daemon := n.Guarded()
	pbx.Fail(rig.Attacker, 10)
	n.AwaitSaved(rig.Attacker)
	daemon.Stop()
	n.Autoban("save", n.WriteFile("state/copy.nft", "an older copy"))
	dir := filepath.Dir(n.StateFile())
	rig.Check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() && info.Mode() != 0o600 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))

	for _, backup := range []string{".history.tar.gz", ".journal.bak", ".report.html"} {
		n.WriteFile("state/autoban.nft"+backup, "mine")
	}
	n.RunLine("purge --force")
	left, err := fs.Glob(os.DirFS(dir), "*")
	rig.Check(t, err)
	rig.Equal(t, strings.Join(left, " "),
		"autoban.nft.damaged autoban.nft.history.tar.gz autoban.nft.journal.bak autoban.nft.report.html copy.nft")
}

func TestListsThatWouldFillTheMemoryAreRefused(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	var ranges strings.Builder
	for i := range 60_000 {
		fmt.Fprintf(&ranges, "2001:db8:%x::1-2001:db8:%[1]x:ffff:ffff:ffff:ffff:fffe\n", i)
	}
	for why, list := range map[string]string{
		"larger than 4 MiB":           strings.Repeat("a", 30<<20),
		"2000000 networks":            ranges.String(),
		"too many ranges in one line": strings.ReplaceAll(ranges.String(), "\n", " "),
	} {
		path := n.WriteFile("list", list)
		for _, command := range []string{"add blacklist --file", "del blacklist --file", "import"} {
			r := n.Run(rig.StartedBy(n.Command(append(strings.Fields(command), path)...), "prlimit", "--data=300000000"))
			rig.Equal(t, r.Code, 1)
			rig.Contains(t, r.Stderr, why)
		}
	}
	n.Holds("blacklist")
}
