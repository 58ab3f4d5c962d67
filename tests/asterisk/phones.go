package asterisk

import (
	"fmt"
	"path/filepath"
	"strconv"
	"testing"

	"autoban/tests/rig"
)

// Baresip starts a softphone at one of a host's addresses, which registers with the PBX at another.
// It writes what becomes of that to its standard output.
func Baresip(t testing.TB, host *rig.Host, from, to, account, password string) *rig.Process {
	t.Helper()
	dir := t.TempDir()
	write(t, filepath.Join(dir, "config"), fmt.Sprintf(
		"sip_listen %[1]s:0\nnet_interface %[1]s\ndns_server 127.0.0.1:53\nmodule_path /usr/lib/baresip/modules\n"+
			"module g711.so\nmodule_app account.so\n", from))
	write(t, filepath.Join(dir, "accounts"), fmt.Sprintf("<sip:%s@%s>;auth_pass=%s;regint=600\n", account, to, password))
	cmd := command(t, dir, "/usr/bin/baresip", "-4", "-f", "/tmp")
	return host.Start(cmd)
}

const sippRegister = `
  <send><![CDATA[
    REGISTER sip:[remote_ip] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@[remote_ip]>;tag=[call_number]
    To: <sip:[service]@[remote_ip]>
    Call-ID: [call_id]
    CSeq: [cseq] REGISTER
    Contact: <sip:[service]@[local_ip]:[local_port]>%s
    Content-Length: 0

  ]]></send>
`

// Sipp has sipp register some times in a row, each in a new session, and returns its exit code.
// That is 0 if the password got the wanted status each time.
func Sipp(t testing.TB, host *rig.Host, from, to, account, password string, times, status int) int {
	t.Helper()
	dir := t.TempDir()
	write(t, filepath.Join(dir, "register.xml"), `<?xml version="1.0"?>`+"\n"+`<scenario name="register">`+
		fmt.Sprintf(sippRegister, "")+`<recv response="401" auth="true"/>`+
		fmt.Sprintf(sippRegister, "\n    [authentication]")+fmt.Sprintf(`<recv response="%d"/></scenario>`, status))
	return host.Run(command(t, dir, "/usr/bin/sipp", to, "-sf", "/tmp/register.xml", "-i", from, "-ci", "127.0.0.1",
		"-s", account, "-au", account, "-ap", password, "-m", strconv.Itoa(times), "-l", "1", "-r", "100",
		"-nostdin", "-nd", "-recv_timeout", "20s")).Code
}
