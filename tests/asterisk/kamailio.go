package asterisk

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"autoban/tests/rig"
)

const kamailioRelay = `#!KAMAILIO
children = 1
disable_tcp = yes
auto_aliases = no
listen = udp:%s:%d
request_route {
	forward("%s", %[2]d);
}
`

// Kamailio starts a proxy at one of a host's addresses, which relays everything to the PBX at another.
func Kamailio(t testing.TB, host *rig.Host, at, to string) {
	t.Helper()
	KamailioWith(t, host, at, fmt.Sprintf(kamailioRelay, at, Port, to))
}

// KamailioWith starts a proxy with a script that listens at an address. It logs to its standard error.
func KamailioWith(t testing.TB, host *rig.Host, at, script string) *rig.Process {
	t.Helper()
	dir := t.TempDir()
	conf := filepath.Join(dir, "kamailio.cfg")
	write(t, conf, script)
	// In a namespace of their own, its workers cannot outlive it.
	proxy := host.Start(exec.Command("unshare", "--pid", "--kill-child", "kamailio", "-DD", "-E", "-f", conf, "-Y", dir, "-w", dir))
	rig.Eventually(t, "Kamailio listens", func() bool {
		if !proxy.Running() {
			t.Fatal("Kamailio has ended")
		}
		return strings.Contains(host.Must("ss", "-Hlun"), fmt.Sprint(at, ":", Port))
	})
	return proxy
}
