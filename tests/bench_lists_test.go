package tests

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
func (n *node) fillLists() {
	var addresses, networks strings.Builder
	for i := range 100000 {
		fmt.Fprintln(&addresses, netip.AddrFrom4([4]byte{100, byte(64 + i>>16), byte(i >> 8), byte(i)}))
	}
	for i := range 200000 {
		fmt.Fprintln(&networks, netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(20 + i>>15), byte(i >> 7), byte(i << 1), 0}), 24))
	}
	n.do("add jail --for 1d --file " + n.write("list", addresses.String()))
	n.do("add --file " + n.write("list", networks.String()))
}

// oneAddressTimes gives the median time of each command on one address.
func (n *node) oneAddressTimes(lines []string) map[string]float64 {
	times := map[string]series{}
	for range 15 {
		for _, line := range lines {
			times[line] = append(times[line], n.runTimes(1, func() *exec.Cmd { return n.command(strings.Fields(line)...) })...)
		}
	}
	medians := map[string]float64{}
	for line, s := range times {
		medians[line] = s.median()
	}
	return medians
}

func BenchmarkLargeLists(b *testing.B) {
	fmt.Println("\nOne address, with empty sets and with 100,000 jailed and 200,000 networks blacklisted")
	lines := []string{"ban 20.0.1.7", "why 20.0.1.7", "unban 20.0.1.7", "del 20.0.2.7", "add 20.0.2.7"}
	empty, full := newNode(b), newNode(b)
	full.fillLists()
	emptyTimes, fullTimes := empty.oneAddressTimes(lines), full.oneAddressTimes(lines)
	for _, line := range lines {
		fmt.Printf("  %-20s %8.1f ms %8.1f ms\n", line, emptyTimes[line], fullTimes[line])
	}

	began := time.Now()
	_, peak := full.runForPeak(full.command("save"))
	series{float64(time.Since(began).Milliseconds())}.print("autoban save", "ms")
	series{peak}.print("its peak", "MB")

	full.flush()
	began = time.Now()
	full.Must("nft", "-f", full.stateFile())
	series{float64(time.Since(began).Milliseconds())}.print("nft -f of the state file", "ms")
	full.flush()
	full.do("restore")
	before := full.saved()
	daemon := full.daemon()
	rig.Eventually(b, "the daemon has saved", func() bool { time.Sleep(time.Second); return full.saved() != before })
	series{megabytes(b, daemon, "VmHWM")}.print("the daemon's peak after a save", "MB")
	full.flush()
	began = time.Now()
	daemon.AwaitLog("they are back")
	series{float64(time.Since(began).Milliseconds())}.print("the daemon's recovery from a flush", "ms")
}
