package bench_test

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
func cpuTimes(n *rig.Node, count int, command func() *exec.Cmd) (output string, s rig.Series) {
	for range count {
		cmd := command()
		r := n.Run(cmd)
		if r.Code != 0 {
			n.T.Fatalf("%s: %s", cmd, r.Stderr)
		}
		output, s = r.Stdout, append(s, microseconds(cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime())/1000)
	}
	return output, s
}

func BenchmarkFail2banFilter(b *testing.B) {
	const size, sample = 200000, "watchers/filter/testdata/sshd/auth-bsd-time.log"
	content, err := os.ReadFile(sample)
	rig.Check(b, err)
	lines := slices.Collect(strings.Lines(string(content)))
	n := rig.NewNode(b)
	log := n.WriteFile("big.log", strings.Join(slices.Repeat(lines, size/len(lines)+1)[:size], ""))

	fmt.Printf("\nProcessor time of fail2ban's sshd filter on 200,000 lines, repeated from %s\n", sample)
	report, own := cpuTimes(n, 5, func() *exec.Cmd { return n.Command("scan", "--json", "--filter", "fail2ban:sshd", log) })
	own.Print("autoban scan", "ms")
	summary, peer := cpuTimes(n, 3, func() *exec.Cmd { return exec.Command("fail2ban-regex", log, "sshd") })
	peer.Print("fail2ban-regex", "ms")
	rig.Contains(b, summary, fmt.Sprintf(" %d matched", rig.Decode[struct{ Failures int }](b, report).Failures))
	printRatio("fail2ban-regex / autoban", peer.Median()/own.Median(), "target: at least 10")
}
