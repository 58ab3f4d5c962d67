package tests

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"autoban/tests/rig"
)

// cpuTimes runs a command some times, and returns its output and the milliseconds of processor time that each run took.
func (n *node) cpuTimes(count int, command func() *exec.Cmd) (output string, s series) {
	for range count {
		cmd := command()
		r := n.Run(cmd)
		if r.Code != 0 {
			n.t.Fatalf("%s: %s", cmd, r.Stderr)
		}
		output, s = r.Stdout, append(s, microseconds(cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime())/1000)
	}
	return output, s
}

func BenchmarkFail2banFilter(b *testing.B) {
	const size, sample = 200000, "../watchers/filter/testdata/sshd/auth-bsd-time.log"
	content, err := os.ReadFile(sample)
	rig.Check(b, err)
	lines := slices.Collect(strings.Lines(string(content)))
	n := newNode(b)
	log := n.write("big.log", strings.Join(slices.Repeat(lines, size/len(lines)+1)[:size], ""))

	fmt.Printf("\nProcessor time of fail2ban's sshd filter on 200,000 lines, repeated from %s\n", sample)
	report, own := n.cpuTimes(5, func() *exec.Cmd { return n.command("scan", "--json", "--filter", "fail2ban:sshd", log) })
	own.print("autoban scan", "ms")
	summary, peer := n.cpuTimes(3, func() *exec.Cmd { return exec.Command("fail2ban-regex", log, "sshd") })
	peer.print("fail2ban-regex", "ms")
	contains(b, summary, fmt.Sprintf(" %d matched", decode[struct{ Failures int }](b, report).Failures))
	printRatio("fail2ban-regex / autoban", peer.median()/own.median(), "target: at least 10")
}
