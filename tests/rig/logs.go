package rig

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"syscall"
	"time"
)

// SSHDFailure returns the line that sshd logs of a wrong password.
func SSHDFailure(addr string) string {
	return fmt.Sprintf("%s pbx sshd[4711]: Failed password for root from %s port 40404 ssh2\n", time.Now().Format(time.Stamp), addr)
}

// LogAsSSHD has a user write a wrong password from an address to the journal, under the name sshd.
func (n *Node) LogAsSSHD(uid uint32, addr string) {
	n.T.Helper()
	text := "Failed password for root from " + addr + " port 40022 ssh2"
	count := func() int { return len(n.Must("journalctl", "--quiet", "MESSAGE="+text)) }
	before := count()
	cmd := exec.Command("logger", "--tag", "sshd", "--priority", "auth.info", text)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
	n.Run(cmd)
	Eventually(n.T, "the entry is in the journal", func() bool { return count() > before })
}

// AuthLogSection reads sshd's lines from auth.log in the node's directory.
const AuthLogSection = "[log.ssh]\nfile = auth.log\nfilter = sshd\n"

// AppendLog adds text to a file in the node's directory.
func (n *Node) AppendLog(name, text string) {
	n.T.Helper()
	f, err := os.OpenFile(n.Path(name), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	Check(n.T, err)
	defer f.Close()
	_, err = f.WriteString(text)
	Check(n.T, err)
}

// AwaitFailures waits until a source is on watch with exactly so many failures.
func (n *Node) AwaitFailures(addr string, count int) {
	n.T.Helper()
	want := regexp.MustCompile(fmt.Sprintf(`^%d\b`, count))
	Eventually(n.T, fmt.Sprint(addr, " has failed ", count, " times"), func() bool {
		return want.MatchString(n.Members("watch")[addr].Comment)
	})
}

// SSHDFailuresScript is a script that prints what sshd logs of ten wrong passwords.
func SSHDFailuresScript(prefix, addr string) string {
	return fmt.Sprintf(`for port in $(seq 4001 4010); do echo "%sFailed password for root from %s port $port ssh2"; done`, prefix, addr)
}

// LogFailuresScript is a script that appends those lines to auth.log.
func LogFailuresScript(addr string) string {
	return SSHDFailuresScript("$(date -Iseconds) host sshd[$port]: ", addr) + " >>/var/log/auth.log"
}
