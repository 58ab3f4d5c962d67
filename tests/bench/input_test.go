package bench_test

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

// runTimes runs a command some times, with its output thrown away, and returns milliseconds.
func runTimes(n *rig.Node, count int, command func() *exec.Cmd) (s rig.Series) {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	rig.Check(n.T, err)
	defer null.Close()
	for range count {
		cmd, began := command(), time.Now()
		cmd.Stdout = null
		if r := n.Run(cmd); r.Code != 0 {
			n.T.Fatalf("%s: %s", cmd, r.Stderr)
		}
		s = append(s, microseconds(time.Since(began))/1000)
	}
	return s
}

func BenchmarkScan(b *testing.B) {
	sample := cmp.Or(os.Getenv("AUTOBAN_TEST_SSHD_LOG"), "watchers/filter/testdata/sshd/auth-bsd-time.log")
	content, err := os.ReadFile(sample)
	rig.Check(b, err)
	lines := strings.SplitAfter(strings.TrimSpace(strings.ReplaceAll(string(content), "\r", ""))+"\n", "\n")
	lines = lines[:len(lines)-1]
	n := rig.NewNode(b)
	log := n.WriteFile("big.log", strings.Join(slices.Repeat(lines, 1000000/len(lines)+1)[:1000000], ""))
	report := rig.Decode[struct {
		Lines   int
		Sources []struct{ Failures int }
	}](b, n.Autoban("scan", "--filter", "sshd", "--json", log))
	if report.Lines != 1000000 || len(report.Sources) == 0 {
		b.Fatalf("got %+v", report)
	}

	fmt.Printf("\nReading 1,000,000 lines of sshd's, repeated from %s\n", sample)
	own := runTimes(n, 11, func() *exec.Cmd { return n.Command("scan", "--filter", "sshd", log) })
	own.Print("autoban scan", "ms")
	peer := runTimes(n, 3, func() *exec.Cmd { return exec.Command("sh", "-c", `exec /usr/libexec/sshguard/sshg-parser <"$0"`, log) })
	peer.Print("sshg-parser", "ms")
	printRatio("sshg-parser / autoban", peer.Median()/own.Median(), "target: at least 25")
}

func BenchmarkAMIStream(b *testing.B) {
	fmt.Println("\nAn AMI stream of 2,000,000 security events, 1 in 100 a failure")
	const blocks, perBlock = 20000, 100
	harmless := strings.Repeat(rig.SecurityEvent("ChallengeSent", "PJSIP", "100", rig.Bystander, "Challenge: \r\n")+rig.Success(rig.Bystander, "100"), perBlock/2-1) +
		rig.Success(rig.Bystander, "100")
	c := autobanOnAMI(b)
	rig.Check(b, c.input.(*net.TCPConn).SetWriteBuffer(64<<10)) // A large buffer would hide a stall.
	var rates, stalls rig.Series
	for range 5 {
		addr, began, stall := rig.NthSource(c.next), time.Now(), time.Duration(0)
		c.next++
		block := []byte(harmless + rig.Failure(addr, "100"))
		c.time(addr, func() {
			for range blocks {
				before := time.Now()
				_, err := c.input.Write(block)
				rig.Check(b, err)
				stall = max(stall, time.Since(before))
			}
		})
		last := rig.NthSource(c.next)
		c.next++
		c.time(last, func() { c.feed(strings.Repeat(c.line(last), 10)) })
		rates, stalls = append(rates, blocks*perBlock/time.Since(began).Seconds()), append(stalls, microseconds(stall))
	}
	rates.Print("read (target: 500,000)", "events/s")
	stalls.Print("longest stall (target: under 100,000)", "µs")
}
