package fleet_test

import (
	"strconv"
	"testing"

	"autoban/tests/rig"
)

func TestANodeTakesTheNameThatItsHostGetsAfterTheStart(t *testing.T) {
	t.Parallel()
	h, _ := rig.NewFleet(t)
	a, b := h.Prepare("a"), h.Join("b", rig.Enforcing)
	a.Configure(a.Section(), "[redis]", rig.RedisURL)
	script := "#!/bin/sh\nexec unshare -u sh -ec 'hostname localhost; exec \"$0\" \"$@\"' " + a.Binary + ` "$@"`
	a.Binary = a.Path("unnamed")
	a.MustInput(script, "install", "/dev/stdin", a.Binary)
	a.Up()
	a.Process.AwaitLog("node=localhost")
	a.Must("nsenter", "-u", "-t", strconv.Itoa(a.Process.PID()), "hostname", "edge7")
	a.Process.AwaitLog("node=edge7")
	a.Fail(rig.Attacker, 10)
	rig.Contains(t, b.Await("jail", rig.Attacker).Comment, "edge7")
	rig.Lacks(t, rig.FileText(t, "container/autoban.service"), "\nProtectHostname")
}
