package containers_test

import (
	"strings"
	"testing"

	"autoban/tests/rig"
)

func (h *host) journald() {
	h.Put("/etc/machine-id", strings.Repeat("1", 32)+"\n")
	h.Put("/run/systemd/journald.conf.d/test.conf", "[Journal]\nStorage=volatile\nRateLimitBurst=0\nReadKMsg=no\nAudit=\nForwardToWall=no\n")
	h.Start(h.Shell("exec /lib/systemd/systemd-journald"))
	h.Until("journalctl --quiet", "Journal started")
}

func TestBuiltInFiltersReadTheJournaldDriver(t *testing.T) {
	h := newHost(t)
	h.journald()
	h.run("web", "--log-driver journald")
	h.run("other", "--log-driver journald")
	section := func(name, selection string) string {
		return "[journal." + name + "]\nfilter = sshd\ndirectory = /run/log/journal\nfield = " + selection + "\n"
	}
	// The second selects every container, which vouches for none.
	h.Put("/etc/autoban/autoban.conf", "[autoban]\nmaxcount = 100\n"+section("web", "CONTAINER_NAME=web")+section("all", "_COMM=dockerd"))
	h.Start(h.Shell("exec autoban run")).AwaitLog("running")

	h.logged("other.out", guesses(bystander, 1, 1))
	h.Sh(`printf 'CONTAINER_NAME=web\nCONTAINER_ID=1\nMESSAGE=` + guesses(bystander, 2, 1) + `' | setpriv --reuid 65534 logger --journald`)
	h.Until("journalctl --quiet _UID=65534 CONTAINER_NAME=web", bystander)
	h.print("web.err", guesses(guesser, 1, 1)+strings.Repeat("x", 16<<10)+guesses(bystander, 3, 1)+guesses(guesser, 2, 2))
	h.print("web.err", "Invalid user "+strings.Repeat("x", 20<<10)+" from "+guesser+" port 9\n")
	h.AwaitFailures(guesser, 4)
	h.unseen(bystander)
	said := h.Run(h.Shell("autoban check"))
	rig.Contains(t, said.Stdout+said.Stderr, "ok   journal.web: the filter sshd recognises", "FAIL journal.all")
}
