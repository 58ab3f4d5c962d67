package tests

import (
	"fmt"
	"testing"
)

// bothReleases starts release 1 and this one on one kind of input.
func bothReleases(b *testing.B, prepare func(*testing.B) (c *contender, start func())) (both [2]*contender) {
	for i, binary := range []string{made(b, "release1/bin/autoban"), plainBinary(b)} {
		c, start := prepare(b)
		c.binary = binary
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
		var latencies, rates, idle, peaks [2]series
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
				idle[i] = append(idle[i], megabytes(b, c.process, "VmRSS"))
				rate, banned := c.burst(20000, false)
				equal(b, banned, 20000)
				rates[i], peaks[i] = append(rates[i], rate), append(peaks[i], megabytes(b, c.process, "VmHWM"))
				c.process.Kill()
			}
		}
		compare := func(name, unit string, both [2]series) {
			both[0].print(name+", release 1", unit)
			both[1].print(name+", now", unit)
		}
		compare("latency", "µs", latencies)
		printRatio("now / release 1", latencies[1].median()/latencies[0].median(), "target: at most 1.1")
		compare("burst", "bans/s", rates)
		printRatio("now / release 1", rates[1].median()/rates[0].median(), "target: at least 0.9")
		compare("memory at rest", "MB", idle)
		compare("peak memory", "MB", peaks)
	}
}
