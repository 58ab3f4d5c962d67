package tests

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"autoban/nftstate"
	"autoban/tests/rig"
)

// fill jails some sources and blocks as many prefixes, none of them used otherwise.
func (n *node) fill(ruleset nftstate.Ruleset, count int) {
	var elements []nftstate.Element
	for i := range count {
		addr := netip.AddrFrom4([4]byte{100, byte(64 + i>>16), byte(i >> 8), byte(i)})
		network := netip.AddrFrom4([4]byte{byte(20 + i>>15), byte(i >> 7), byte(i << 1), 0})
		elements = append(elements,
			nftstate.Element{Key: nftstate.Key{Set: nftstate.Set{Role: nftstate.Jail}, Net: netip.PrefixFrom(addr, 32)}, Timeout: time.Hour},
			nftstate.Element{Key: nftstate.Key{Set: nftstate.Set{Role: nftstate.ASBan}, Net: netip.PrefixFrom(network, 24)}})
	}
	rig.Check(n.t, n.Do(func() error {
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
		count += procFigure(b, thread, "voluntary_ctxt_switches")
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

func BenchmarkFullSets(b *testing.B) {
	fmt.Println("\nBan latency with 100,000 jailed and 100,000 prefixes blocked")
	c := autobanOnLog(b)
	empty := c.latencies(200)
	empty.print("empty sets", "µs")
	c.fill(nftstate.Ruleset{}, 100000)
	for c.rest(); len(c.bans) > 0; {
		<-c.bans
	}
	measure := func(name string) {
		s := c.latencies(200)
		s.print(name, "µs")
		printRatio("  to empty sets", s.median()/empty.median(), "target: at most 2")
	}
	measure("full sets")
	for _, command := range []string{"save", "show"} {
		loop := exec.Command("sh", "-c", `while "$0" "$1" >/dev/null; do :; done`, c.binary, command)
		loop.Env = c.command().Env
		running := c.Start(loop)
		if measure("full sets, during " + command); !running.Running() {
			b.Fatal(running.Stderr.String())
		}
		running.Kill()
	}
	c.runTimes(3, func() *exec.Cmd { return c.command("save") }).print("one save", "ms")
}

func BenchmarkIdle(b *testing.B) {
	fmt.Println("\nThe idle daemon")
	c := autobanOnLog(b)
	c.rest()
	series{megabytes(b, c.process, "VmRSS")}.print("resident (target: at most 20)", "MB")
	before := switches(b, c.process)
	time.Sleep(30 * time.Second)
	series{float64(switches(b, c.process) - before)}.print("woken in 30 s", "times")

	c.fill(nftstate.Ruleset{}, 100000)
	c.feed(strings.Repeat(c.line(attacker), 10))
	for began := time.Now(); !strings.Contains(c.saved(), attacker); time.Sleep(time.Second) {
		if time.Since(began) > 5*time.Minute { // Sets this large are saved seldom.
			b.Fatal("they are never saved")
		}
	}
	c.rest()
	series{megabytes(b, c.process, "VmRSS")}.print("resident with those full sets", "MB")
	series{megabytes(b, c.process, "VmHWM")}.print("peak while saving them", "MB")
}

func BenchmarkShow(b *testing.B) {
	fmt.Println("\nListing the jail")
	for _, size := range []int{10000, 100000} {
		n := newNode(b)
		n.do("add jail --file " + n.write("list", addressList(size)))
		time.Sleep(time.Second) // The kernel is still resizing its hash.
		own := n.runTimes(5, func() *exec.Cmd { return n.command("show") })
		own.print(fmt.Sprint("autoban show, ", size), "ms")
		nft := n.runTimes(5, func() *exec.Cmd { return exec.Command("nft", "list", "ruleset") })
		nft.print(fmt.Sprint("nft list ruleset, ", size), "ms")
		printRatio("autoban / nft", own.median()/nft.median(), "target at 10,000: at most 1")
	}
	n := newNode(b)
	n.runTimes(21, func() *exec.Cmd { return n.command("version") }).print("autoban version", "ms")
	list := n.write("list", addressList(100000))
	n.runTimes(1, func() *exec.Cmd { return n.command("add", "--file", list) }).print("autoban add, 100,000 to the blacklist", "ms")
}

// packetRate returns a function that sends some UDP to a guarded host, and gives packets a second.
// The receiving side of a veth pair runs on the sender's core, so its cost shows in the rate.
func packetRate(b *testing.B, size int) func() float64 {
	n := newNode(b)
	n.fill(nftstate.Ruleset{ASBan: true}, size)
	return n.packetRate(b)
}

func (n *node) packetRate(b *testing.B) func() float64 {
	clients := n.clients(bystander)
	sink := n.ListenPacket("udp", net.JoinHostPort(server4, "9"))
	conn, err := clients.DialFrom("udp", bystander, server4, 9, time.Second)
	rig.Check(b, err)
	b.Cleanup(func() { _ = conn.Close() })
	payload := make([]byte, 200)
	return func() float64 {
		const batches, perBatch = 400, 50
		began := time.Now()
		_ = sink.SetDeadline(began.Add(rig.Patience))
		for range batches {
			for range perBatch {
				_, err = conn.Write(payload)
				rig.Check(b, err)
			}
			for range perBatch {
				_, _, err = sink.ReadFrom(payload)
				rig.Check(b, err)
			}
		}
		return batches * perBatch / time.Since(began).Seconds()
	}
}

func BenchmarkPackets(b *testing.B) {
	fmt.Println("\nPackets from a good client, sent and received")
	empty, full := packetRate(b, 0), packetRate(b, 100000)
	var emptyRates, fullRates, ratios series
	for range 61 {
		e, f := empty(), full()
		emptyRates, fullRates, ratios = append(emptyRates, e), append(fullRates, f), append(ratios, f/e)
	}
	emptyRates.print("empty sets", "packets/s")
	fullRates.print("100,000 jailed, 100,000 prefixes", "packets/s")
	printRatio("full / empty, median of pairs", ratios.median(), "target: at least 0.95")
}
