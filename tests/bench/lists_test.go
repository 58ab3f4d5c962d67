package bench_test

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"autoban/tests/rig"
)

// fillLists jails 100,000 addresses and blacklists 200,000 networks.
func fillLists(n *rig.Node) {
	var addresses, networks strings.Builder
	for i := range 100000 {
		fmt.Fprintln(&addresses, netip.AddrFrom4([4]byte{100, byte(64 + i>>16), byte(i >> 8), byte(i)}))
	}
	for i := range 200000 {
		fmt.Fprintln(&networks, netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(20 + i>>15), byte(i >> 7), byte(i << 1), 0}), 24))
	}
	n.RunLine("add jail --for 1d --file " + n.WriteFile("list", addresses.String()))
	n.RunLine("add --file " + n.WriteFile("list", networks.String()))
}

// oneAddressTimes gives the median time of each command on one address.
func oneAddressTimes(n *rig.Node, lines []string) map[string]float64 {
	times := map[string]rig.Series{}
	for range 15 {
		for _, line := range lines {
			times[line] = append(times[line], runTimes(n, 1, func() *exec.Cmd { return n.Command(strings.Fields(line)...) })...)
		}
	}
	medians := map[string]float64{}
	for line, s := range times {
		medians[line] = s.Median()
	}
	return medians
}

func BenchmarkLargeLists(b *testing.B) {
	fmt.Println("\nOne address, with empty sets and with 100,000 jailed and 200,000 networks blacklisted")
	lines := []string{"ban 20.0.1.7", "why 20.0.1.7", "unban 20.0.1.7", "del 20.0.2.7", "add 20.0.2.7"}
	empty, full := rig.NewNode(b), rig.NewNode(b)
	fillLists(full)
	emptyTimes, fullTimes := oneAddressTimes(empty, lines), oneAddressTimes(full, lines)
	for _, line := range lines {
		fmt.Printf("  %-20s %8.1f ms %8.1f ms\n", line, emptyTimes[line], fullTimes[line])
	}

	began := time.Now()
	_, peak := runForPeak(full, full.Command("save"))
	rig.Series{float64(time.Since(began).Milliseconds())}.Print("autoban save", "ms")
	rig.Series{peak}.Print("its peak", "MB")

	full.FlushRules()
	began = time.Now()
	full.Must("nft", "-f", full.StateFile())
	rig.Series{float64(time.Since(began).Milliseconds())}.Print("nft -f of the state file", "ms")
	full.FlushRules()
	full.RunLine("restore")
	before := full.SavedState()
	daemon := full.Daemon()
	rig.Eventually(b, "the daemon has saved", func() bool { time.Sleep(time.Second); return full.SavedState() != before })
	rig.Series{rig.Megabytes(b, daemon, "VmHWM")}.Print("the daemon's peak after a save", "MB")
	full.FlushRules()
	began = time.Now()
	daemon.AwaitLog("they are back")
	rig.Series{float64(time.Since(began).Milliseconds())}.Print("the daemon's recovery from a flush", "ms")
}
