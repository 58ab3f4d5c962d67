package bench_test

import (
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/nftstate"
	"autoban/tests/rig"
)

// fill jails some sources and blocks as many prefixes, none of them used otherwise.
func fill(n *rig.Node, ruleset nftstate.Ruleset, count int) {
	var elements []nftstate.Element
	for i := range count {
		addr := netip.AddrFrom4([4]byte{100, byte(64 + i>>16), byte(i >> 8), byte(i)})
		network := netip.AddrFrom4([4]byte{byte(20 + i>>15), byte(i >> 7), byte(i << 1), 0})
		elements = append(elements,
			nftstate.Element{Key: nftstate.Key{Set: nftstate.Set{Role: nftstate.Jail}, Net: netip.PrefixFrom(addr, 32)}, Timeout: time.Hour},
			nftstate.Element{Key: nftstate.Key{Set: nftstate.Set{Role: nftstate.ASBan}, Net: netip.PrefixFrom(network, 24)}})
	}
	rig.Check(n.T, n.Do(func() error {
		table, err := nftstate.Open(ruleset)
		if err != nil {
			return err
		}
		defer table.Close()
		if err := table.Install(func() []nftstate.Element { return nil }); err != nil {
			return err
		}
		return table.Add(elements...)
	}))
}

// switches counts how often the threads of a process have been woken.
func switches(b *testing.B, p *rig.Process) (count int) {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", p.PID()))
	rig.Check(b, err)
	for _, thread := range threads {
		count += rig.ProcFigure(b, thread, "voluntary_ctxt_switches")
	}
	return count
}

// rest waits until the daemon has had nothing to do for two seconds.
func (c *contender) rest() {
	rig.Eventually(c.b, "the daemon rests", func() bool {
		before := switches(c.b, c.process)
		time.Sleep(2 * time.Second)
		return switches(c.b, c.process) == before
	})
}

// runForPeak returns a command's output and its peak memory in MB.
// A child of this process would inherit its peak, so time(1) stands between.
func runForPeak(n *rig.Node, cmd *exec.Cmd) (output string, peak float64) {
	cmd.Path, cmd.Args = "/usr/bin/time", append([]string{"time", "-f", "%M"}, cmd.Args...)
	r := n.Run(cmd)
	rig.Equal(n.T, r.Code, 0)
	kilobytes, err := strconv.ParseFloat(strings.TrimSpace(r.Stderr), 64)
	rig.Check(n.T, err)
	return r.Stdout, kilobytes / 1024
}

func BenchmarkFullSets(b *testing.B) {
	fmt.Println("\nBan latency with 100,000 jailed and 100,000 prefixes blocked")
	c := autobanOnLog(b)
	empty := c.latencies(200)
	empty.Print("empty sets", "µs")
	fill(c.Node, nftstate.Ruleset{}, 100000)
	for c.rest(); len(c.bans) > 0; {
		<-c.bans
	}
	measure := func(name string) {
		s := c.latencies(200)
		s.Print(name, "µs")
		printRatio("  to empty sets", s.Median()/empty.Median(), "target: at most 2")
	}
	measure("full sets")
	for _, command := range []string{"save", "show"} {
		loop := exec.Command("sh", "-c", `while "$0" "$1" >/dev/null; do :; done`, c.Binary, command)
		loop.Env = c.Command().Env
		running := c.Start(loop)
		if measure("full sets, during " + command); !running.Running() {
			b.Fatal(running.Stderr.String())
		}
		running.Kill()
	}
	runTimes(c.Node, 3, func() *exec.Cmd { return c.Command("save") }).Print("one save", "ms")
}

func BenchmarkIdle(b *testing.B) {
	fmt.Println("\nThe idle daemon")
	c := autobanOnLog(b)
	c.rest()
	rig.Series{rig.Megabytes(b, c.process, "VmRSS")}.Print("resident (target: at most 20)", "MB")
	before := switches(b, c.process)
	time.Sleep(30 * time.Second)
	rig.Series{float64(switches(b, c.process) - before)}.Print("woken in 30 s", "times")

	fill(c.Node, nftstate.Ruleset{}, 100000)
	c.feed(strings.Repeat(c.line(rig.Attacker), 10))
	for began := time.Now(); !strings.Contains(c.SavedState(), rig.Attacker); time.Sleep(time.Second) {
		if time.Since(began) > 5*time.Minute { // Sets this large are saved seldom.
			b.Fatal("they are never saved")
		}
	}
	c.rest()
	rig.Series{rig.Megabytes(b, c.process, "VmRSS")}.Print("resident with those full sets", "MB")
	rig.Series{rig.Megabytes(b, c.process, "VmHWM")}.Print("peak while saving them", "MB")
}

func BenchmarkShow(b *testing.B) {
	fmt.Println("\nListing the jail")
	for _, size := range []int{10000, 100000} {
		n := rig.NewNode(b)
		n.RunLine("add jail --file " + n.WriteFile("list", rig.AddressList(size)))
		time.Sleep(time.Second) // The kernel is still resizing its hash.
		own := runTimes(n, 5, func() *exec.Cmd { return n.Command("show") })
		own.Print(fmt.Sprint("autoban show, ", size), "ms")
		nft := runTimes(n, 5, func() *exec.Cmd { return exec.Command("nft", "list", "ruleset") })
		nft.Print(fmt.Sprint("nft list ruleset, ", size), "ms")
		printRatio("autoban / nft", own.Median()/nft.Median(), "target at 10,000: at most 1")
	}
	n := rig.NewNode(b)
	runTimes(n, 21, func() *exec.Cmd { return n.Command("version") }).Print("autoban version", "ms")
	list := n.WriteFile("list", rig.AddressList(100000))
	runTimes(n, 1, func() *exec.Cmd { return n.Command("add", "--file", list) }).Print("autoban add, 100,000 to the blacklist", "ms")
}
