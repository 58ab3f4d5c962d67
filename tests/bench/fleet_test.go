package bench_test

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"autoban/tests/rig"
)

// mirroring is autobanOnLog as a node of a fleet.
func mirroring(h *rig.RedisHost, b *testing.B) *contender {
	c, log := logReader(b)
	h.Plug(c.Node)
	c.Configure(roomy, "[log.ssh]\nfilter = sshd\nfile = "+log, "[redis]", rig.RedisURL, "node = origin")
	c.startQuietly(c.Command("run"))
	return c.warmUp(b, "jail")
}

// figure adds up the numbers that a pattern finds in a section of INFO.
func figure(h *rig.RedisHost, section, pattern string) (sum float64) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(h.Query("info", section), -1) {
		n, err := strconv.ParseFloat(match[1], 64)
		rig.Check(h.T, err)
		sum += n
	}
	return sum
}

// load returns the commands that Redis has run, those inside scripts too, and its processor time in microseconds.
func load(h *rig.RedisHost) (commands, cpu float64) {
	return figure(h, "commandstats", `:calls=(\d+)`), 1e6 * figure(h, "cpu", `used_cpu_(?:sys|user):([\d.]+)`)
}

func BenchmarkFleet(b *testing.B) {
	for _, nodes := range []int{3, 30} {
		b.Run(fmt.Sprint(nodes, "nodes"), func(b *testing.B) {
			h, _ := rig.NewFleet(b)
			var last *rig.FleetNode
			for i := range nodes - 1 {
				last = h.Join(fmt.Sprint("n", i), rig.Enforcing, roomy)
			}
			origin := mirroring(h, b)
			origin.witness = newWitness(b, last.Host, "jail")

			const idle = 9 * time.Second // three heartbeats
			commands, cpu := load(h)
			time.Sleep(idle)
			idleCommands, idleCPU := load(h)
			idleCommands, idleCPU = (idleCommands-commands)/idle.Seconds(), (idleCPU-cpu)/idle.Seconds()
			b.ReportMetric(idleCommands/float64(nodes), "idle-commands/node/s")
			b.ReportMetric(rig.Megabytes(b, last.Process, "VmRSS"), "idle-MB/node")

			s := origin.latencies(200)
			b.ReportMetric(s.Median()/1000, "median-ms")
			b.ReportMetric(s.At(0.99)/1000, "p99-ms")

			// One jailing at a time, so that no two share a round trip. What heartbeats cost meanwhile is taken off.
			const jailings = 500
			commands, cpu = load(h)
			began := time.Now()
			for i := range jailings {
				addr := rig.NthSource(origin.next + i)
				origin.time(addr, func() { origin.feed(strings.Repeat(origin.line(addr), 10)) })
			}
			moreCommands, moreCPU := load(h)
			took := time.Since(began).Seconds()
			b.ReportMetric((moreCommands-commands-idleCommands*took)/jailings, "commands/jailing")
			b.ReportMetric((moreCPU-cpu-idleCPU*took)/jailings, "redis-µs/jailing")
		})
	}
}

// processorTime is what processes have used so far, in microseconds. Other work on the machine hardly changes it.
func processorTime(b *testing.B, processes ...*rig.Process) (sum float64) {
	for _, p := range processes {
		var used unix.Timespec
		rig.Check(b, unix.ClockGettime(int32(^p.PID()<<3|2), &used)) // as clock_getcpuclockid makes it
		sum += float64(used.Nano()) / 1000
	}
	return sum
}

func BenchmarkFleetHung(b *testing.B) {
	b.ReportMetric(autobanOnLog(b).latencies(200).Median(), "alone-µs")
	h, server := rig.NewFleet(b)
	c := mirroring(h, b)
	b.ReportMetric(c.latencies(200).Median(), "mirrored-µs")
	server.Freeze()
	b.ReportMetric(c.latencies(200).Median(), "hung-µs")
}

// BenchmarkFleetBurst takes turns between a daemon with no Redis and one that mirrors to a Redis on the same cores.
func BenchmarkFleetBurst(b *testing.B) {
	const sources = 20000
	var alone, mirrored, lag, size, work, aloneCPU, mirroredCPU rig.Series
	for range 9 {
		c := autobanOnLog(b)
		before := processorTime(b, c.process)
		rate, banned := c.burst(sources, false)
		aloneCPU = append(aloneCPU, processorTime(b, c.process)-before)
		rig.Equal(b, banned, sources)
		alone = append(alone, rate)
		c.process.Kill()

		h, server := rig.NewFleet(b)
		c = mirroring(h, b)
		keys, memory := figure(h, "keyspace", `keys=(\d+)`), figure(h, "memory", `used_memory:(\d+)`)
		used, before := processorTime(b, server), processorTime(b, server, c.process)
		rate, banned = c.burst(sources, false)
		mirroredCPU = append(mirroredCPU, processorTime(b, server, c.process)-before)
		rig.Equal(b, banned, sources)
		began := time.Now()
		rig.Eventually(b, "Redis has them all", func() bool { return figure(h, "keyspace", `keys=(\d+)`) >= keys+sources+1 })
		mirrored, lag = append(mirrored, rate), append(lag, time.Since(began).Seconds())
		work = append(work, (processorTime(b, server)-used)/sources)
		size = append(size, (figure(h, "memory", `used_memory:(\d+)`)-memory)/sources)
		c.process.Kill()
		server.Kill()
	}
	b.ReportMetric(alone.Median(), "alone-bans/s")
	b.ReportMetric(mirrored.Median(), "mirrored-bans/s")
	b.ReportMetric(100*(1-mirrored.Median()/alone.Median()), "cost-%")
	b.ReportMetric(100*(mirroredCPU.Median()/aloneCPU.Median()-1), "more-cpu-%")
	b.ReportMetric(lag.Median(), "lag-s")
	b.ReportMetric(size.Median(), "redis-B/source")
	b.ReportMetric(work.Median(), "redis-µs/source")
}

// BenchmarkFleetRebuild times a full jail's way into a Redis that has been emptied, and from there to a new node.
func BenchmarkFleetRebuild(b *testing.B) {
	const sources = 100000
	h, server := rig.NewFleet(b)
	origin := mirroring(h, b)
	_, banned := origin.burst(sources, false)
	rig.Equal(b, banned, sources)
	complete := func() bool { return figure(h, "keyspace", `keys=(\d+)`) > sources+3 }
	rig.Eventually(b, "Redis has them all", complete)
	h.Query("flushall")
	began, used := time.Now(), processorTime(b, server, origin.process)
	rig.Eventually(b, "Redis has them all again", complete)
	b.ReportMetric((processorTime(b, server, origin.process)-used)/1e6, "rebuilt-cpu-s")
	b.ReportMetric(time.Since(began).Seconds(), "rebuilt-s")

	began = time.Now()
	h.Join("new", rig.Enforcing, roomy)
	b.ReportMetric(time.Since(began).Seconds(), "caught-up-s")
}
