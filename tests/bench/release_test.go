package bench_test

import (
	"fmt"
	"testing"

	"autoban/tests/rig"
)

// bothReleases starts release 1 and this one on one kind of input.
func bothReleases(b *testing.B, prepare func(*testing.B) (c *contender, start func())) (both [2]*contender) {
	for i, binary := range []string{rig.Made(b, "release1/bin/autoban"), rig.PlainBinary(b)} {
		c, start := prepare(b)
		c.Binary = binary
		start()
		both[i] = c
	}
	return both
}

// BenchmarkAgainstRelease1 has the two take turns, so that both meet the same noise.
func BenchmarkAgainstRelease1(b *testing.B) {
	for _, input := range []struct {
		name    string
		prepare func(*testing.B) (*contender, func())
	}{{"log file", prepareOnLog}, {"AMI", prepareOnAMI}} {
		fmt.Println("\nRelease 1 and this one, " + input.name)
		var latencies, rates, idle, peaks [2]rig.Series
		for range 30 { // Two processes of one binary differ by several percent.
			both := bothReleases(b, input.prepare)
			for range 10 {
				for i, c := range both {
					latencies[i] = append(latencies[i], c.latencies(5)...)
				}
			}
			for _, c := range both {
				c.process.Kill()
			}
		}
		for range 11 {
			for i, c := range bothReleases(b, input.prepare) {
				idle[i] = append(idle[i], rig.Megabytes(b, c.process, "VmRSS"))
				rate, banned := c.burst(20000, false)
				rig.Equal(b, banned, 20000)
				rates[i], peaks[i] = append(rates[i], rate), append(peaks[i], rig.Megabytes(b, c.process, "VmHWM"))
				c.process.Kill()
			}
		}
		compare := func(name, unit string, both [2]rig.Series) {
			both[0].Print(name+", release 1", unit)
			both[1].Print(name+", now", unit)
		}
		compare("latency", "µs", latencies)
		printRatio("now / release 1", latencies[1].Median()/latencies[0].Median(), "target: at most 1.1")
		compare("burst", "bans/s", rates)
		printRatio("now / release 1", rates[1].Median()/rates[0].Median(), "target: at least 0.9")
		compare("memory at rest", "MB", idle)
		compare("peak memory", "MB", peaks)
	}
}
