package main

import (
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"autoban/internal/base/addrlist"
)

// loginAddr returns the address of the SSH login that runs this process, if there is one. It looks at parent
// processes too, since sudo and su clear the environment.
func loginAddr() (netip.Addr, bool) {
	environ := os.Environ()
	for pid, depth := os.Getppid(), 0; ; pid, depth = parent(pid), depth+1 {
		if addr, ok := addrIn(environ); ok || pid <= 1 || depth == 32 {
			return addr, ok
		}
		block, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", pid)) // What cannot be read holds nothing.
		environ = strings.Split(string(block), "\x00")
	}
}

func addrIn(environ []string) (netip.Addr, bool) {
	for _, variable := range environ {
		if name, value, _ := strings.Cut(variable, "="); name == "SSH_CONNECTION" || name == "SSH_CLIENT" {
			client, _, _ := strings.Cut(value, " ")
			if addr, err := addrlist.ParseAddr(client); err == nil {
				return addr, true
			}
		}
	}
	return netip.Addr{}, false
}

func parent(pid int) int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), "\nPPid:")
	line, _, _ := strings.Cut(rest, "\n")
	ppid, _ := strconv.Atoi(strings.TrimSpace(line))
	return ppid
}
