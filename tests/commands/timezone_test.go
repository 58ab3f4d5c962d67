package commands_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestTZNeedsNoZoneinfo(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	n.RunLine("add jail = " + rig.Attacker)
	script := "#!/bin/sh\nexec unshare -m sh -ec 'mount -t tmpfs none /usr/share; exec \"$0\" \"$@\"' " + n.Binary + ` "$@"`
	n.Binary = n.Path("bare")
	n.MustInput(script, "install", "/dev/stdin", n.Binary)
	n.Env = []string{"TZ=Asia/Tokyo", "GOROOT=/nowhere"}
	rig.Contains(t, n.Try("why", rig.Attacker).Stdout, " JST")
}
