package bench_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"autoban/internal/modules"
	"autoban/tests/rig"
)

const million = 1000000

// millionEntries are scattered over public space, and no two touch. One in ten is a /28. Shifted, one in a hundred differs.
func millionEntries(shifted bool) []string {
	entries := make([]string, million)
	for i := range entries {
		slot := uint32(i) * 2654435761 % (1 << 24) // An odd factor gives each entry a slot of its own.
		number := 11<<24 + slot<<6
		if shifted && i%100 == 1 || shifted && i%1000 == 0 {
			number += 32
		}
		entries[i] = netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, number))).String()
		if i%10 == 0 {
			entries[i] += "/28"
		}
	}
	return entries
}

// A cost is in seconds. On a busy machine only the processor's time means much.
type cost struct{ wall, cpu float64 }

func (c cost) print(name string) {
	fmt.Printf("  %-44s %6.2f s, %6.2f s of CPU\n", name, c.wall, c.cpu)
}

func daemonCPU(b *testing.B, p *rig.Process) (seconds float64) {
	const userField, ticksPerSecond = 13, 100
	for _, field := range strings.Fields(rig.FileText(b, fmt.Sprintf("/proc/%d/stat", p.PID())))[userField : userField+2] {
		ticks, err := strconv.Atoi(field)
		rig.Check(b, err)
		seconds += float64(ticks) / ticksPerSecond
	}
	return seconds
}

func costOf(n *rig.Node, cmd *exec.Cmd) cost {
	began := time.Now()
	if r := n.Run(cmd); r.Code != 0 {
		n.T.Fatalf("%s: %s", cmd, r.Stderr)
	}
	return cost{time.Since(began).Seconds(), (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()}
}

// untilLoaded returns what it costs the daemon from an action until it has next loaded a feed.
func (c *contender) untilLoaded(act func()) cost {
	loads := func() int { return strings.Count(rig.FileText(c.b, c.Path("daemon.log")), "loaded a feed") }
	before, began, cpu := loads(), time.Now(), daemonCPU(c.b, c.process)
	act()
	rig.Eventually(c.b, "the feed is loaded", func() bool { return loads() > before })
	return cost{time.Since(began).Seconds(), daemonCPU(c.b, c.process) - cpu}
}

// commandCosts returns the processor's time in milliseconds for each command on one address.
func commandCosts(n *rig.Node, verbs []string) map[string]rig.Series {
	costs := map[string]rig.Series{}
	for range 15 {
		for _, verb := range verbs {
			costs[verb] = append(costs[verb], 1000*costOf(n, n.Command(verb, rig.Unlisted4)).cpu)
		}
	}
	return costs
}

// nftCost loads the entries as a cron job would, into the same two kinds of set.
func nftCost(b *testing.B, entries []string) cost {
	var hosts, nets []string
	for _, e := range entries {
		if strings.Contains(e, "/") {
			nets = append(nets, e)
		} else {
			hosts = append(hosts, e)
		}
	}
	n := rig.NewNode(b)
	script := fmt.Sprintf("table ip t {\nset hosts { type ipv4_addr; elements = { %s }; }\nset nets { type ipv4_addr; flags interval; elements = { %s }; }\n}\n",
		strings.Join(hosts, ",\n"), strings.Join(nets, ",\n"))
	defer n.Must("nft", "flush", "ruleset")
	return costOf(n, exec.Command("nft", "-f", n.WriteFile("list.nft", script)))
}

func BenchmarkFeed(b *testing.B) {
	fmt.Println("\nA feed of 1,000,000 entries, a tenth of them networks")
	entries := millionEntries(false)
	nft := nftCost(b, entries)
	nft.print("nft -f")

	c := autobanOnLog(b)
	verbs := []string{"why", "ban", "unban", "add", "del"}
	emptyLatency, emptyCosts := c.latencies(200), commandCosts(c.Node, verbs)
	c.WriteFile("feed.txt", strings.Join(entries, "\n"))
	c.Configure(rig.FileText(b, c.Path("autoban.conf")), "[feed.big]\nfile = feed.txt\ninterval = 1d")
	load := c.untilLoaded(func() { c.Autoban("reload") })
	load.print("first load")
	printRatio("  CPU, to nft -f", load.cpu/nft.cpu, "target: at most 1")
	rig.Equal(b, feeds(c.Node)[0].Entries, million)
	rig.Contains(b, c.Autoban("why", entries[million-1]), "is dropped by feed.big")

	c.WriteFile("feed.txt", strings.Join(millionEntries(true), "\n"))
	c.untilLoaded(func() { c.Autoban("feed", "update") }).print("an update that moves 11,000 entries")
	rig.Contains(b, rig.FileText(b, c.Path("daemon.log")), "written=22000")
	back := c.untilLoaded(func() { c.Must("nft", "flush", "ruleset") })
	back.print("back after a flush")
	printRatio("  CPU, to nft -f", back.cpu/nft.cpu, "target: at most 1")
	c.rest()
	rig.Series{rig.Megabytes(b, c.process, "VmHWM")}.Print("peak (target: under 300)", "MB")
	rig.Series{rig.Megabytes(b, c.process, "VmRSS")}.Print("afterwards (target: under 40)", "MB")

	emptyLatency.Print("ban latency without the feed", "µs")
	compare := func(with string) {
		for len(c.bans) > 0 {
			<-c.bans
		}
		c.latencies(200).Print("ban latency with "+with, "µs")
		costs := commandCosts(c.Node, verbs)
		for _, verb := range verbs {
			printRatio("  CPU of "+verb+", to that without", costs[verb].Median()/emptyCosts[verb].Median(), "target: at most 2, plus the commit")
		}
	}
	compare("the feed")
	fillLists(c.Node)
	c.rest()
	compare("the feed and large sets")
}

func feeds(n *rig.Node) []modules.FeedStatus {
	return rig.Decode[map[string][]modules.FeedStatus](n.T, n.Autoban("feed", "list", "--json"))["feeds"]
}
