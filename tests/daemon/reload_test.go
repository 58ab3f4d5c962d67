package daemon_test

import (
	"crypto/tls"
	"encoding/pem"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"autoban/tests/rig"
)

func TestNetbansSectionFollowsItsPolicyThroughReloads(t *testing.T) {
	t.Parallel()
	const local = "[local]\nfile = auth.log\nlimit = 3"
	const mail = "[log.mail]\nfile = mail.log\nfilter = postfix"
	n := rig.NewNode(t)
	n.WriteFile("auth.log", "")
	n.WriteFile("mail.log", "")
	n.Configure(local)
	daemon := n.Daemon()

	n.Reload(daemon, local, mail)
	n.AppendLog("auth.log", strings.Repeat(rig.SSHDFailure("192.0.2.1"), 3))
	n.Await("jail_local", "192.0.2.1")

	n.Reload(daemon, local)
	n.AppendLog("auth.log", strings.Repeat(rig.SSHDFailure("192.0.2.2"), 3))
	n.Await("jail", "192.0.2.2")
	rig.Eventually(t, "only the bookmark of the source that stays is left", func() bool {
		_, errGone := os.Stat(n.StateFile() + ".log.mail.bookmark")
		_, errKept := os.Stat(n.StateFile() + ".local.bookmark")
		return os.IsNotExist(errGone) && errKept == nil
	})
}

func TestAConnectionLastsUntilAFileThatItNamesChanges(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	https := httptest.NewTLSServer(nil) // Only its certificate for 127.0.0.1 is wanted.
	https.Close()
	ca := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: https.Certificate().Raw}))
	n.WriteFile("ca.pem", ca)
	pbx := rig.ServePBX(n, tls.NewListener(n.Listen("tcp", "127.0.0.1:0"), &tls.Config{Certificates: https.TLS.Certificates}))
	section := pbx.Section() + "tls_ca = ca.pem\n"
	n.Configure(section)
	daemon := n.Daemon()
	pbx.AwaitLogins(1)

	n.Reload(daemon, section+"auth = plain", "[autoban]\nmaxcount = 3") // The first spells out a default.
	pbx.Fail(rig.Attacker, 3)
	n.Await("jail", rig.Attacker)
	rig.Equal(t, pbx.LoginCount(), 1)

	n.WriteFile("ca.pem", ca+ca)
	n.SignalReload(daemon)
	pbx.AwaitLogins(2)
}
