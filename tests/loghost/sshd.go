package loghost

import (
	"context"
	"os/exec"

	"autoban/tests/rig"
)

// Password is that of the user alice.
const Password = "correct horse"

// Key is the file of a key with which alice can log in. It is the host's too.
const Key = "/run/sshd/key"

// passwordHash is Password in the shadow file's form.
const passwordHash = "$6$autoban$G9cnqCl3aQVjjtCMCaGSozG0hXK4YKGskEOl9MVOSgXFeMMDUXUc36.g678bvDWIqTSeB4mJbp4JpH/VVNajD."

// SSHD runs OpenSSH's server on port 22, logging to syslog, and returns once it listens.
func (h *Host) SSHD() *rig.Process {
	h.t.Helper()
	h.Replace("/etc/passwd", "root:x:0:0::/:/bin/sh\nsshd:x:100:65534::/run/sshd:/bin/false\nalice:x:1234:1234::/:/bin/sh\n")
	h.Replace("/etc/shadow", "alice:"+passwordHash+":20000::::::\n")
	h.Write("/run/sshd/config", "HostKey /run/sshd/key\nPidFile none\nUsePAM no\nKbdInteractiveAuthentication no\n"+
		"AuthorizedKeysFile "+Key+".pub\nStrictModes no\n")
	h.Must("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", Key)
	sshd := h.Start(exec.Command("/usr/sbin/sshd", "-D", "-f", "/run/sshd/config"))
	for _, address := range []string{"127.0.0.1:22", "[::1]:22"} {
		rig.Eventually(h.t, "sshd listens on "+address, func() bool {
			conn, err := h.DialContext(context.Background(), "tcp", address)
			return err == nil && conn.Close() == nil
		})
	}
	return sshd
}

// SSH returns a command that tries one password with OpenSSH's client, and runs a command if it gets in.
func SSH(from, to, user, password, command string) *exec.Cmd {
	return exec.Command("sshpass", "-p", password, "ssh", "-F", "none", "-b", from, "-l", user,
		"-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null", "-o", "KexAlgorithms=curve25519-sha256",
		"-o", "PreferredAuthentications=password", "-o", "NumberOfPasswordPrompts=1", to, command)
}
