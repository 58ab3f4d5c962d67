package bench_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"autoban/internal/core/judge"
	"autoban/internal/output/history"
	"autoban/tests/rig"
)

// cpuTime returns the milliseconds that the daemon has run for.
func (c *contender) cpuTime() float64 {
	var now unix.Timespec
	clock := int32(^c.process.PID()<<3 | 2) // As clock_getcpuclockid makes it.
	rig.Check(c.T, unix.ClockGettime(clock, &now))
	return float64(now.Nano()) / 1e6
}

// historyOffAndOn starts two daemons that differ only in that.
func historyOffAndOn(b *testing.B) (both [2]*contender) {
	for i, enabled := range [...]string{"no", "yes"} {
		c, log := logReader(b)
		c.Configure(roomy, "[log.ssh]\nfilter = sshd\nfile = "+log, "[history]\nenabled = "+enabled)
		c.startQuietly(c.Command("run"))
		both[i] = c.warmUp(b, "jail")
	}
	return both
}

func BenchmarkHistoryLatency(b *testing.B) {
	fmt.Println("\nBan latency with the history off and on, in turns")
	both := historyOffAndOn(b)
	var latencies [2]rig.Series
	for range 300 {
		for i, c := range both {
			latencies[i] = append(latencies[i], c.latencies(1)...)
		}
	}
	latencies[0].Print("off", "µs")
	latencies[1].Print("on", "µs")
	printRatio("on / off", latencies[1].Median()/latencies[0].Median(), "target: at most 1.1")
}

func BenchmarkHistoryBurst(b *testing.B) {
	fmt.Println("\nA burst of 20,000 sources with the history off and on, in turns")
	both := historyOffAndOn(b)
	var rates, cpu [2]rig.Series
	for range 7 {
		for i, c := range both {
			before := c.cpuTime()
			rate, banned := c.burst(20000, false)
			rig.Equal(b, banned, 20000)
			time.Sleep(time.Second) // The records are written after the burst.
			rates[i], cpu[i] = append(rates[i], rate), append(cpu[i], c.cpuTime()-before)
			c.RunLine("del all")
			time.Sleep(time.Second)
		}
	}
	for i, name := range [...]string{"off", "on"} {
		rates[i].Print(name, "bans/s")
		cpu[i].Print("  its CPU time, with the writing", "ms")
	}
	printRatio("on / off", rates[1].Median()/rates[0].Median(), "target: at least 0.9")
}

// fillHistory gives each record a source, a network and an account of its own, which is the most that stats can have to count.
func fillHistory(n *rig.Node, count int) {
	store := history.Store{Dir: n.StateFile() + ".history", MaxAge: 30 * 24 * time.Hour, MaxSize: 2e9}
	var records []history.Record
	for i := range count {
		addr, account := netip.AddrFrom4([4]byte{byte(20 + i>>16), byte(i >> 8), byte(i), 7}), fmt.Sprint("user", i)
		when := time.Now().Add(time.Duration(i-count) * 2 * time.Second)
		records = append(records, history.Record{
			Time: when, Action: history.Jailed, Nets: []netip.Prefix{netip.PrefixFrom(addr, 32)}, Sets: []string{"jail"}, Term: time.Hour,
			Failures: 10, Source: "log.ssh", Reason: "password", Accounts: []string{account},
			Evidence: []judge.Line{{Time: when, Account: account, Text: "Failed password for " + account}},
		})
		if len(records) == 10000 || i == count-1 {
			rig.Check(n.T, store.Append(records...))
			records = records[:0]
		}
	}
}

func BenchmarkHistorySearch(b *testing.B) {
	fmt.Println("\nA history of 1,000,000 records (targets: why and history 300 ms, stats 2,000 ms, 100 MB)")
	n := rig.NewNode(b)
	n.Configure("[history]\nmaxsize = 2GB")
	fillHistory(n, 1000000)
	for _, c := range [...]struct{ command, says string }{
		{"why 20.1.2.7", `"user258"`}, {"history 20.1.2.7", "Failed password for user258"}, {"stats", "1000000 sources"},
	} {
		var wall, cpu, memory rig.Series
		for range 5 {
			cmd := n.Command(strings.Fields(c.command)...)
			began := time.Now()
			output, peak := runForPeak(n, cmd)
			wall = append(wall, microseconds(time.Since(began))/1000)
			cpu = append(cpu, microseconds(cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime())/1000)
			rig.Contains(b, strings.ReplaceAll(output, ",", ""), c.says)
			memory = append(memory, peak)
		}
		wall.Print(c.command, "ms")
		cpu.Print("  its CPU time", "ms")
		memory.Print("  its peak memory", "MB")
	}
}
