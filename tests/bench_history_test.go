package tests

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/internal/core/judge"
	"autoban/internal/output/history"
	"autoban/tests/rig"
)

func BenchmarkHistoryCost(b *testing.B) {
	fmt.Println("\nThe history on and off, in turns")
	start := func(enabled string) *contender {
		c, log := logReader(b)
		c.configure(roomy, "[log.ssh]\nfilter = sshd\nfile = "+log, "[history]\nenabled = "+enabled)
		c.startQuietly(c.command("run"))
		return c.warmUp(b, "jail")
	}
	both := [...]*contender{start("no"), start("yes")}
	var latencies, rates [2]series
	for range 200 {
		for i, c := range both {
			latencies[i] = append(latencies[i], c.latencies(1)...)
		}
	}
	for range 9 {
		for i, c := range both {
			rate, banned := c.burst(20000, false)
			equal(b, banned, 20000)
			rates[i] = append(rates[i], rate)
			c.do("del all")
			c.rest()
		}
	}
	for i, name := range [...]string{"off", "on"} {
		latencies[i].print("latency, "+name, "µs")
		rates[i].print("burst of 20,000, "+name, "bans/s")
	}
	printRatio("latency, on / off", latencies[1].median()/latencies[0].median(), "target: at most 1.1")
	printRatio("burst rate, on / off", rates[1].median()/rates[0].median(), "target: at least 0.9")
}

// fillHistory gives each record a source, a network and an account of its own, which is the most that stats can have to count.
func (n *node) fillHistory(count int) {
	store := history.Store{Dir: n.stateFile() + ".history", MaxAge: 30 * 24 * time.Hour, MaxSize: 2e9}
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
			rig.Check(n.t, store.Append(records...))
			records = records[:0]
		}
	}
}

func BenchmarkHistorySearch(b *testing.B) {
	fmt.Println("\nA history of 1,000,000 records (targets: why and history 300 ms, stats 2,000 ms, 100 MB)")
	n := newNode(b)
	n.configure("[history]\nmaxsize = 2GB")
	n.fillHistory(1000000)
	for _, c := range [...]struct{ command, says string }{
		{"why 20.1.2.7", `"user258"`}, {"history 20.1.2.7", "Failed password for user258"}, {"stats", "1000000 sources"},
	} {
		var wall, cpu, memory series
		for range 5 {
			// A child of this process would inherit its peak memory, so time(1) stands between.
			cmd := n.command(strings.Fields(c.command)...)
			cmd.Path, cmd.Args = "/usr/bin/time", append([]string{"time", "-f", "%M"}, cmd.Args...)
			began := time.Now()
			r := n.Run(cmd)
			wall = append(wall, microseconds(time.Since(began))/1000)
			cpu = append(cpu, microseconds(cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime())/1000)
			contains(b, strings.ReplaceAll(r.Stdout, ",", ""), c.says)
			kilobytes, err := strconv.ParseFloat(strings.TrimSpace(r.Stderr), 64)
			rig.Check(b, err)
			memory = append(memory, kilobytes/1024)
		}
		wall.print(c.command, "ms")
		cpu.print("  its CPU time", "ms")
		memory.print("  its peak memory", "MB")
	}
}
